"""A decision on a cheap model: beside CEM, pytorch_mppi and the earlier releases."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cmcgs_torch import CEM, CEMConfig
from cmcgs_torch.bench import pendulum_model
from cmcgs_torch.bench.contenders import pytorch_mppi
from cmcgs_torch.bench.pendulum_model import CONFIGS, TORQUE, cost, decider, dynamics, model, start
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, Seconds, interleave, ratio

RELEASES = ("b94b02d", "494f10b")
_MORE_ROUNDS = 5  # these are short


def compare(setup: Setup) -> Iterator[Row]:
    state, compile = start(setup.device), setup.device != "cpu"
    high = state.new_full((1,), TORQUE)
    with ExitStack() as stack:
        releases = {x: stack.enter_context(_release(setup, x)) for x in RELEASES}
        for name, config in CONFIGS.items():
            cem = CEMConfig(budget=config.budget, compile=compile)
            contenders: dict[str, Any] = {
                name: decider(replace(config, compile=compile), setup.device),
                **{f"{name} at {x}": run and partial(run, name) for x, run in releases.items()},
                "cem": partial(CEM(model, -high, high, config=cem, seed=0), state),
                "pytorch_mppi": pytorch_mppi(dynamics, cost, state[0], high, cem),
            }
            times = interleave(contenders, _MORE_ROUNDS * setup.rounds)
            found = [ratio(times, name, other) for other in times if other != name]
            yield from ({**row, "steps": config.budget} for row in found)


@contextmanager
def _release(setup: Setup, commit: str) -> Iterator[Callable[[str], Seconds] | None]:
    """That code in a process of its own, taken from git. None outside a clone that has it."""
    archive, root = None, Path(__file__).parents[2]
    if setup.device == "cpu" and (root / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            command = ["git", "archive", "--format=zip", commit, "cmcgs*", "planet"]
            archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    if archive is None:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        script = shutil.copy(pendulum_model.__file__, folder)  # so that it imports from there
        command, pipe = [sys.executable, os.fspath(script), str(setup.threads)], subprocess.PIPE
        process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

        def decide(name: str) -> Seconds:
            print(name, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise ChildProcessError(f"{commit} does not run here; its error is above")
            return Seconds(answer)

        with process:
            yield decide

"""`cmcgs check`: all that there is to learn about a GPU, in a fixed time and with no install.

Each part is a command in a process of its own, so that a crash or a hang costs only that part.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

PLANNERS = ("cmcgs", "cem", "cmcgs-fast", "icem", "mppi")
SECONDS = 880  # for all parts
_KEPT = 60  # seconds, for each part that is still to come
_IMITATIONS = ("TRITON_INTERPRET", "CMCGS_EMULATE_CUDA")
_FALLBACK = re.compile("cmcgs: warning: .*(could not|cannot be used)")


class Part(NamedTuple):
    name: str
    words: list[str]  # of a `cmcgs` command
    imitated: bool = False  # whether a GPU's kernels run on the CPU


class Outcome(NamedTuple):
    name: str
    status: str  # "ok", or what went wrong
    seconds: float
    output: str


def parts(task: str, checkpoint: str, device: str, folder: Path) -> list[Part]:
    """A CPU rehearses them on small budgets, and runs a GPU's kernels in their imitations."""
    rehearsal, where = device == "cpu", ["--checkpoint", checkpoint, "--device", device]
    budget = ["--budget", "2400"] * rehearsal

    def bench(name: str, *only: str) -> Part:
        words = ["bench", "--only", *only, "--json", str(folder / f"{name}.json")]
        return Part(name, [*words, *where, *budget])

    def episode(planner: str) -> Part:
        words = ["eval", task, "--planner", planner, "--episodes", "1", "--workers", "1"]
        own = budget if planner in PLANNERS[:2] else ["--budget", "3000"]
        return Part(planner, [*words, "--out", str(folder / planner), *where, *own])

    return [
        bench("decision", "decision", "roots", "phases", "ward"),
        bench("start", "start"),
        bench("twins", "twins")._replace(imitated=rehearsal),
        *map(episode, PLANNERS),
    ]


def run(todo: list[Part], folder: Path) -> Iterator[Outcome]:
    """Each writes its log as it goes, and is added to `report.md` when it ends."""
    end = time.monotonic() + SECONDS
    for number, part in enumerate(todo, 1):
        began, log = time.monotonic(), folder / f"{part.name}.log"
        status = _execute(part, log, max(1, end - began - _KEPT * (len(todo) - number)))
        output = log.read_text("utf-8", errors="replace").strip()
        for private, public in ((sys.prefix, "PYTHON"), (Path.cwd(), "."), (Path.home(), "~")):
            output = output.replace(f"{private}{os.sep}", f"{public}{os.sep}")
        status = "fell back" if status == "ok" and _FALLBACK.search(output) else status
        outcome = Outcome(part.name, status, time.monotonic() - began, output)
        with (folder / "report.md").open("a", encoding="utf-8") as report:
            report.write(f"## {headline(outcome)}\n\n```text\n{output}\n```\n\n")
        yield outcome


def headline(outcome: Outcome) -> str:
    return f"{outcome.name}: {outcome.status}, after {outcome.seconds:.0f} s"


def _execute(part: Part, log: Path, seconds: float) -> str:
    command = [sys.executable, "-u", "-m", "cmcgs_torch", *part.words]
    with log.open("wb") as file:
        variables = os.environ | dict.fromkeys(_IMITATIONS, str(int(part.imitated)))
        process = psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT, env=variables)
    try:
        return f"failed with status {code}" if (code := int(process.wait(seconds))) else "ok"
    except psutil.TimeoutExpired:
        return "out of time"
    finally:
        with suppress(psutil.NoSuchProcess):
            for running in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    running.kill()
            process.wait()

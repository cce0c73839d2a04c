"""The child process of a trial, which holds each variant of a kernel to torch and times it.

It reports a line as each variant begins and as it ends, so its parent knows which one it died of.
"""

import faulthandler
import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pkgutil import resolve_name
from statistics import median
from typing import Any

import torch

from cmcgs_jit import gpu
from cmcgs_torch.core.runtime import graphs
from cmcgs_torch.core.runtime.agreement import Disagreement, Pair, check
from cmcgs_torch.core.runtime.checker import KernelChecker, cause_of
from cmcgs_torch.core.runtime.contest import OUT_OF_TIME, Contest
from cmcgs_torch.core.runtime.copies import copy_all
from cmcgs_torch.core.states import map_state

Entry = tuple[Contest, gpu.Variant]

# Seconds after which a variant counts as hung. Triton compiles during its first launch.
PATIENCE = {"compiled": 10.0, "Triton": 80.0, "emulated": 80.0}
_MARK = "cmcgs trial: "  # libraries may print lines of their own
_START = "from cmcgs_torch.core.runtime.examiner import main; main()"
_WATCHDOG = "Timeout ("  # as `faulthandler` words it
_OUT_OF_MEMORY = 75  # the child's status
_REPLAYS = 9


class Interrupted(Exception):
    """The trial cannot go on, for a cause that is no variant's fault."""


def in_a_child(
    entries: tuple[Entry, ...], device: torch.device, end: float
) -> Iterator[float | str]:
    """Yield each entry's seconds or its fault, until one ends the child.

    Raises:
        Interrupted: If the child fails outside a variant, or `time.monotonic()` reaches `end`.
    """
    running, answered, hung, last_words = False, False, False, ""
    with _child((entries, device, PATIENCE), end) as child:
        for line in child.stdout:
            if _MARK not in line:
                hung, last_words = hung or _WATCHDOG in line, line.strip() or last_words
                continue
            result = json.loads(line.partition(_MARK)[2])
            if not (running := result is None):
                answered = True
                yield result
        status = child.wait()
    if status and time.monotonic() >= end:
        raise Interrupted(OUT_OF_TIME)
    if running and status != _OUT_OF_MEMORY:
        yield "hung" if hung else f"crashed with status {status}"
    elif status or not answered:
        raise Interrupted(f"the trial could not run: {last_words or f'status {status}'}")


@contextmanager
def _child(order: Any, end: float) -> Iterator[Any]:
    """Start `main` on this process's packages, and kill it at `end` or when the block is left."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        with tempfile.TemporaryFile() as file:
            pickle.dump(order, file)
            file.seek(0)
            child = subprocess.Popen(
                [sys.executable, "-c", _START],
                stdin=file,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=variables,
                errors="replace",
            )
    except OSError as error:
        raise Interrupted(f"the trial could not start: {error}") from None
    timer = threading.Timer(end - time.monotonic(), child.kill)
    timer.start()
    with child:
        try:
            yield child
        finally:
            timer.cancel()
            child.kill()


@torch.no_grad()
def main() -> None:
    """Examine the entries that the parent has sent to standard input."""
    entries, device, patience = pickle.load(sys.stdin.buffer)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    pool = ThreadPoolExecutor(os.cpu_count())
    builds = [x.program and pool.submit(gpu.build, x.program, device) for _, x in entries]
    for (contest, variant), build in zip(entries, builds, strict=True):
        kind = "emulated" if device.type == "cpu" else "compiled" if build else "Triton"
        examiner = _Examiner(contest, device, build, patience[kind])
        function, *arguments = contest.case
        resolve_name(function)(examiner, variant, device, *arguments)
        _report(examiner.result)
        if isinstance(examiner.result, str) and not _still_works(device):
            break
    os._exit(0)  # without waiting for compilers, or for a GPU that no longer answers


class _Examiner(KernelChecker):
    """Takes the place of a planner's `KernelChecker`, for one call of one variant."""

    result: float | str

    def __init__(
        self, contest: Contest, device: torch.device, build: Future[None] | None, patience: float
    ) -> None:
        super().__init__()
        self._contest, self._device, self._build, self._patience = contest, device, build, patience

    def kernel(self, pair: Pair, *arguments: Any) -> Any:
        def watched(*inputs: Any) -> Any:
            with self._watchdog():
                return pair.fast(*inputs)

        if self._build and (error := self._build.exception()):
            self.result = f"did not compile: {cause_of(error)}"
            return pair.reference(*arguments)
        expected = pair.reference(*arguments)  # if this fails, that is no variant's fault
        _report(None)
        try:
            check(pair._replace(fast=watched, **self._contest.stricter), arguments, watch=True)
            with self._watchdog():
                self.result = _seconds(pair.fast, arguments, self._device)
        except torch.OutOfMemoryError:
            print("the GPU is out of memory", flush=True)
            os._exit(_OUT_OF_MEMORY)
        except Exception as error:
            verb = "disagreed" if isinstance(error, Disagreement) else "failed"
            self.result = f"{verb}: {cause_of(error)}"
        return expected

    @contextmanager
    def _watchdog(self) -> Iterator[None]:
        """End the process if the block's kernels hang. It works even if the parent has died."""
        faulthandler.dump_traceback_later(self._patience, exit=True)
        try:
            yield
            if self._device.type == "cuda":
                torch.cuda.synchronize()
        finally:
            faulthandler.cancel_dump_traceback_later()


def _seconds(function: Callable[..., Any], arguments: Any, device: torch.device) -> float:
    """Time a call inside a CUDA graph, where it will run, and on the same inputs each time."""
    if device.type != "cuda":
        began = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - began
    inputs, times = map_state(torch.clone, arguments), []
    replay, _ = graphs.Recorder(device).record(lambda: function(*inputs), [])
    for _ in range(_REPLAYS):
        copy_all(inputs, arguments)
        start, stop = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        replay()
        stop.record()
        stop.synchronize()
        times.append(start.elapsed_time(stop) / 1000)
    return median(times)


def _still_works(device: torch.device) -> bool:
    """Tell whether the GPU still answers, which it does not after a wrong address."""
    try:
        return bool(torch.ones((), device=device))
    except RuntimeError:
        return False


def _report(result: float | str | None) -> None:
    """Print a result for the parent, or None to say that the next variant begins."""
    print(_MARK + json.dumps(result), flush=True)

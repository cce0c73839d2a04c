"""Play jobs in this process or in several. Only the caller writes results."""

import contextlib
import multiprocessing
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Generator
from dataclasses import replace
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

from torch import OutOfMemoryError
from tqdm import tqdm

from cmcgs_torch.envs import gl
from cmcgs_torch.experiments import machine
from cmcgs_torch.experiments.episodes import Player
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.store import Record
from cmcgs_torch.experiments.tasks import open_task

Tick = Callable[[int], object]  # called with the number of decisions just made

_KEPT = 10  # a worker's loaded and warmed-up players


class Job(NamedTuple):
    arm: Arm
    seeds: tuple[int, ...]
    videos: Path | None = None
    log: Path | None = None  # takes what the job prints; such a job never runs in the caller

    def __str__(self) -> str:
        first, last = self.seeds[0], self.seeds[-1]
        return f"{self.arm.name}, " + (
            f"seeds {first} to {last}" if last > first else f"seed {last}"
        )


Finished = tuple[Job, list[Record] | Exception]


def play_jobs(jobs: list[Job], settings: Settings) -> Generator[Finished, None, None]:
    """Each job with its records or its error, as soon as it has ended."""
    sources = {job.arm.task: job.arm.checkpoint for job in jobs}
    light = replace(settings, device="cpu", precision="fp32")  # only workers need a GPU's memory
    lengths = {task: open_task(task, s, light).decisions for task, s in sources.items()}
    limit = settings.max_decisions or max(lengths.values(), default=0)
    total = sum(len(job.seeds) * min(lengths[job.arm.task], limit) for job in jobs)
    devices = machine.worker_devices(settings)[: len(jobs)]
    if jobs:
        machine.load_kernels(settings.device)
    # No smoothing: the planners alternate, and only their average says how long is left.
    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(total=total, unit="decision", smoothing=0, mininterval=interval, delay=0.5) as bar:
        if len(devices) > 1 or any(job.log for job in jobs):
            finished = _play_in_processes(jobs, settings, devices, bar.update)
        else:
            worker = _Worker(settings)
            finished = ((job, worker.play(job, bar.update)) for job in jobs)
        with contextlib.closing(finished):
            for job, result in finished:
                if isinstance(result, list):
                    last = "{task} {planner} {return:.4g}".format(**result[-1])
                    bar.set_postfix_str(last, refresh=False)
                yield job, result


class _Worker:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.players: dict[Arm, Player] = {}

    def play(self, job: Job, tick: Tick) -> list[Record]:
        if job.arm not in self.players:
            same = [(arm, p) for arm, p in self.players.items() if arm.task == job.arm.task]
            self.players = dict(same[-_KEPT:]) | {job.arm: Player(job.arm, self.settings)}
        return self.players[job.arm].play(job.seeds, job.videos, tick)


def _play_in_processes(
    jobs: list[Job], settings: Settings, devices: list[str], tick: Tick
) -> Generator[Finished, None, None]:
    waiting, processes = jobs[::-1], []
    busy: dict[Any, tuple[Job, str]] = {}

    def assign(pipe: Any, device: str) -> None:
        if pipe is None:
            pipe, process = _start(replace(settings, device=device))
            processes.append(process)
        busy[pipe] = (waiting.pop(), device)
        with contextlib.suppress(ConnectionError):  # its death shows when it is read
            pipe.send(busy[pipe][0])

    try:
        for device in devices:
            assign(None, device)
        while busy:
            pipe: Any = wait(list(busy))[0]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                message = ChildProcessError("a worker died, perhaps for lack of memory")
            if isinstance(message, int):
                tick(message)
            elif isinstance(message, Warning):
                warnings.warn(message, stacklevel=1)
            else:
                job, device = busy.pop(pipe)
                yield job, message
                if waiting:  # after an error, in a fresh process
                    assign(None if isinstance(message, Exception) else pipe, device)
    finally:
        for process in processes:
            process.kill()
            process.join()


def _start(settings: Settings) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")  # a GL context does not survive a fork
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, settings), daemon=True)
    # Inherited, so that Ctrl-C is this process's to handle even while a worker starts.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
    finally:
        signal.signal(signal.SIGINT, handler)
    theirs.close()
    return ours, process


def _serve(pipe: Any, settings: Settings) -> None:
    machine.set_up_process(settings.threads, settings.device)
    if settings.device.startswith("cuda:"):
        gl.prefer_gpu(int(settings.device.partition(":")[2]))
    warnings.showwarning = lambda message, *_, **__: pipe.send(message)  # the caller says it once
    worker = _Worker(settings)
    with contextlib.suppress(EOFError, ConnectionError):  # the caller is gone
        while True:
            job = pipe.recv()
            try:
                _log_to(job.log)
                records = worker.play(job, pipe.send)
            except Exception as error:
                expected = isinstance(error, ValueError | OSError | MemoryError | OutOfMemoryError)
                if job.log or not expected:
                    traceback.print_exc()
                pipe.send(error if expected else ChildProcessError(f"a worker failed: {error!r}"))
                return
            if job.log and not job.log.stat().st_size:
                with contextlib.suppress(OSError):  # Windows keeps an open file
                    job.log.unlink()
            pipe.send(records)


def _log_to(path: Path | None) -> None:
    if path:
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
                os.dup2(file.fileno(), stream.fileno())

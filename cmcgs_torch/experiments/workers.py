"""Play jobs in this process or in several. Only the caller writes results."""

import contextlib
import multiprocessing
import signal
import warnings
from collections.abc import Callable, Generator
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

import torch

from cmcgs_torch.experiments.episodes import Player
from cmcgs_torch.experiments.machine import set_up_process
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.store import Record

Tick = Callable[[int], object]  # called with the number of decisions just made


class Job(NamedTuple):
    arm: Arm
    seeds: tuple[int, ...]
    videos: Path | None


class _Worker:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.players: dict[Arm, Player] = {}

    def play(self, job: Job, tick: Tick) -> list[Record]:
        if job.arm not in self.players:
            self.players = {a: p for a, p in self.players.items() if a.task == job.arm.task}
            self.players[job.arm] = Player(job.arm, self.settings)
        return self.players[job.arm].play(job.seeds, job.videos, tick)


def play_jobs(
    jobs: list[Job], settings: Settings, count: int, tick: Tick
) -> Generator[list[Record], None, None]:
    """Each job's records, as soon as it has finished."""
    if min(count, len(jobs)) <= 1:
        worker = _Worker(settings)
        yield from (worker.play(job, tick) for job in jobs)
        return
    context = multiprocessing.get_context("spawn")  # a GL context does not survive a fork
    waiting, processes, busy = iter(jobs), [], []
    try:
        for _ in range(min(count, len(jobs))):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, settings), daemon=True)
            # Inherited, so that Ctrl-C is this process's to handle even while a worker starts.
            handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
            try:
                process.start()
            finally:
                signal.signal(signal.SIGINT, handler)
            processes.append(process)
            theirs.close()
            ours.send(next(waiting))
            busy.append(ours)
        while busy:
            pipe: Any = wait(busy)[0]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                raise ChildProcessError("a worker died, perhaps for lack of memory") from None
            if isinstance(message, int):
                tick(message)
            elif isinstance(message, Warning):
                warnings.warn(message, stacklevel=1)
            elif isinstance(message, Exception):
                raise message
            else:
                yield message
                if job := next(waiting, None):
                    pipe.send(job)
                else:
                    busy.remove(pipe)
    finally:
        for process in processes:
            process.kill()
            process.join()


def _serve(pipe: Any, settings: Settings) -> None:
    set_up_process(settings.threads, settings.device)
    warnings.showwarning = lambda message, *_, **__: pipe.send(message)  # the caller says it once
    worker = _Worker(settings)
    with contextlib.suppress(EOFError, ConnectionError):  # the caller is gone
        while True:
            job = pipe.recv()
            try:
                result: Any = worker.play(job, pipe.send)
            except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
                result = error
            pipe.send(result)

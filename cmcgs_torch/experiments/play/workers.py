"""Do jobs in this process or in several. Only the caller writes results."""

import contextlib
import multiprocessing
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Generator
from multiprocessing.connection import wait
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from torch import OutOfMemoryError

from cmcgs_torch.envs import gl
from cmcgs_torch.experiments.grid.devices import worker_devices
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.play.episodes import Tick
from cmcgs_torch.experiments.play.jobs import Finished, Job, Worker
from cmcgs_torch.machine import load_kernels, set_up_process


def do_here(
    jobs: list[Job], machine: Machine, tick: Tick, workers: int | None
) -> Generator[Finished, None, None]:
    """Each job with its result or its error, as soon as it has ended."""
    load_kernels(machine.device)
    devices = worker_devices(machine, workers)[: len(jobs)]
    if devices.count("cpu") > 1:  # a model's kernel compiles here, and not in each worker
        jobs[0].arm.source.open(machine)
    if len(devices) > 1 or jobs[0].logs:
        return _in_processes(jobs, [machine._replace(device=x) for x in devices], tick)
    worker = Worker(machine)
    return ((job, worker.do(job, tick)) for job in jobs)


def packed(job: Job) -> bytes:
    """With the functions and the models of a user's task."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"{job.arm.task} cannot be sent to another process ({error}); give a function that "
            "makes the Task, or use one worker"
        ) from error


def _in_processes(
    jobs: list[Job], machines: list[Machine], tick: Tick
) -> Generator[Finished, None, None]:
    waiting, processes = jobs[::-1], []
    busy: dict[Any, tuple[Job, Machine]] = {}

    def assign(pipe: Any, machine: Machine) -> None:
        busy[pipe] = (waiting.pop(), machine)
        with contextlib.suppress(ConnectionError):  # its death shows when it is read
            pipe.send_bytes(packed(busy[pipe][0]))

    def start(machine: Machine) -> Any:
        pipe, process = _start(machine)
        processes.append(process)
        return pipe

    try:
        for started in [(start(machine), machine) for machine in machines]:
            assign(*started)
        while busy:
            pipe: Any = wait(list(busy))[0]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                message = ChildProcessError("a worker died, perhaps for lack of memory")
            if isinstance(message, float | int):
                tick(message)
            elif isinstance(message, Warning):
                warnings.warn(message, stacklevel=1)
            else:
                job, machine = busy.pop(pipe)
                yield job, message
                if waiting:  # after an error, in a fresh process
                    assign(start(machine) if isinstance(message, Exception) else pipe, machine)
    finally:
        for process in processes:
            process.kill()
            process.join()


def _start(machine: Machine) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")  # a GL context does not survive a fork
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, machine), daemon=True)
    with contextlib.ExitStack() as undo:
        # Inherited, so that Ctrl-C is this process's to handle even while a worker starts.
        with contextlib.suppress(ValueError):  # in another thread than the main one
            undo.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        # Or else the worker would run the caller's script again.
        undo.callback(sys.modules.update, __main__=sys.modules["__main__"])
        sys.modules["__main__"] = ModuleType("__main__")
        process.start()
    theirs.close()
    return ours, process


def _serve(pipe: Any, machine: Machine) -> None:
    set_up_process(machine.threads, machine.device)
    if machine.device.startswith("cuda:"):
        gl.prefer_gpu(int(machine.device.partition(":")[2]))
    warnings.showwarning = lambda message, *_, **__: pipe.send(message)  # the caller says it once
    worker = Worker(machine)
    with contextlib.suppress(EOFError, ConnectionError):  # the caller is gone
        while True:
            job = pipe.recv()
            log = job.logs and job.file(".log")
            try:
                _log_to(log)
                result = worker.do(job, pipe.send)
            except Exception as error:
                expected = isinstance(error, ValueError | OSError | MemoryError | OutOfMemoryError)
                if log or not expected:
                    traceback.print_exc()
                pipe.send(error if expected else ChildProcessError(f"a worker failed: {error!r}"))
                return
            if log and not log.stat().st_size:
                with contextlib.suppress(OSError):  # Windows keeps an open file
                    log.unlink()
            pipe.send(result)


def _log_to(path: Path | None) -> None:
    if path:
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
                os.dup2(file.fileno(), stream.fileno())

"""Do jobs as a Slurm job array, through submitit. Each leaves its result in a file of its own."""

import getpass
import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Generator
from pathlib import Path
from typing import Any

import psutil

from cmcgs_torch.envs import gl
from cmcgs_torch.experiments.grid.devices import choose_device
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.play.episodes import Tick
from cmcgs_torch.experiments.play.jobs import Finished, Job, Worker
from cmcgs_torch.experiments.play.workers import packed
from cmcgs_torch.machine import set_up_process
from planet.atomic import write_json

try:
    import submitit
except ImportError:
    raise ValueError("a [slurm] table needs submitit: pip install submitit") from None

_ARRAY = 1000  # Slurm's default limit
_MINUTES, _REQUEUES = 240, 5
_POLL_SECONDS = 0.5, 30.0  # the pause grows from the one to the other while nothing ends
_GRACE_SECONDS = 15  # for a result to show on a network file system, as submitit waits


class _Task(submitit.helpers.Checkpointable):
    """Checkpointable, so that a pre-empted job goes back into the queue."""

    def __call__(self, content: bytes, machine: Machine, path: list[str]) -> None:
        sys.path += [folder for folder in path if folder not in sys.path]  # for a user's modules
        job = pickle.loads(content)
        set_up_process(machine.threads, choose_device(machine.device))
        write_json(job.file(".json"), Worker(machine).do(job))


def do_on_slurm(
    jobs: list[Job], machine: Machine, tick: Tick, options: dict[str, Any]
) -> Generator[Finished, None, None]:
    """The jobs outlive this process. A later call waits for those, and submits only the others."""
    folder = jobs[0].file("").parent / "submitit"
    if "%" in str(folder) or not str(folder).isprintable():
        raise ValueError(
            f"Slurm cannot keep its logs in {str(folder)!r}, since it reads % and line ends as its "
            "own; choose another --out"
        )
    executor = _executor(folder, machine.threads, options)
    queue = _Queue(folder, on_slurm=options.get("cluster") != "local")
    alive = queue.alive([_id(job) for job in jobs])
    new = [job for job in jobs if _id(job) not in alive and not job.file(".json").exists()]
    for part in (new[start : start + _ARRAY] for start in range(0, len(new), _ARRAY)):
        arguments = list(map(packed, part)), [machine] * len(part), [sys.path] * len(part)
        try:
            with gl.unprobed():
                submitted = executor.map_array(_Task(), *arguments)
        except submitit.core.utils.FailedJobError as error:
            raise ValueError(f"sbatch refused the jobs; check the [slurm] table: {error}") from None
        for job, handle in zip(part, submitted, strict=True):
            job.file(".id").write_text(handle.job_id)

    waiting, pause = jobs, _POLL_SECONDS[0]
    ended: dict[str, float] = {}  # when a job was first seen to have gone
    while waiting:
        time.sleep(pause)
        # Asked before the files are looked at, so that a job cannot end in between.
        alive, before = queue.alive([_id(job) for job in waiting]), waiting
        waiting = []
        os.listdir(folder.parent)  # makes NFS forget that a file was missing
        for job in before:
            if job.file(".json").exists():
                tick(0 if job.timed else len(job.seeds))
                yield job, json.loads(job.file(".json").read_bytes())
                job.file(".json").unlink()
                job.file(".id").unlink(missing_ok=True)
            elif _id(job) in alive:
                waiting.append(job)
                ended.pop(str(job), None)
            elif time.monotonic() < ended.setdefault(str(job), time.monotonic()) + _GRACE_SECONDS:
                waiting.append(job)
            else:
                yield job, _failure(job, folder)
        longer = min(1.2 * pause, _POLL_SECONDS[1])
        pause = longer if len(waiting) == len(before) else max(pause / 2, _POLL_SECONDS[0])


def _executor(folder: Path, threads: int, options: dict[str, Any]) -> Any:
    options = {"time": _MINUTES, "cpus_per_task": threads, **options}
    if options.pop("cluster", "slurm") == "local":
        executor: Any = submitit.LocalExecutor(folder, max_num_timeout=_REQUEUES)
        executor.update_parameters(timeout_min=options["time"], setup=options.get("setup", []))
        return executor
    if not shutil.which("sbatch"):
        raise ValueError("there is no sbatch here; run this on the cluster, or drop [slurm]")
    executor = submitit.SlurmExecutor(folder, max_num_timeout=_REQUEUES)
    options = {name: value for name, value in options.items() if value}  # no GPUs is no flag
    executor.update_parameters(job_name="cmcgs", **options)
    return executor


class _Queue:
    def __init__(self, folder: Path, on_slurm: bool) -> None:
        self.folder, self.on_slurm = folder, on_slurm

    def alive(self, ids: list[str]) -> set[str]:
        """From squeue, because submitit's own view needs an accounting database."""
        if not self.on_slurm:
            return {id for id in ids if id and _runs_from(id, self.folder)}
        command = [
            "squeue",
            "--all",
            "--noheader",
            "--array",
            "--format=%i",
            "--user",
            getpass.getuser(),
        ]
        unfiltered = {name: x for name, x in os.environ.items() if not name.startswith("SQUEUE_")}
        answer = subprocess.run(command, capture_output=True, text=True, env=unfiltered)
        # A busy controller is no news of any job.
        return set(filter(None, ids)) if answer.returncode else set(answer.stdout.split())


def _runs_from(pid: str, folder: Path) -> bool:
    try:
        return str(folder.resolve()) in psutil.Process(int(pid)).cmdline()
    except (psutil.Error, ValueError):
        return False


def _failure(job: Job, folder: Path) -> Exception:
    """Also gathers what the job printed into its log."""
    parts = sorted(folder.glob(f"{_id(job)}_*log.err"))
    text = "".join(part.read_text("utf-8", errors="replace") for part in parts)
    job.file(".log").write_text(text, "utf-8")
    last = text.strip().rpartition("\n")[2] or "it left no message; was it cancelled?"
    return ChildProcessError(f"job {_id(job)} ended without its episodes: {last}")


def _id(job: Job) -> str:
    path = job.file(".id")
    return path.read_text() if path.exists() else ""

"""Play jobs as a Slurm job array, through submitit. Each leaves its episodes in its own file."""

import getpass
import json
import os
import shutil
import subprocess
import time
from collections.abc import Generator
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from cmcgs_torch.envs import gl
from cmcgs_torch.experiments import machine
from cmcgs_torch.experiments.episodes import Player
from cmcgs_torch.experiments.settings import Settings
from cmcgs_torch.experiments.workers import Finished, Job
from planet.atomic import replacing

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

    def __call__(self, job: Job, settings: Settings) -> None:
        machine.set_up_process(settings.threads, machine.choose_device(settings.device))
        records = Player(job.arm, settings).play(job.seeds, None, lambda _: None)
        with replacing(_file(job, ".json")) as file:
            file.write(json.dumps(records).encode())


def play_on_slurm(
    jobs: list[Job], settings: Settings, options: dict[str, Any]
) -> Generator[Finished, None, None]:
    """The jobs outlive this process. A later call waits for those, and submits only the others."""
    if not jobs:
        return
    folder = _file(jobs[0], "").parent / "submitit"
    executor = _executor(folder, settings, options)
    queue = _Queue(folder, on_slurm=options.get("cluster") != "local")
    alive = queue.alive([_id(job) for job in jobs])
    new = [job for job in jobs if _id(job) not in alive and not _file(job, ".json").exists()]
    for part in (new[start : start + _ARRAY] for start in range(0, len(new), _ARRAY)):
        try:
            with gl.unprobed():
                submitted = executor.map_array(_Task(), part, [settings] * len(part))
        except submitit.core.utils.FailedJobError as error:
            raise ValueError(f"sbatch refused the jobs; check the [slurm] table: {error}") from None
        for job, handle in zip(part, submitted, strict=True):
            _file(job, ".id").write_text(handle.job_id)

    waiting, pause = jobs, _POLL_SECONDS[0]
    ended: dict[Job, float] = {}  # when a job was first seen to have gone
    with tqdm(total=len(jobs), unit="job", smoothing=0, delay=0.5) as bar:
        while waiting:
            time.sleep(pause)
            # Asked before the files are looked at, so that a job cannot end in between.
            alive, before = queue.alive([_id(job) for job in waiting]), waiting
            waiting = []
            os.listdir(folder.parent)  # makes NFS forget that a file was missing
            for job in before:
                if _file(job, ".json").exists():
                    yield job, json.loads(_file(job, ".json").read_bytes())
                    _file(job, ".json").unlink()
                    _file(job, ".id").unlink(missing_ok=True)
                elif _id(job) in alive:
                    waiting.append(job)
                    ended.pop(job, None)
                elif time.monotonic() < ended.setdefault(job, time.monotonic()) + _GRACE_SECONDS:
                    waiting.append(job)
                else:
                    yield job, _failure(job, folder)
            bar.update(len(before) - len(waiting))
            longer = min(1.2 * pause, _POLL_SECONDS[1])
            pause = longer if len(waiting) == len(before) else max(pause / 2, _POLL_SECONDS[0])


def _executor(folder: Path, settings: Settings, options: dict[str, Any]) -> Any:
    options = {"time": _MINUTES, "cpus_per_task": settings.threads, **options}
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
        command = ["squeue", "--noheader", "--array", "--format=%i", "--user", getpass.getuser()]
        answer = subprocess.run(command, capture_output=True, text=True)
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
    _file(job, ".log").write_text(text, "utf-8")
    last = text.strip().rpartition("\n")[2] or "it left no message; was it cancelled?"
    return ChildProcessError(f"job {_id(job)} ended without its episodes: {last}")


def _id(job: Job) -> str:
    path = _file(job, ".id")
    return path.read_text() if path.exists() else ""


def _file(job: Job, suffix: str) -> Path:
    assert job.log is not None
    return job.log.with_suffix(suffix)

"""Run, or resume, a study. A job that fails stops no other."""

import sys
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cmcgs_torch.experiments import headers, machine
from cmcgs_torch.experiments.ledger import Ledger
from cmcgs_torch.experiments.settings import Settings
from cmcgs_torch.experiments.store import Record, Store
from cmcgs_torch.experiments.study import grid
from cmcgs_torch.experiments.study.file import Study
from cmcgs_torch.experiments.workers import Finished, Job, play_jobs


class Failure(NamedTuple):
    job: Job
    error: Exception


class Results(NamedTuple):
    records: list[Record]  # those that the study asks for, in its order
    failures: list[Failure]


def missing_jobs(study: Study, folder: Path) -> tuple[list[Job], int]:
    """The jobs still to do, and the number of all. Writes nothing."""
    settings = _settled(study)
    arms, store = grid.arms(study, settings), Store(folder)
    headers.extend(store, headers.of_study(settings, arms))
    jobs = grid.jobs(study, settings, arms)
    return Ledger(store.read(), by_budget=True).unfinished(jobs), len(jobs)


def run(study: Study, folder: Path) -> Results:
    settings = _settled(study)
    machine.set_up_process(settings.threads)
    arms, store = grid.arms(study, settings), Store(folder)
    jobs, failures = grid.jobs(study, settings, arms), []
    with store.locked():
        header = headers.extend(store, headers.of_study(settings, arms))
        ledger = Ledger(store.recover(), by_budget=True)
        todo = [
            job._replace(log=folder.absolute() / "jobs" / f"{grid.file_name(job)}.log")
            for job in ledger.unfinished(jobs)
        ]
        store.write_header(headers.go_on(header, settings) if todo else header)
        print(f"{len(todo)} of {len(jobs)} jobs to do in {folder}", file=sys.stderr)
        with closing(_play(todo, study, settings)) as finished:
            for job, result in finished:
                if isinstance(result, Exception):
                    failures.append(Failure(job, result))
                else:
                    store.append(ledger.add(result))
    order = {arm: index for index, arm in enumerate(arms)}
    return Results(ledger.records(sorted(jobs, key=lambda job: order[job.arm])), failures)


def _settled(study: Study) -> Settings:
    settings, slurm = study.settings, study.slurm
    if slurm is None:
        return machine.settled(settings)
    # This machine says nothing about the cluster's.
    has_gpu = slurm.get("gpus_per_node") or "gpu" in slurm.get("gres", "")
    chosen = "cuda" if has_gpu and not settings.simulated else "cpu"
    device = chosen if settings.device == "auto" else settings.device
    return replace(settings, device=device, batch=settings.batch_size)


def _play(jobs: list[Job], study: Study, settings: Settings) -> Generator[Finished, None, None]:
    if study.slurm is not None:
        from cmcgs_torch.experiments.study.slurm import play_on_slurm

        return play_on_slurm(jobs, settings, study.slurm)
    return play_jobs(jobs, settings)

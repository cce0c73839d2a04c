"""Run, or resume, every planner on every task."""

import sys
import warnings
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments import headers, machine
from cmcgs_torch.experiments.ledger import Ledger
from cmcgs_torch.experiments.matching import match_time, with_budget
from cmcgs_torch.experiments.planners import make_config
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.store import Record, Store
from cmcgs_torch.experiments.tasks import find_checkpoint
from cmcgs_torch.experiments.workers import Job, play_jobs


class Results(NamedTuple):
    folder: Path
    records: list[Record]  # in the order of the tasks, the planners and the seeds


def run(settings: Settings, out: Path | None = None) -> Results:
    """Without `out`, the folder is named after the settings, so the same command finds it again."""
    settings = machine.settled(settings)
    machine.set_up_process(settings.threads, settings.device)
    arms = _arms(settings)
    header = headers.of_run(settings, arms)
    # Budgets that are matched in time hold on one kind of machine only.
    clock = header["hardware"] if settings.match == "time" else None
    wanted = [Job(arm, tuple(settings.seeds(arm.task))) for arm in arms]
    store = Store(out or Path("runs", headers.folder_name(header, clock)))
    with store.locked():
        header = headers.extend(store, header)
        ledger = Ledger(store.recover(), by_budget=False)
        if clock not in (None, header.get("hardware")) and ledger.unfinished(wanted):
            raise ValueError(
                f"{store.folder} matched time on {header.get('hardware')}, and this is {clock}; "
                "finish it there, or choose another --out"
            )
        if unfinished := {job.arm.task for job in ledger.unfinished(wanted)}:
            header = _for_these_kernels(header, settings, unfinished)
        store.write_header(header)
        if settings.match == "time":
            arms = _match(arms, settings, store, header)
        jobs = _jobs(arms, settings, store.folder / "videos" if settings.video else None)
        if ledger:
            print(f"{store.folder} has {len(ledger)} finished episodes", file=sys.stderr)
        with closing(play_jobs(ledger.unfinished(jobs), settings)) as finished:
            for _, played in finished:
                if isinstance(played, Exception):
                    raise played
                store.append(ledger.add(played))
    return Results(store.folder, ledger.records(wanted))


def _arms(settings: Settings) -> list[Arm]:
    overrides = {"compile": settings.device != "cpu", **settings.config}
    configs: dict[str, dict[str, Config]] = {}
    for task in settings.tasks:
        # Equal steps, even where the presets' budgets differ.
        first = make_config(settings.planners[0], preset := settings.preset(task), overrides)
        shared = {**overrides, "budget": first.budget}
        configs[task] = {p: make_config(p, preset, shared) for p in settings.planners}
    sources = {task: find_checkpoint(task, settings) for task in settings.tasks}
    return [Arm(t, p, config, sources[t]) for t in configs for p, config in configs[t].items()]


def _for_these_kernels(header: Record, settings: Settings, tasks: set[str]) -> Record:
    """Budgets that were matched on other code are not equal time now, and are dropped."""
    before, header = header.get("kernels"), headers.go_on(header, settings)
    budgets = header["matched_budgets"]
    if before == header["kernels"] or not tasks & set(budgets):
        return header
    warnings.warn(
        f"time was matched on {before or 'an earlier release'}, and this is {header['kernels']}; "
        "the episodes that are left get budgets matched anew",
        stacklevel=1,
    )
    return header | {"matched_budgets": {t: x for t, x in budgets.items() if t not in tasks}}


def _match(arms: list[Arm], settings: Settings, store: Store, header: Record) -> list[Arm]:
    """Measured once and stored, so that a resumed run keeps its budgets."""
    budgets = header["matched_budgets"]
    for reference in arms:
        others = [arm for arm in arms if arm.task == reference.task and arm is not reference]
        if reference.planner == "cmcgs" and others and reference.task not in budgets:
            budgets[reference.task] = match_time(reference, others, settings)
            store.write_header(header)
    return [a if a.planner == "cmcgs" else with_budget(a, budgets[a.task][a.planner]) for a in arms]


def _jobs(arms: list[Arm], settings: Settings, videos: Path | None) -> list[Job]:
    """Seed by seed, so that the planners share the machine's moods and finish in pairs."""
    return [
        Job(arm, tuple(settings.seeds(task)[start : start + settings.batch_size]), videos)
        for task in settings.tasks
        for start in range(0, len(settings.seeds(task)), settings.batch_size)
        for arm in arms
        if arm.task == task
    ]

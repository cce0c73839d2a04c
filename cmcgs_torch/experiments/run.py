"""Run, or resume, every planner on every task."""

import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from cmcgs_torch.experiments import machine
from cmcgs_torch.experiments.matching import match_time, with_budget
from cmcgs_torch.experiments.planners import make_config
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.store import Record, Store
from cmcgs_torch.experiments.tasks import find_checkpoint, open_task
from cmcgs_torch.experiments.workers import Job, play_jobs
from planet.files import fingerprint

_MAX_DEFAULT_WORKERS = 8
# What may differ between the runs in one folder. A checkpoint goes by its hash, not by its path.
_FREE = ("episodes", "workers", "video", "checkpoint", "config", "model")


class Results(NamedTuple):
    folder: Path
    records: list[Record]  # in the order of the tasks, the planners and the seeds


def run(settings: Settings, out: Path | None = None) -> Results:
    """Without `out`, the folder is named after the settings, so the same command finds it again."""
    settings = replace(settings, device=machine.choose_device(settings.device))
    machine.set_up_process(settings.threads, settings.device)
    arms = _arms(settings)
    sources = {arm.task: arm.checkpoint for arm in arms}
    decisions = {task: open_task(task, s, settings).decisions for task, s in sources.items()}
    header = _header(settings, arms)
    # Budgets that are matched in time hold on one kind of machine only.
    clock = header["hardware"] if settings.match == "time" else None
    name = json.dumps([_identity(header), clock], sort_keys=True)
    digest = hashlib.sha256(name.encode()).hexdigest()
    keys = [(arm.task, arm.planner, seed) for arm in arms for seed in settings.seeds(arm.task)]
    store = Store(out or Path("runs", f"{settings.tasks[0]}-{digest[:8]}"))
    with store.locked():
        header = _resume(store, header)
        records = {_key(record): record for record in store.recover()}
        if clock not in (None, header.get("hardware")) and not records.keys() >= set(keys):
            raise ValueError(
                f"{store.folder} matched time on {header.get('hardware')}, and this is {clock}; "
                "finish it there, or choose another --out"
            )
        store.write_header(header)
        if settings.match == "time":
            arms = _match(arms, settings, store, header)
        jobs = _jobs(arms, settings, store.folder / "videos" if settings.video else None)
        jobs = [
            j for j in jobs if any((j.arm.task, j.arm.planner, s) not in records for s in j.seeds)
        ]
        if records:
            print(f"{store.folder} has {len(records)} finished episodes", file=sys.stderr)
        for played in _play(jobs, settings, decisions):
            # A batch that was stored in part has been played again as a whole.
            new = [record for record in played if _key(record) not in records]
            store.append(new)
            records |= {_key(record): record for record in new}
    return Results(store.folder, [records[key] for key in keys])


def _key(record: Record) -> tuple[str, str, int]:
    return record["task"], record["planner"], record["seed"]


def _arms(settings: Settings) -> list[Arm]:
    overrides = {"compile": settings.device != "cpu", **settings.config}
    configs = {
        task: {planner: make_config(planner, task, overrides) for planner in settings.planners}
        for task in settings.tasks
    }
    sources = {task: find_checkpoint(task, settings) for task in settings.tasks}
    return [Arm(t, p, config, sources[t]) for t in configs for p, config in configs[t].items()]


def _header(settings: Settings, arms: list[Arm]) -> Record:
    sources = {arm.task: arm.checkpoint for arm in arms if arm.checkpoint}
    header = {
        "settings": asdict(settings),
        "configs": {f"{arm.task}/{arm.planner}": asdict(arm.config) for arm in arms},
        "matched_budgets": {},
        "checkpoint_sha256": {task: fingerprint(source) for task, source in sources.items()},
        "versions": machine.versions(),
        "hardware": machine.hardware(settings.device),
    }
    return json.loads(json.dumps(header))  # as it will be read back


def _identity(header: Record) -> dict[str, Any]:
    """All that must agree for two runs to share a folder."""
    identity = {name: value for name, value in header["settings"].items() if name not in _FREE}
    for arm, config in header["configs"].items():
        identity |= {f"{name} for {arm}": value for name, value in config.items()}
    for task, digest in header["checkpoint_sha256"].items():
        identity[f"checkpoint hash for {task}"] = digest
    return identity


def _resume(store: Store, header: Record) -> Record:
    if (stored := store.read_header()) is None:
        return header
    try:
        before = _identity(stored)
    except (KeyError, AttributeError):
        raise ValueError(f"{store.header_path} is damaged; choose another --out") from None
    now = _identity(header)
    # Only what the folder knows of: a setting from a later release does not lock it out.
    for name, value in before.items():
        if now.get(name) != value:
            raise ValueError(
                f"{store.folder} holds a run with different settings: {name} is {value} there "
                f"and {now.get(name)} here. Repeat that command, or choose another --out"
            )
    return {**stored, "settings": header["settings"]}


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
        Job(arm, tuple(settings.seeds(task)[start : start + settings.batch]), videos)
        for task in settings.tasks
        for start in range(0, len(settings.seeds(task)), settings.batch)
        for arm in arms
        if arm.task == task
    ]


def _play(jobs: list[Job], settings: Settings, decisions: dict[str, int]) -> Iterator[list[Record]]:
    if not jobs:
        return
    on_cpu = min(_MAX_DEFAULT_WORKERS, machine.cores() // settings.threads)
    workers = settings.workers or (on_cpu if settings.device == "cpu" else 1)
    lengths = {task: min(n, settings.max_decisions or n) for task, n in decisions.items()}
    total = sum(len(job.seeds) * lengths[job.arm.task] for job in jobs)
    # No smoothing: the planners alternate, and only their average says how long is left.
    interval = 0.2 if sys.stderr.isatty() else 10
    with (
        tqdm(total=total, unit="decision", smoothing=0, mininterval=interval, delay=0.5) as bar,
        closing(play_jobs(jobs, settings, workers, bar.update)) as finished,
    ):
        for records in finished:
            bar.set_postfix_str(
                "{task} {planner} {return:.4g}".format(**records[-1]), refresh=False
            )
            yield records

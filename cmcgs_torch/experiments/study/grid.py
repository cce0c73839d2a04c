"""From a study to its arms and jobs."""

import hashlib
import itertools
import math
import re
from dataclasses import fields, replace
from typing import Any

from cmcgs_torch.experiments.planners import PLANNERS, make_config
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.study.file import Study
from cmcgs_torch.experiments.tasks import find_checkpoint
from cmcgs_torch.experiments.workers import Job

MAX_ARMS, MAX_EPISODES = 20_000, 1_000_000


def arms(study: Study, settings: Settings) -> list[Arm]:
    """A planner is run once for all the cells that differ only in what it does not have."""
    _require_size(study)
    sources = {task: find_checkpoint(task, settings) for task in settings.tasks}
    cells = [dict(zip(study.grid, x, strict=True)) for x in itertools.product(*study.grid.values())]
    budgets = [{"budget": budget} for budget in study.budgets] or [{}]
    found: dict[str, Arm] = {}
    axes = (settings.tasks, budgets, settings.planners, study.variants, cells)
    for task, budget, planner, variant, cell in itertools.product(*axes):
        if variant.get("planner", planner) != planner:
            continue
        overrides = {"compile": settings.device != "cpu", **cell, **variant, **budget}
        label = _label(planner, variant, {k: v for k, v in cell.items() if len(study.grid[k]) > 1})
        try:
            config = make_config(planner, settings.preset(task), overrides)
        except ValueError as error:
            raise ValueError(f"{planner} on {task}: {error}") from None
        arm = Arm(task, planner, config, sources[task], label)
        if found.setdefault(arm.name, arm) != arm:
            raise ValueError(f"two variants are named {label!r}; give each a name of its own")
    return list(found.values())


def jobs(study: Study, settings: Settings, arms: list[Arm]) -> list[Job]:
    """The first seeds of every arm come first, so that a part of a study is a whole table."""
    seeds = {t: replace(settings, episodes=n).seeds(t) for t, n in study.episodes.items()}
    size = settings.batch_size
    return [
        Job(arm, tuple(chosen))
        for start in range(0, max(study.episodes.values()), size)
        for arm in arms
        if (chosen := seeds[arm.task][start : start + size])
    ]


def file_name(job: Job) -> str:
    """Readable, and safe whatever a variant is called."""
    digest = hashlib.sha256(repr((job.arm.name, job.seeds)).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', job.arm.name)[:100]}_{job.seeds[0]}_{digest}"


def _label(planner: str, variant: dict[str, Any], cell: dict[str, Any]) -> str:
    own = {field.name for field in fields(PLANNERS[planner][1])}
    named = "name" in variant and (len(variant) == 1 or bool({"planner", *own} & set(variant)))
    shown = {k: v for k, v in cell.items() if k not in variant} | ({} if named else variant)
    words = [f"{key}={str(value).lower()}" for key, value in shown.items() if key in own]
    return " ".join([variant["name"], *words] if named else words)


def _require_size(study: Study) -> None:
    axes = (study.settings.planners, study.budgets or [0], study.variants, *study.grid.values())
    per_task = math.prod(map(len, axes))
    for what, count, limit in (
        ("combinations", per_task * len(study.episodes), MAX_ARMS),
        ("episodes", per_task * sum(study.episodes.values()), MAX_EPISODES),
    ):
        if count > limit:
            raise ValueError(
                f"this study has {count:,} {what}, and the limit is {limit:,}; split it up"
            )

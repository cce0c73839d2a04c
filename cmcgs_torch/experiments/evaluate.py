"""`cmcgs compare`, from Python."""

import os
import tempfile
from contextlib import ExitStack
from typing import Any

import torch

from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import config_fields
from cmcgs_torch.experiments.grid.settings import Settings, keyed, top_keys


def evaluate(
    tasks: Any,
    planners: Any = ("cmcgs", "cem"),
    *,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Play tasks with planners on paired seeds. Returns a row for each episode.

    A task is a name, a `Task`, or a function that returns one.

    Args:
        tasks: One task, or a list of them.
        planners: Names, `Planner` subclasses, or those as `module:Class`.
        out: A folder that keeps the episodes for `cmcgs report`. The same call then resumes.
        options: A study file's keys, and config fields. A list of values is an axis.
    """
    from cmcgs_torch.experiments.run import Runner  # only now: it loads the environments

    named = Settings(tasks=tasks, planners=planners)
    fields = config_fields(named.own)
    given = keyed(options, [*top_keys()[2:], *fields], "")
    config = {name: given.pop(name) for name in list(given) if name in fields}
    config = keyed(given.pop("config", {}), fields, "config") | config
    axes = given.keys() & {"budgets", "variants"}
    study = bool(axes) or any(isinstance(x, list | tuple | range) for x in config.values())
    given = {"workers": 1} | given
    settings = Settings(
        tasks=named.tasks,
        planners=named.planners,
        own=named.own,
        config=config,
        study=study,
        **given,
    )
    if out is None and (settings.slurm is not None or settings.video):
        raise ValueError("videos and jobs on Slurm need a folder; pass out=")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        results = Runner(settings, spelling.path(folder)).run()
    for job, error in results.failures:
        raise ValueError(f"{job} failed: {error}") from error
    return results.records

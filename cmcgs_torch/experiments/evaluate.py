"""`cmcgs compare` and `cmcgs tune`, from Python."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import config_fields
from cmcgs_torch.experiments.grid.settings import Settings, keyed, top_keys

if TYPE_CHECKING:
    from cmcgs_torch.experiments.report.tuned import Tuned


def evaluate(
    tasks: Any,
    planners: Any = ("cmcgs", "cem"),
    *,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Play tasks with planners on paired seeds.

    A task is a name, a `Task`, or a function that returns one.

    Args:
        tasks: One task, or a list of them.
        planners: Names, `Planner` subclasses, or those as `module:Class`.
        out: A folder that keeps the episodes for `cmcgs report`. The same call then resumes.
        options: A study file's keys, and config fields. A list of values is an axis.

    Returns:
        A row for each episode.
    """
    from cmcgs_torch.experiments.run import Runner  # only now: it loads the environments

    settings = _settings_of(tasks, planners, options)
    with _in_folder(settings, out) as folder:
        results = Runner(settings, folder).run()
    for job, error in results.failures:
        raise ValueError(f"{job} failed: {error}") from error
    return results.records


def tune(
    tasks: Any,
    planners: Any = ("cmcgs-auto",),
    *,
    trials: int = 16,
    space: Mapping[str, Any] = {},
    test_episodes: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "Tuned":
    """Find one setting for each planner, and play it beside the untuned one on fresh seeds.

    Args:
        tasks, planners, out, options: As for `evaluate`. `episodes` are those of a trial.
        trials: For each planner. The first is the untuned one.
        space: In place of a planner's own: `{field: (low, high)}` or `{field: [choices]}`, for all
            planners that have the field, or such a dict under a planner's name.
        test_episodes: On the fresh seeds. By default twice those of a trial.

    Returns:
        `best`, the winning config fields by planner; `records`, the fresh episodes; and `trials`.
    """
    from cmcgs_torch.experiments.tuning import Tuner

    settings = _settings_of(tasks, planners, options)
    with _in_folder(settings, out) as folder:
        return Tuner(settings, folder, space).run(trials, test_episodes)


def _settings_of(tasks: Any, planners: Any, options: dict[str, Any]) -> Settings:
    named = Settings(tasks=tasks, planners=planners)
    fields = config_fields(named.own)
    given = keyed(options, [*top_keys()[2:], *fields], "")
    config = {name: given.pop(name) for name in list(given) if name in fields}
    config = keyed(given.pop("config", {}), fields, "config") | config
    axes = given.keys() & {"budgets", "variants"}
    study = bool(axes) or any(isinstance(x, list | tuple | range) for x in config.values())
    given = {"workers": 1} | given
    return Settings(
        tasks=named.tasks,
        planners=named.planners,
        own=named.own,
        config=config,
        study=study,
        **given,
    )


@contextmanager
def _in_folder(settings: Settings, out: str | os.PathLike[str] | None) -> Iterator[Path]:
    """`out`, or else a temporary folder. Torch has the run's threads meanwhile."""
    if out is None and (settings.slurm is not None or settings.video):
        raise ValueError("videos and jobs on Slurm need a folder; pass out=")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        yield spelling.path(folder)

"""One normalised score for a suite of tasks whose returns have unlike scales."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any, NamedTuple

from cmcgs_torch.experiments.results.intervals import Estimate, mean_of_tasks
from cmcgs_torch.experiments.results.summary import Row

Anchors = Mapping[str, Mapping[str, tuple[float, float]]]  # by part and task: returns of 0 and 1

WHOLE = "all"
_LEAST = -1.0  # of a task, so that one disaster does not decide the mean


class Score(NamedTuple):
    """A planner's result on one part of a suite, or on the whole."""

    part: str
    planner: str
    budget: int | None
    mean: Estimate  # of the tasks, which all count the same
    worst: float
    worst_task: str
    episodes: int


def scores(rows: list[Row], anchors: Anchors) -> list[Score]:
    """Score each planner and budget on every part of which it has played all tasks."""
    parts = dict(anchors)
    if len(parts) > 1:
        parts[WHOLE] = {task: x for part in anchors.values() for task, x in part.items()}
    played: dict[tuple[str, int | None], dict[str, Row]] = {}
    for row in rows:
        played.setdefault((row.name, row.group.budget), {})[row.group.task] = row
    found = []
    for part, tasks in parts.items():
        for (planner, budget), own in played.items():
            if own.keys() >= tasks.keys():
                values = {
                    task: _scaled(own[task].returns, zero, one)
                    for task, (zero, one) in tasks.items()
                }
                worst, task = min((max(_LEAST, fmean(x)), task) for task, x in values.items())
                ends = [own[x].extremes and _scaled(own[x].extremes, *tasks[x]) for x in tasks]
                mean = mean_of_tasks([_floored(x) for x in values.values()], ends)
                count = sum(map(len, values.values()))
                found.append(Score(part, planner, budget, mean, worst, task, count))
    return found


def _scaled(returns: Any, zero: float, one: float) -> Any:
    return tuple((x - zero) / (one - zero) for x in returns)


def _floored(values: tuple[float, ...]) -> list[float]:
    """Take each score of a task whose mean is below the least as that least."""
    return [_LEAST] * len(values) if fmean(values) < _LEAST else [*values]

"""Statistics across tasks, as rliable defines them (Agarwal et al., 2021).

Every task counts the same, even if some have more episodes. Those lie along the last axis.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from cmcgs_torch.experiments.results import scales
from cmcgs_torch.experiments.results.intervals import (
    Estimate,
    mean_of_tasks,
    proportion,
    stratified,
)
from cmcgs_torch.experiments.results.summary import Group, Row


class Across(NamedTuple):
    group: Group
    tasks: int
    name: str
    episodes: int
    mean: Estimate | None  # None, as the next is, for tasks of unlike scales
    interquartile_mean: Estimate | None
    reference: str | None
    difference: Estimate | None  # from the reference, paired by seed
    improvement: Estimate | None  # the chance that an episode beats one of the reference's
    seconds: float  # a decision, as a mean of the tasks


def across_tasks(rows: list[Row]) -> list[Across]:
    """For the planners that played all tasks of a budget and a match, if those are several."""
    settings: dict[Group, list[Row]] = defaultdict(list)
    for row in rows:
        settings[row.group._replace(task="", model="")].append(row)
    found = []
    for setting, own in settings.items():
        # A task that was played on several models is told apart by where its weights came from.
        several = len({row.group for row in own}) > len({row.group.task for row in own})
        for family in dict.fromkeys(row.records[0]["family"] for row in own) if several else [""]:
            chosen = [row for row in own if not several or row.records[0]["family"] == family]
            found += _of_planners(setting._replace(model=family), chosen)
    return found


def _of_planners(setting: Group, rows: list[Row]) -> list[Across]:
    models = Counter(group.task for group in {row.group for row in rows})
    tasks, found = [task for task, count in models.items() if count == 1], []
    played = {
        task: [x for row in rows if row.group.task == task for x in row.returns] for task in tasks
    }
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name and row.group.task in tasks]
        if len(own) == len(tasks) > 1:
            found.append(_across(setting, name, own, scales.are_alike(played)))
    return found


def _across(group: Group, name: str, rows: list[Row], alike: bool) -> Across:
    returns = [row.returns for row in rows]
    theirs = [row.reference for row in rows if row.reference]
    compared = len(theirs) == len(rows) and len({row.name for row in theirs}) == 1
    paired = alike and compared and all(row.gaps for row in rows)
    known = {scales.limits(row.group.task) for row in rows}
    limits = known.pop() if len(known) == 1 else None
    return Across(
        group._replace(task=f"{len(rows)} tasks"),
        len(rows),
        name,
        sum(map(len, returns)),
        mean_of_tasks(returns, [x.extremes for x in rows]).within(limits) if alike else None,
        stratified(interquartile_mean, returns).within(limits) if alike else None,
        theirs[0].name if compared else None,
        mean_of_tasks([x.gaps for x in rows], [x.extreme_gaps for x in rows]) if paired else None,
        improvement(returns, [row.returns for row in theirs]) if compared else None,
        float(np.mean([row.seconds for row in rows])),
    )


def interquartile_mean(*tasks: np.ndarray, axis: int) -> np.ndarray:
    """The mean of all episodes, without the best and the worst quarter, rounded down."""
    pooled, counts = np.concatenate(tasks, axis), np.array([x.shape[axis] for x in tasks])
    weights, cut = (1 / counts / len(tasks)).repeat(counts), counts.sum() // 4 / counts.sum()
    reached = weights[pooled.argsort(axis)].cumsum(axis).clip(cut, 1 - cut)
    shares = np.diff(reached, axis=axis, prepend=cut) / (1 - 2 * cut)
    return (shares * np.sort(pooled, axis)).sum(axis)


def improvement(ours: list[list[float]], theirs: list[list[float]]) -> Estimate:
    """Estimate P(X > Y), with half of the ties, as a mean of the tasks.

    It varies no more than a share of as many trials as the smaller side has episodes.
    """
    pairs = list(zip(ours, theirs, strict=True))
    chance = float(np.mean([np.sign(np.subtract.outer(x, y)).mean() / 2 + 0.5 for x, y in pairs]))
    counts = np.array([min(len(x), len(y)) for x, y in pairs])
    if counts.min() < 2:
        return Estimate(chance, np.nan, np.nan)
    return proportion(chance, len(pairs) ** 2 / (1 / counts).sum())

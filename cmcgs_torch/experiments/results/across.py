"""Statistics across tasks, as rliable defines them (Agarwal et al., 2021).

Every task counts the same, even if some have more episodes. Those lie along the last axis.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from cmcgs_torch.experiments.results.intervals import Estimate, stratified
from cmcgs_torch.experiments.results.summary import Group, Row


class Across(NamedTuple):
    group: Group
    tasks: int
    name: str
    episodes: int
    mean: Estimate
    interquartile_mean: Estimate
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
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name and row.group.task in tasks]
        if len(own) == len(tasks) > 1:
            found.append(_across(setting, name, own))
    return found


def _across(group: Group, name: str, rows: list[Row]) -> Across:
    returns = [row.returns for row in rows]
    theirs = [row.reference for row in rows if row.reference]
    compared = len(theirs) == len(rows) and len({row.name for row in theirs}) == 1
    paired = compared and all(row.gaps for row in rows)
    return Across(
        group._replace(task=f"{len(rows)} tasks"),
        len(rows),
        name,
        sum(map(len, returns)),
        stratified(mean, returns),
        stratified(interquartile_mean, returns),
        theirs[0].name if compared else None,
        stratified(mean, [row.gaps for row in rows]) if paired else None,
        stratified(improvement, returns + [row.returns for row in theirs]) if compared else None,
        float(np.mean([row.seconds for row in rows])),
    )


def mean(*tasks: np.ndarray, axis: int) -> np.ndarray:
    return np.mean([x.mean(axis) for x in tasks], axis=0)


def interquartile_mean(*tasks: np.ndarray, axis: int) -> np.ndarray:
    """The mean of all episodes, without the best and the worst quarter, rounded down."""
    pooled, counts = np.concatenate(tasks, axis), np.array([x.shape[axis] for x in tasks])
    weights, cut = (1 / counts / len(tasks)).repeat(counts), counts.sum() // 4 / counts.sum()
    reached = weights[pooled.argsort(axis)].cumsum(axis).clip(cut, 1 - cut)
    shares = np.diff(reached, axis=axis, prepend=cut) / (1 - 2 * cut)
    return (shares * np.sort(pooled, axis)).sum(axis)


def improvement(*tasks: np.ndarray, axis: int) -> np.ndarray:
    """P(X > Y), with half of the ties. The tasks are all of X's, and then all of Y's."""
    from scipy.stats import rankdata

    def chance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        ranks, n = rankdata(np.concatenate([x, y], axis), axis=axis), x.shape[axis]
        return (ranks[..., :n].mean(axis) - (n + 1) / 2) / y.shape[axis]

    return np.mean([*map(chance, tasks, tasks[len(tasks) // 2 :])], axis=0)

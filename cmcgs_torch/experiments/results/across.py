"""Statistics across tasks, as rliable defines them (Agarwal et al., 2021).

Each takes, for every task, the weights [R, n] that R resamples give to its n values. So every
task counts the same, even if some have more episodes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmcgs_torch.experiments.results.intervals import Estimate
from cmcgs_torch.experiments.results.summary import Group, Row

_RESAMPLES, _AT_ONCE = 5000, 100

Arrays = Sequence[np.ndarray]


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


def stratified(
    statistic: Callable[[Arrays, Arrays], np.ndarray], strata: Sequence[Sequence[float]]
) -> Estimate:
    """With the 95% percentile interval of a bootstrap that resamples within each stratum."""
    values, random = [np.sort(x) for x in strata], np.random.default_rng(0)
    even = [np.full(len(x), 1 / len(x)) for x in values]
    point = float(statistic(values, [weights[None] for weights in even])[0])
    if min(map(len, values)) < 2:
        return Estimate(point, np.nan, np.nan)
    resampled: Any = [
        statistic(values, [random.multinomial(len(p), p, _AT_ONCE) / len(p) for p in even])
        for _ in range(_RESAMPLES // _AT_ONCE)
    ]
    return Estimate(point, *map(float, np.quantile(resampled, [0.025, 0.975])))


def mean(values: Arrays, weights: Arrays) -> np.ndarray:
    return np.mean([w @ x for x, w in zip(values, weights, strict=True)], axis=0)


def interquartile_mean(values: Arrays, weights: Arrays) -> np.ndarray:
    """The mean of all episodes, without the best and the worst quarter, rounded down."""
    pooled = np.concatenate(values)
    order, cut = pooled.argsort(), len(pooled) // 4 / len(pooled)
    reached = (np.hstack(weights)[:, order].cumsum(1) / len(values)).clip(cut, 1 - cut)
    return np.diff(reached, axis=1, prepend=cut) @ pooled[order] / (1 - 2 * cut)


def improvement(values: Arrays, weights: Arrays) -> np.ndarray:
    """P(X > Y), with half of the ties, over the tasks. The strata are all of X's, then Y's."""
    count, chances = len(values) // 2, []
    for task in range(count):
        x, y = values[task], values[count + task]
        below = np.pad(weights[count + task].cumsum(1), ((0, 0), (1, 0)))
        beaten = (below[:, y.searchsorted(x, "left")] + below[:, y.searchsorted(x, "right")]) / 2
        chances.append((weights[task] * beaten).sum(1))
    return np.mean(chances, axis=0)

"""Statistics with their 95% intervals. `scripts/intervals.py` measures how often those hold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_RESAMPLES = 5000
_UNSEEN = 0.5  # episodes' worth of weight on each extreme, as in Jeffreys' prior

Extremes = tuple[float, float] | None


class Estimate(NamedTuple):
    """A statistic with its interval, whose ends are NaN for a single value."""

    mean: float
    low: float
    high: float

    def covering(self, low: float, high: float) -> "Estimate":
        """Widen the interval to hold another."""
        return Estimate(self.mean, min(self.low, float(low)), max(self.high, float(high)))

    def within(self, limits: Extremes) -> "Estimate":
        """Cut the interval down to what is possible, unless the statistic itself lies outside."""
        if not limits or not limits[0] <= self.mean <= limits[1]:
            return self
        return Estimate(self.mean, *map(float, np.clip([self.low, self.high], *limits)))


def estimate(values: Sequence[float], extremes: Extremes = None) -> Estimate:
    """Estimate the mean of one task's values, as `mean_of_tasks` does."""
    return mean_of_tasks([values], [extremes])


def mean_of_tasks(tasks: Sequence[Sequence[float]], extremes: Sequence[Extremes] = ()) -> Estimate:
    """Estimate the mean of the tasks' means, by the widest of up to three intervals.

    Welch's t holds for a few normal values, and the bootstrap follows a skew. Neither foresees a
    failure that no episode has shown. So tasks of all or nothing name their `extremes`, which get
    half an episode's weight each in a Bayesian bootstrap.
    """
    found = stratified(lambda *x, axis: np.mean([y.mean(axis) for y in x], axis=0), tasks)
    if found.low != found.low or not any(extremes):
        return found
    random, draws = np.random.default_rng(0), []
    for values, ends in zip(tasks, extremes, strict=True):
        weights = [1.0] * len(values) + [_UNSEEN] * len(ends or ())
        draws.append(random.dirichlet(weights, _RESAMPLES) @ [*sorted(values), *(ends or ())])
    return found.covering(*np.quantile(np.mean(draws, axis=0), [0.025, 0.975]))


def stratified(statistic: Callable[..., np.ndarray], strata: Sequence[Sequence[float]]) -> Estimate:
    """Estimate `statistic(*strata, axis=-1)`, which is a kind of mean, by resampling each stratum.

    The bootstrap cannot leave the range of the values, and is far too narrow for a few. So its
    interval is widened to as far as Welch's reaches for the mean.
    """
    from scipy import stats  # only now: it takes a second to load

    values = [np.sort(np.asarray(x, float)) for x in strata]
    point, counts = float(statistic(*values, axis=-1)), np.array([len(x) for x in values])
    if counts.min() < 2:
        return Estimate(point, np.nan, np.nan)
    found = stats.bootstrap(
        values, statistic, n_resamples=_RESAMPLES, batch=1000, method="percentile", rng=0
    )
    shares = np.array([x.var(ddof=1) for x in values]) / counts / len(values) ** 2
    if not shares.any():
        return Estimate(point, point, point)
    # Welch's degrees of freedom are too many where one stratum of a few values dominates.
    freedom = shares.sum() ** 2 / (shares**2 / (counts - 1)).sum()
    freedom = max(counts.min() - 1, freedom - (len(values) > 1))
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(shares.sum())
    return Estimate(point, *map(float, found.confidence_interval)).covering(
        point - reach, point + reach
    )


def proportion(share: float, trials: float) -> Estimate:
    """Give a share Jeffreys' interval, for a number of trials that need not be whole."""
    from scipy import stats

    ends = stats.beta.ppf([0.025, 0.975], share * trials + 0.5, (1 - share) * trials + 0.5)
    return Estimate(share, share, share).covering(*ends)

"""Statistics with their 95% intervals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_RESAMPLES = 5000


class Estimate(NamedTuple):
    mean: float
    low: float  # NaN for a single value
    high: float


def estimate(values: Sequence[float]) -> Estimate:
    """The mean's percentile bootstrap, widened to Student's t interval where that reaches further.

    The bootstrap alone cannot leave the range of the values, and is far too narrow for a few.
    """
    from scipy import stats  # only now: it takes a second to load

    mean, low, high = found = stratified(np.mean, [values])
    if len(values) < 2:
        return found
    reach = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
    return Estimate(mean, min(low, mean - reach), max(high, mean + reach))


def stratified(statistic: Callable[..., np.ndarray], strata: Sequence[Sequence[float]]) -> Estimate:
    """`statistic(*strata, axis=-1)`, with the interval of a bootstrap within each stratum."""
    from scipy import stats

    values = [np.sort(np.asarray(x, float)) for x in strata]
    point = float(statistic(*values, axis=-1))
    if min(map(len, values)) < 2:
        return Estimate(point, np.nan, np.nan)
    found = stats.bootstrap(
        values, statistic, n_resamples=_RESAMPLES, batch=100, method="percentile", rng=0
    )
    return Estimate(point, *map(float, found.confidence_interval))

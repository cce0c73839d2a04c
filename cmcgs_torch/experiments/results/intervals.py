"""A mean with its 95% interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_RESAMPLES = 5000


class Estimate(NamedTuple):
    mean: float
    low: float  # NaN for a single value
    high: float


def estimate(values: Sequence[float]) -> Estimate:
    """The percentile bootstrap, widened to Student's t interval where that reaches further.

    The bootstrap alone cannot leave the range of the values, and is far too narrow for a few.
    """
    x = np.sort(np.asarray(values, dtype=float))
    mean, count = float(x.mean()), len(x)
    if count < 2:
        return Estimate(mean, np.nan, np.nan)
    random = np.random.default_rng(0)
    means = [x[random.integers(count, size=(100, count))].mean(1) for _ in range(_RESAMPLES // 100)]
    low, high = np.quantile(means, [0.025, 0.975])
    reach = student_t(count - 1) * x.std(ddof=1) / count**0.5
    return Estimate(mean, float(min(low, mean - reach)), float(max(high, mean + reach)))


def student_t(freedom: int) -> float:
    """The 97.5% quantile. With t = √ν tan θ, the density of θ is proportional to cos^(ν-1) θ."""
    edges = np.linspace(0, np.pi / 2, 20_001)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (freedom - 1))
    return float(freedom**0.5 * np.tan(np.interp(0.95 * mass[-1], mass, edges[1:])))

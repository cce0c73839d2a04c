"""Measure how often 95% intervals hold the true mean, in seeded simulations.

python scripts/intervals.py
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

from cmcgs_torch.experiments.results.intervals import mean_of_tasks

SIZES = ((1, 5), (1, 20), (2, 2), (2, 5), (7, 2), (7, 5))  # tasks, and episodes of each
FAILURES, SUCCESS, SPREAD = 0.15, 950, 15

Ends = tuple[float, float]


def normal(random: np.random.Generator, tasks: int, episodes: int) -> tuple[np.ndarray, float]:
    """Draw returns whose deviation doubles from each task to the next, with their true mean."""
    return 2.0 ** np.arange(tasks)[:, None] * random.normal(size=(tasks, episodes)), 0.0


def cup(random: np.random.Generator, tasks: int, episodes: int) -> tuple[np.ndarray, float]:
    """Draw returns that are mostly a success and otherwise 0, with their true mean."""
    caught = random.random((tasks, episodes)) > FAILURES
    return caught * random.normal(SUCCESS, SPREAD, caught.shape), (1 - FAILURES) * SUCCESS


def bootstrap(method: str) -> Callable[[np.ndarray], Ends]:
    """Make one of SciPy's stratified bootstraps."""

    def mean(*tasks: np.ndarray, axis: int) -> np.ndarray:
        return np.mean([x.mean(axis) for x in tasks], axis=0)

    return lambda x: (
        stats.bootstrap(x, mean, n_resamples=1000, method=method, rng=0).confidence_interval
    )


def welch(returns: np.ndarray) -> Ends:
    """Give Welch's interval, which for one task is Student's."""
    shares = (stats.sem(returns, axis=1) / len(returns)) ** 2
    freedom = (returns.shape[1] - 1) * shares.sum() ** 2 / (shares**2).sum()
    return stats.t.interval(0.95, freedom, returns.mean(), shares.sum() ** 0.5)


def main() -> None:
    """Print a line for each kind of returns and each size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=1000)
    parser.add_argument("--json", type=Path)
    options, rows = parser.parse_args(), []
    for draw, extremes in ((normal, None), (cup, (0.0, 1000.0))):
        methods: dict[str, Callable[[np.ndarray], Ends]] = {
            "percentile bootstrap": bootstrap("percentile"),
            "BCa bootstrap": bootstrap("BCa"),
            "Welch": welch,
            "ours, on an unknown task": lambda x: mean_of_tasks(list(x))[1:],
            "ours": lambda x, ends=extremes: mean_of_tasks(list(x), [ends] * len(x))[1:],  # type: ignore[misc]
        }
        for size in SIZES:
            random = np.random.default_rng(size)
            drawn = [draw(random, *size) for _ in range(options.simulations)]
            row = {"returns": draw.__name__, "tasks": size[0], "episodes": size[1]}
            for name, method in methods.items():
                ends = ((method(returns), truth) for returns, truth in drawn)
                row[name] = float(np.mean([low <= x <= high for (low, high), x in ends]))
            rows.append(row)
            print(row, flush=True)
    if options.json:
        options.json.write_text(
            json.dumps({"simulations": options.simulations, "rows": rows}, indent=2) + "\n"
        )


if __name__ == "__main__":
    main()

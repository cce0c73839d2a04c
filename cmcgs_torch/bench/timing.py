"""Time contenders in turns, so that a slow moment of the machine hits them all."""

from collections.abc import Callable, Mapping
from statistics import median
from typing import Any

from tqdm import tqdm

from cmcgs_torch.machine import now

Contender = Callable[[], object]
Row = dict[str, Any]

_WARM_UP = 2  # rounds, in which a planner checks its kernels and meets its first warm start


def seconds(contender: Contender) -> float:
    start = now()
    contender()
    return now() - start


def interleave(entries: Mapping[str, Contender | None], rounds: int) -> dict[str, list[float]]:
    """Each one's seconds per round, after a warm-up. Every other round runs backwards."""
    contenders = {name: contender for name, contender in entries.items() if contender}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for number in tqdm(range(_WARM_UP + rounds), unit="round", leave=False, disable=None):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            times[name].append(seconds(contenders[name]))
    return {name: values[_WARM_UP:] for name, values in times.items()}


def ratio(times: dict[str, list[float]], name: str, reference: str) -> Row:
    """The median and the range of the ratios within a round."""
    ratios = [a / b for a, b in zip(times[name], times[reference], strict=True)]
    return {
        "name": name,
        "seconds": median(times[name]),
        "over": reference,
        "ratio": median(ratios),
        "range": [min(ratios), max(ratios)],
    }

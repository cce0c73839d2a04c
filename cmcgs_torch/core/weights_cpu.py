"""`weights.py` as a kernel, for float32 on a CPU."""

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import Floats1, Floats2, Ints1, Ints2, helper, kernel
from cmcgs_torch.core.constraints import LEAST_ALLOWED
from cmcgs_torch.core.rollout.stats_cpu import array
from cmcgs_torch.core.weights import OUTLIER


def softmax_weights(returns: Tensor, temperature: float) -> Tensor:
    """Compute `weights.softmax_weights`."""
    values = array(returns).reshape(-1, returns.shape[-1])
    weights = np.zeros_like(values)
    _softmax(values, (-values).argsort(), temperature, weights)
    return torch.from_numpy(weights.reshape(returns.shape))


@helper
def count_weighted(returns: Floats1, slots: Ints1) -> int:
    """Count the `slots`, which are best first, that `constraints.allowed_first` leaves finite."""
    count, least = len(slots), LEAST_ALLOWED
    least = least if returns[slots[0]] > least else -np.inf
    while count > 1 and returns[slots[count - 1]] <= least:
        count -= 1
    return count


@helper
def spread(returns: Floats1, slots: Ints1) -> float:
    """Compute the deviation that `weights.standardised` divides by. `slots` are best first."""
    best, ties = np.float64(returns[slots[0]]), 1
    while ties < len(slots) and returns[slots[ties]] == best:
        ties += 1
    if ties == len(slots):
        return 1.0
    most = OUTLIER * (best - returns[slots[(ties + len(slots) - 1) // 2]])
    count, total, squares = 0, 0.0, 0.0
    for slot in slots:
        gap = best - returns[slot]
        if gap <= most:
            count, total, squares = count + 1, total + gap, squares + gap * gap
    return np.sqrt(squares / count - (total / count) ** 2)


@kernel
def _softmax(returns: Floats2, order: Ints2, temperature: float, weights: Floats2) -> None:
    for b, row in enumerate(returns):
        slots = order[b, : count_weighted(row, order[b])]
        best, unit = np.float64(row[slots[0]]), temperature * spread(row, slots)
        for slot in slots:
            weights[b, slot] = np.exp((row[slot] - best) / unit)
        weights[b] /= weights[b].sum()

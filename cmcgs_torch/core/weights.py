"""Softmax weights of returns, which a few huge costs do not flatten."""

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import allowed_first

OUTLIER = 10  # times the median gap to the best


def softmax_weights(returns: Tensor, temperature: float, on_kernel: bool = False) -> Tensor:
    """Weigh returns along the last axis, at a temperature in their standard deviations."""
    if on_kernel:
        from cmcgs_torch.core import weights_cpu  # which loads Numba

        return weights_cpu.softmax_weights(returns, temperature)
    return (standardised(allowed_first(returns)) / temperature).softmax(-1)


def standardised(returns: Tensor) -> Tensor:
    """Measure the gaps to the best return, in standard deviations of those that are no outliers.

    It works along the last axis, and a return of -inf stays so.
    """
    best = returns.amax(-1, keepdim=True)
    gaps = torch.where(returns > -torch.inf, best - returns, torch.inf)
    ordered = gaps.masked_fill(gaps == 0, torch.inf).sort(-1).values
    middle = ((ordered < torch.inf).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    usual = (gaps <= OUTLIER * ordered.gather(-1, middle)) & (gaps < torch.inf)
    kept = torch.where(usual, gaps, torch.nan)
    spread = (kept - kept.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True).sqrt()
    return -gaps / torch.where(spread > 0, spread, 1)

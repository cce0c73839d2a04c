"""Noise that is correlated in time, as in iCEM (Pinneri et al., 2020)."""

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision


def colour(white: Tensor, exponent: float) -> Tensor:
    """Give standard normal noise [T, ...] a power of 1 / frequency^exponent along T.

    Each step stays standard normal, also for T = 1. Cosines, unlike an FFT, do not tie the last
    step to the first.
    """
    steps = len(white)
    if not exponent or steps < 2:
        return white
    index = torch.arange(steps, dtype=white.dtype, device=white.device)
    waves = torch.cos(torch.pi / steps * (index[:, None] + 0.5) * index)  # [time, half cycles]
    # Slower than one cycle in T steps is all alike.
    mix = waves / waves.norm(dim=0) * (index.clamp(min=2) / 2) ** (-exponent / 2)
    with full_precision(white.device):
        return (mix / mix.norm(dim=1, keepdim=True) @ white.flatten(1)).view_as(white)

"""A linear layer whose product runs in 8-bit integers, on x86 CPUs.

Each row of the input gets a scale of its own on every call. So nothing has to be calibrated,
nothing is clipped, and no row affects another. Weights have 7 bits: without VNNI, two products of
8 × 8 bits overflow the 16 in which they are added. All CPUs then compute the same integers.
"""

from functools import cache

import torch
from torch import Tensor

from planet.dense import TYPICAL_ROWS, Dense, activate_

_WEIGHT_LEVELS, _SMALLEST = 63, 1e-30
MIN_ROWS = 128  # with fewer, float32 is faster


class Int8Dense:
    """Takes and returns float32. An input that is not `signed` must not be negative."""

    def __init__(self, weight: Tensor, bias: Tensor, activation: str, *, signed: bool) -> None:
        self.bias, self.activation, self.signed = bias, activation, signed
        self.exact = Dense(weight, bias, torch.float32, activation)
        self.scale = weight.abs().amax(1).clamp(min=_SMALLEST) / _WEIGHT_LEVELS
        whole = (weight / self.scale[:, None]).round()
        self.levels, zero = (127, 128) if signed else (255, 0)
        self.shift = weight.new_tensor(zero + 0.5)  # the cast rounds down
        self.unshift = -zero * whole.sum(1) * self.scale
        self.zeros = torch.zeros_like(self.scale, dtype=torch.long)
        shape = [TYPICAL_ROWS, weight.shape[1]]
        self.packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), shape)

    def __call__(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or len(x) < MIN_ROWS:
            return self.exact(x)
        largest = (x.abs() if self.signed else x).amax(1, keepdim=True)
        step = largest.clamp_(min=_SMALLEST).div_(self.levels)
        # Through int16, because torch's direct cast to bytes is slower than the two.
        whole = torch.div(x, step).add_(self.shift).to(torch.int16).to(torch.uint8)
        y = torch.ops.onednn.qlinear_pointwise(
            *(whole, 1.0, 0),
            *(self.packed, self.scale, self.zeros, self.unshift),
            *(1.0, 0, torch.float32, "none", [], ""),
        )
        return activate_(y.mul_(step).add_(self.bias), self.activation)


@cache
def available(device: torch.device) -> bool:
    """Whether this CPU and this build of torch have a fast kernel that gives the right answer."""
    if device.type != "cpu" or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    ones = torch.ones(MIN_ROWS, MIN_ROWS, dtype=torch.float32, device=device)
    try:
        found = Int8Dense(ones, ones[0], "none", signed=True)(ones)
    except (AttributeError, RuntimeError):
        return False
    return bool((found - MIN_ROWS - 1).abs().max() < 0.01)

"""A linear layer whose product runs in 8-bit integers, on x86 CPUs.

Each row of the input gets a scale of its own on every call. So nothing is clipped, and no row
affects another. Weights have 7 bits: without VNNI, two products of 8 × 8 bits overflow the 16 in
which they are added.
"""

from functools import cache

import torch
from torch import Tensor

from planet.dense import TYPICAL_ROWS, Dense, activate_

_WEIGHT_LEVELS, _SMALLEST, _DAMPING = 63, 1e-30, 0.01
MIN_ROWS = 128  # with fewer, float32 is faster


class Int8Dense:
    """Takes and returns float32. An input that is not `signed` must not be negative.

    Until `pack` is called it is exact, and notes what its inputs are like.
    """

    def __init__(self, weight: Tensor, bias: Tensor, activation: str, *, signed: bool) -> None:
        self.bias, self.activation, self.signed = bias, activation, signed
        self.exact = Dense(weight, bias, torch.float32, activation)
        self.scale = weight.abs().amax(1).clamp(min=_SMALLEST) / _WEIGHT_LEVELS
        self.levels, self.zero = (127, 128) if signed else (255, 0)
        self.shift = weight.new_tensor(self.zero + 0.5)  # the cast rounds down
        self.zeros = torch.zeros_like(self.scale, dtype=torch.long)
        self.moments = weight.new_zeros(weight.shape[1], weight.shape[1])
        self.packed: Tensor | None = None

    def pack(self) -> None:
        whole = _rounded(self.exact.weight / self.scale[:, None], self.moments)
        self.unshift = -self.zero * whole.sum(1) * self.scale
        shape = [TYPICAL_ROWS, whole.shape[1]]
        self.packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), shape)

    def __call__(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or len(x) < MIN_ROWS:
            return self.exact(x)
        if self.packed is None:
            self.moments.addmm_(x.T, x)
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


def _rounded(weight: Tensor, moments: Tensor) -> Tensor:
    """Round input by input, and let the weights of later, correlated inputs make up for each error.

    This is the method of GPTQ. `moments` sums the outer products of typical inputs.
    """
    moments = torch.where(moments.isfinite().all(), moments, 0).double()
    moments.diagonal().add_(_DAMPING * moments.diagonal().mean() + _SMALLEST)
    factor = torch.linalg.cholesky(torch.linalg.inv(moments), upper=True)
    shares, rows = (factor / factor.diagonal()[:, None]).float(), weight.T.clone().contiguous()
    for i, row in enumerate(rows):
        whole = row.round().clamp_(-_WEIGHT_LEVELS, _WEIGHT_LEVELS)
        rows[i + 1 :].addr_(shares[i, i + 1 :], whole - row)
        row.copy_(whole)
    return rows.T.contiguous()


@cache
def available(device: torch.device) -> bool:
    """Whether this CPU and this build of torch have a fast kernel that gives the right answer."""
    if device.type != "cpu" or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    ones = torch.ones(MIN_ROWS, MIN_ROWS, dtype=torch.float32, device=device)
    try:
        layer = Int8Dense(ones, ones[0], "none", signed=True)
        layer.pack()
        found = layer(ones)
    except (AttributeError, RuntimeError):
        return False
    return bool((found - MIN_ROWS - 1).abs().max() < 0.01)

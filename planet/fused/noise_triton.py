"""`NormalNoise.like`, inside a kernel."""

import triton
import triton.language as tl

from cmcgs_jit import coefficients
from planet import noise

_STEP, _FIRST, _SECOND = (tl.constexpr(x) for x in (noise.STEP, noise.FIRST, noise.SECOND))
_EDGE = tl.constexpr(noise.EDGE)
_CENTRE, _TAILS = tl.constexpr(coefficients.ERFINV_CENTRE), tl.constexpr(coefficients.ERFINV_TAILS)


@triton.jit
def normal(counter: tl.tensor, number: tl.tensor) -> tl.tensor:
    bits = (counter + (number >> 1)) * _STEP
    bits = (bits ^ (bits >> 30)) * _FIRST
    bits = (bits ^ (bits >> 27)) * _SECOND
    bits ^= (bits >> 31) & 0xFFFFFFFF
    x = (bits >> 32 * (number & 1)).to(tl.int32).to(tl.float32) * 2.0**-31
    x = tl.minimum(tl.maximum(x, -_EDGE), _EDGE)
    w = -tl.log((1 - x) * (1 + x))
    root = tl.sqrt(tl.abs(w))
    return (
        2**0.5 * x * tl.where(w < 5, _polynomial(w - 2.5, _CENTRE), _polynomial(root - 3, _TAILS))
    )


@triton.jit
def advance(counters: tl.tuple, value: tl.tensor, programs: tl.tensor) -> None:
    """The last of so many programs to get here sets the counter: by then, all have read it."""
    counter, arrived = counters
    tl.debug_barrier()
    if tl.atomic_add(arrived, 1) == programs - 1:
        tl.store(counter, value)
        tl.store(arrived, 0)


@triton.jit
def _polynomial(x: tl.tensor, FACTORS: tl.constexpr) -> tl.tensor:
    total = tl.zeros(x.shape, tl.float32)
    for power in tl.static_range(9):
        total = total * x + FACTORS[power]
    return total

"""Functions of float vectors, good to a few roundings of float32."""

import math

from cmcgs_jit.coefficients import ERFINV_CENTRE, ERFINV_TAILS
from cmcgs_jit.compiler import inline
from cmcgs_jit.target import LANES
from cmcgs_jit.vectors import (
    Vector,
    first_lane,
    reinterpret,
    splat,
    sqrt,
    swapped,
    to_floats,
    where,
)

ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in a float's lowest bits
_LN2, _LN2_HIGH = math.log(2), 355 / 512  # few bits, so that its multiples are exact
_HALF_ROOT_TWO, _ONE = 0x3F3504F3, 0x3F800000  # as the bits of floats

# Coefficients from the highest power down.
_EXP = tuple(1 / math.factorial(n) for n in range(6, -1, -1))
_ATANH = tuple(1 / n for n in range(9, 0, -2))


@inline
def padded(size: int) -> int:
    """Rounded up to whole vectors."""
    return -(-size // LANES) * LANES


@inline
def at_least(x: Vector, low: Vector) -> Vector:
    """A NaN in `x` stays, and one in `low` is ignored."""
    return where(x < low, low, x)


@inline
def at_most(x: Vector, high: Vector) -> Vector:
    return where(high < x, high, x)


@inline
def lowest(x: Vector) -> float:
    """Of all lanes, none of which is NaN."""
    x = at_most(x, swapped(x, 16))
    x = at_most(x, swapped(x, 8))
    x = at_most(x, swapped(x, 4))
    x = at_most(x, swapped(x, 2))
    return first_lane(at_most(x, swapped(x, 1)))


@inline
def _polynomial(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    y = splat(coefficients[0])
    for coefficient in coefficients[1:]:
        y = y * x + coefficient
    return y


@inline
def exp(x: Vector) -> Vector:
    """Of x held within ±60, so that no product with the result is a slow denormal."""
    x = at_most(at_least(x, splat(-60.0)), splat(60.0))
    shifted = x * (1 / _LN2) + ROUNDER
    power = shifted - ROUNDER
    rest = x - power * _LN2_HIGH - power * (_LN2 - _LN2_HIGH)
    return _polynomial(rest, _EXP) * reinterpret((reinterpret(shifted) << 23) + _ONE)


@inline
def log(x: Vector) -> Vector:
    """Of positive, finite x."""
    power = (reinterpret(x) - _HALF_ROOT_TWO) >> 23
    rest = reinterpret(reinterpret(x) - (power << 23))
    ratio = (rest - 1) / (rest + 1)
    return 2 * ratio * _polynomial(ratio * ratio, _ATANH) + to_floats(power) * _LN2


@inline
def sigmoid(x: Vector) -> Vector:
    return 1 / (1 + exp(0 - x))


@inline
def softplus(x: Vector) -> Vector:
    return at_least(x, splat(0.0)) + log(1 + exp(at_most(x, 0 - x)))


@inline
def erfinv(x: Vector) -> Vector:
    w = 0 - log((1 - x) * (1 + x))
    centre = _polynomial(w - 2.5, ERFINV_CENTRE)
    return x * where(w < 5, centre, _polynomial(sqrt(w) - 3, ERFINV_TAILS))

"""Compare the result of fast code with that of the torch code which specifies it."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.runtime.undo import Undo
from cmcgs_torch.core.states import State, describe, leaves, map_state, signature

Function = Callable[..., Any]


class Tolerance(NamedTuple):
    """How far two results may be apart."""

    error: float  # of a value, as a share of the root mean square of its tensor
    outliers: float  # the share of a tensor that may differ by more


EXACT = Tolerance(1e-3, 0)
BORDERS = Tolerance(1e-3, 0.005)  # where rounding may tip a choice
ROUNDED = Tolerance(0.05, 0.02)  # where one of the two has less than float32's precision
_NOISE = 1e-6  # always allowed, since a tensor of sums that cancel has no size to go by


class Disagreement(RuntimeError):
    """Fast code has not returned what the torch code does."""


class Pair(NamedTuple):
    """Fast code and its reference in torch, which take the same arguments."""

    name: str
    fast: Function
    reference: Function
    tolerance: Tolerance = EXACT
    # Where rounding can tip a choice, `retrace(result, *arguments)` replaces the reference in a
    # check, and follows the choices that the fast code made.
    retrace: Function | None = None


def check(pair: Pair, arguments: Any, watch: bool) -> float:
    """Run both on the same random numbers, leave no trace, and return the `relative_error`.

    `watch` says whether to watch what the fast code overwrites, which compiled code does not allow.
    """
    undo = Undo()

    def run(function: Function, *inputs: Any, watch: bool = True) -> State:
        try:
            with undo.watching() if watch else nullcontext():
                result = function(*inputs)
            return map_state(torch.clone, result)
        finally:
            undo.undo()

    expected = run(pair.reference, *arguments)
    rounded = (undo.rounded and not watch) or _allows_tf32()
    result = run(pair.fast, *arguments, watch=watch)
    if pair.retrace:
        expected = run(pair.retrace, result, *arguments)
    require_agreement(result, expected, ROUNDED if rounded else pair.tolerance)
    return relative_error(result, expected)


def check_on_cpu(pair: Pair, arguments: Any) -> None:
    """Check a CPU kernel, which draws no random numbers, on a copy of its arguments.

    These kernels sum in float64. So where torch differs in float32, it gets a try in float64.
    """
    result = pair.fast(*map_state(torch.clone, arguments))

    def compare(dtype: torch.dtype) -> None:
        inputs = _floats_as(dtype, arguments)
        expected = pair.retrace(result, *inputs) if pair.retrace else pair.reference(*inputs)
        require_agreement(result, _floats_as(torch.float32, expected), pair.tolerance)

    try:
        compare(torch.float32)
    except Disagreement:
        compare(torch.float64)


def require_agreement(result: State, expected: State, tolerance: Tolerance) -> None:
    """Raise `Disagreement` unless two results have the same structure and close values."""
    if signature(result) != signature(expected):
        raise Disagreement(f"it returned {describe(result)}, and plain torch {describe(expected)}")
    for a, b in zip(leaves(result), leaves(expected), strict=True):
        wrong = 0 if torch.equal(a, b) else int(_differs(a, b, tolerance.error).sum())
        if wrong > tolerance.outliers * b.numel():
            raise Disagreement(
                f"its result differs from plain torch's, in {wrong:,} values of {describe(b)}"
            )


def relative_error(result: State, expected: State) -> float:
    """Divide the difference's norm by that of `expected`, in the tensor where that gives most."""
    pairs = zip(leaves(result), leaves(expected), strict=True)
    finite = (
        [x.nan_to_num(0, 0, 0) for x in pair] for pair in pairs if pair[1].is_floating_point()
    )
    return max((float((a - b).norm() / b.norm()) for a, b in finite if b.any()), default=0.0)


def _differs(a: Tensor, b: Tensor, error: float) -> Tensor:
    if not b.is_floating_point():
        return a != b
    size = b.where(b.isfinite(), torch.nan).float().square().nanmean().sqrt().nan_to_num()
    return ~torch.isclose(a, b, rtol=error, atol=max(error * float(size), _NOISE), equal_nan=True)


def _floats_as(dtype: torch.dtype, tensors: State) -> State:
    return map_state(lambda x: x.to(dtype) if x.is_floating_point() else x, tensors)


def _allows_tf32() -> bool:
    """Tell whether the program lets torch round its products. From 2.9 on, one name may raise."""
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )

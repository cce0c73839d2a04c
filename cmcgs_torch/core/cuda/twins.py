"""Hold fast code to its plain twin on first use, and fall back on the twin if it fails.

The fast code is a GPU's kernel or a compiled region. Each cause of a failure is said once.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.cuda.contest import Verdict
from cmcgs_torch.core.cuda.undo import Undo, unwatched
from cmcgs_torch.core.states import State, describe, leaves, map_state, signature

Function = Callable[..., Any]


class Tolerance(NamedTuple):
    error: float  # of a value, as a share of the root mean square of its tensor
    outliers: float  # the share of a tensor that may differ by more


EXACT = Tolerance(1e-3, 0)
BORDERS = Tolerance(1e-3, 0.005)  # where rounding may tip a choice
ROUNDED = Tolerance(0.05, 0.02)  # where one of the two has less than float32's precision


class Disagreement(RuntimeError):
    """Fast code has not returned what its twin does."""


class Pair(NamedTuple):
    """Two functions with the same arguments and the same result."""

    name: str
    fast: Function
    twin: Function
    tolerance: Tolerance = EXACT
    # Where small differences grow, `retrace(result, *arguments)` follows the fast code's choices.
    retrace: Function | None = None


class Twins:
    """Checks the calls 1, 2, 4, 8, ... with each set of shapes, in the decision that brings them.

    The first call alone would be a poor check, because a search begins with an empty graph.
    """

    def __init__(self) -> None:
        self.seconds = 0.0  # spent on compiling, checking and capturing
        self.checks = Counter[str]()  # that were passed
        self.errors: dict[str, float] = {}  # the largest in those, as `relative_error` gives it
        self.thorough = False  # whether to check every call
        self.refused: dict[str, str] = {}  # with the cause
        # The verdicts of `trial.choose`: by device and sizes, and those of the latest decision.
        self.verdicts: dict[Any, dict[str, Verdict]] = {}
        self.latest: dict[str, Verdict] = {}
        self.said: set[str] = set()  # its warnings
        self.uncompiled = False  # regions run as they are, so that a dispatch mode can watch
        self.recording = False  # nothing runs, so nothing can be checked
        self._calls = Counter[Any]()
        self._trusted: set[Any] = set()
        self._constants: dict[Any, Any] = {}

    def kernel(self, pair: Pair, *arguments: Any) -> Any:
        """Call the kernel, which may overwrite its arguments, or else its twin."""
        failure = f"could not use the kernel for the {pair.name}, so it runs in torch"
        return self._call(pair, arguments, failure, watch=True)

    def compiled(self, pair: Pair, *arguments: Any) -> Any:
        """Call the compiled function, or else the plain one."""
        failure = f"could not compile the {pair.name}, so it runs uncompiled"
        return self._call(pair, arguments, failure, watch=False)

    def constant(self, make: Function, *arguments: Any) -> Any:
        """`make(*arguments)`, once for these shapes: a fixed input then costs no launch."""
        key = (getattr(make, "func", make), signature(arguments))
        if key not in self._constants:
            self._constants[key] = make(*arguments)
        return self._constants[key]

    def end_decision(self) -> None:
        self._trusted.update(self._calls)
        self._calls.clear()

    def refuse(self, name: str, failure: str, error: BaseException) -> None:
        if (cause := cause_of(error)) not in self.refused.values():
            warnings.warn(f"{failure}: {cause}", RuntimeWarning, stacklevel=2)
        self.refused[name] = cause

    @contextmanager
    def timed(self) -> Iterator[None]:
        before, began = self.seconds, time.perf_counter()
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - began  # inner ones count once

    @contextmanager
    def having(self, flag: str) -> Iterator[None]:
        """With `uncompiled` or `recording` set."""
        before = getattr(self, flag)
        setattr(self, flag, True)
        try:
            yield
        finally:
            setattr(self, flag, before)

    def _call(self, pair: Pair, arguments: Any, failure: str, watch: bool) -> Any:
        if pair.name in self.refused:
            return pair.twin(*arguments)
        try:
            if self._is_due((pair.name, signature(arguments), modes())):
                with self.timed(), unwatched(), self.having("uncompiled"):
                    found = check(pair, arguments, watch)
                self.checks[pair.name] += 1
                self.errors[pair.name] = max(found, self.errors.get(pair.name, 0))
            return pair.fast(*arguments)
        except Exception as error:  # from a missing compiler to a wrong result
            result = pair.twin(*arguments)  # a fault of the model's own is raised here
            self.refuse(pair.name, failure, error)
            return result

    def _is_due(self, key: Any) -> bool:
        if self.recording or key in self._trusted:
            return False
        self._calls[key] += 1
        return self.thorough or self._calls[key].bit_count() == 1


def cause_of(error: BaseException) -> str:
    """In a line. Triton's compiler begins with a place in the source, and chains its errors."""
    error = getattr(error, "inner_exception", error)  # of a backend of torch's compiler
    while hasattr(error, "error_message") and error.__cause__:
        error = error.__cause__
    text = str(getattr(error, "error_message", None) or error)
    return text.strip().partition("\n")[0] or type(error).__name__


def modes() -> tuple[Any, ...]:
    """The caller's settings that a compiled function or a graph depends on."""
    casts = [torch.is_autocast_enabled(x) and torch.get_autocast_dtype(x) for x in ("cpu", "cuda")]
    return torch.is_inference_mode_enabled(), torch.get_default_dtype(), *casts


def check(pair: Pair, arguments: Any, watch: bool) -> float:
    """Run both on the same random numbers, leave no trace, and return the `relative_error`.

    Compiled code cannot be watched.
    """
    undo = Undo()

    def trial(function: Function, *given: Any, watch: bool = True) -> State:
        try:
            with undo.watching() if watch else nullcontext():
                result = function(*given)
            return map_state(torch.clone, result)
        finally:
            undo.undo()

    expected = trial(pair.twin, *arguments)
    rounded = (undo.rounded and not watch) or _allows_tf32()
    tolerance = ROUNDED if rounded else pair.tolerance
    found = trial(pair.fast, *arguments, watch=watch)
    if pair.retrace:
        expected = trial(pair.retrace, found, *arguments)
    require_agreement(found, expected, tolerance)
    return relative_error(found, expected)


def relative_error(found: State, expected: State) -> float:
    """The largest, over the floating tensors, of the difference's norm over `expected`'s."""
    pairs = zip(leaves(found), leaves(expected), strict=True)
    finite = (
        (a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)) for a, b in pairs if b.is_floating_point()
    )
    return max((float((a - b).norm() / b.norm()) for a, b in finite if b.any()), default=0.0)


def _allows_tf32() -> bool:
    """Whether the program lets torch round its products. From 2.9 on, the old name may raise."""
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


def require_agreement(found: State, expected: State, tolerance: Tolerance) -> None:
    if signature(found) != signature(expected):
        raise Disagreement(f"it returned {describe(found)}, and plain torch {describe(expected)}")
    for a, b in zip(leaves(found), leaves(expected), strict=True):
        if (wrong := int(_differs(a, b, tolerance.error).sum())) > tolerance.outliers * b.numel():
            raise Disagreement(
                f"its result differs from plain torch's, in {wrong:,} values of {describe(b)}"
            )


def _differs(a: Tensor, b: Tensor, error: float) -> Tensor:
    if not b.is_floating_point():
        return a != b
    size = b.where(b.isfinite(), torch.nan).float().square().nanmean().sqrt().nan_to_num()
    return ~torch.isclose(a, b, rtol=error, atol=error * float(size), equal_nan=True)

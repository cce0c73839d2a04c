"""Hold kernels and compiled code to plain torch on first use, and fall back on torch if they fail.

This is also how an edit of the torch code takes effect: its kernel no longer agrees with it.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from cmcgs_torch.core.runtime.agreement import Disagreement, Pair, check, check_on_cpu
from cmcgs_torch.core.runtime.contest import Verdict
from cmcgs_torch.core.runtime.undo import unwatched
from cmcgs_torch.core.states import signature

_CPU_DECISIONS = 2  # in which a CPU kernel is checked. The second has a warm start


class KernelChecker:
    """Checks the calls 1, 2, 4, 8 and so on, since a search's first call has an empty graph.

    A CPU kernel is checked in the first two decisions that call it. A GPU's kernel or a compiled
    region is checked in each decision that brings it new shapes.

    Attributes:
        seconds: Spent on compiling, checking and capturing.
        checks: How many each kernel has passed.
        errors: The largest `relative_error` of each on a GPU.
        refused: Why each kernel that has failed is no longer used.
        chosen: What was chosen to run each phase of the last decision.
        verdicts: Those of `trial.choose`, by device and sizes.
        thorough: Whether to check every call.
        uncompiled: Whether regions run as they are, so that a dispatch mode can watch them.
        recording: Whether a graph is being captured. Nothing runs then, so nothing is checked.
    """

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds, self.checks = seconds, Counter[str]()
        self.errors: dict[str, float] = {}
        self.refused: dict[str, str] = {}
        self.chosen: dict[str, str] = {}
        self.verdicts: dict[Any, dict[str, Verdict]] = {}
        self.thorough = self.uncompiled = self.recording = False
        self._calls, self._decisions = Counter[Any](), Counter[Any]()
        self._constants: dict[Any, Any] = {}
        self._said: set[str] = set()

    def report(self) -> dict[str, str]:
        """Say what runs each phase: as it was chosen, unless that has failed since."""
        refused = {name: f"torch: {cause}" for name, cause in self.refused.items()}
        return {name: refused.get(name, choice) for name, choice in self.chosen.items()}

    def trusts(self, name: str) -> bool:
        """Tell whether a CPU kernel has passed all its checks."""
        checked = self._decisions[name] >= _CPU_DECISIONS and not self.thorough
        return checked and name not in self.refused

    def allows(self, pair: Pair, *arguments: Any) -> bool:
        """Tell whether a CPU kernel may run on these arguments, after a check if one is due."""
        if pair.name not in self.refused and self._is_due(pair.name, _CPU_DECISIONS):
            try:
                with self.timed():
                    check_on_cpu(pair, arguments)
                self.checks[pair.name] += 1
            except Disagreement as error:
                self.refuse(pair.name, _kernel_failure(pair), error)
        return pair.name not in self.refused

    def kernel(self, pair: Pair, *arguments: Any) -> Any:
        """Call a GPU's kernel, which may overwrite its arguments, or else the torch code."""
        return self._call(pair, arguments, _kernel_failure(pair), watch=True)

    def compiled(self, pair: Pair, *arguments: Any) -> Any:
        """Call a compiled function, or else the plain one."""
        failure = f"could not compile the {pair.name}, so it runs uncompiled"
        return self._call(pair, arguments, failure, watch=False)

    def constant(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """Call `make(*arguments)` once for these shapes, so that a fixed input costs no launch."""
        key = (getattr(make, "func", make), signature(arguments))
        if key not in self._constants:
            self._constants[key] = make(*arguments)
        return self._constants[key]

    def end_decision(self) -> None:
        """Count a decision for all that it has called."""
        self._decisions.update(self._calls.keys())
        self._calls.clear()

    def refuse(self, name: str, failure: str, error: BaseException) -> None:
        """Give up on a kernel, a region or a graph, with a warning if the cause is new."""
        self.refused[name] = cause = cause_of(error)
        self.warn_once(f"{failure}: {cause}", cause)

    def warn_once(self, message: str, cause: str) -> None:
        """Warn, unless this cause has been named already."""
        if cause not in self._said:
            self._said.add(cause)
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count a block as compiling, so that neither a deadline nor a comparison sees it."""
        before, began = self.seconds, time.perf_counter()
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - began  # inner blocks count once

    @contextmanager
    def having(self, flag: str) -> Iterator[None]:
        """Set `uncompiled` or `recording` for a block."""
        before = getattr(self, flag)
        setattr(self, flag, True)
        try:
            yield
        finally:
            setattr(self, flag, before)

    def _call(self, pair: Pair, arguments: Any, failure: str, watch: bool) -> Any:
        if pair.name in self.refused:
            return pair.reference(*arguments)
        try:
            if self._is_due((pair.name, signature(arguments), torch_modes()), decisions=1):
                with self.timed(), unwatched(), self.having("uncompiled"):
                    difference = check(pair, arguments, watch)
                self.checks[pair.name] += 1
                self.errors[pair.name] = max(difference, self.errors.get(pair.name, 0))
            return pair.fast(*arguments)
        except Exception as error:  # from a missing compiler to a wrong result
            result = pair.reference(*arguments)  # a fault of the model's own is raised here
            self.refuse(pair.name, failure, error)
            return result

    def _is_due(self, key: Any, decisions: int) -> bool:
        if self.recording or self._decisions[key] >= decisions:
            return self.thorough and not self.recording
        self._calls[key] += 1
        return self.thorough or self._calls[key].bit_count() == 1


def cause_of(error: BaseException) -> str:
    """Put an error into one line. Triton's compiler chains its errors, and the last says most."""
    error = getattr(error, "inner_exception", error)  # of a backend of torch's compiler
    while hasattr(error, "error_message") and error.__cause__:
        error = error.__cause__
    text = str(getattr(error, "error_message", None) or error)
    return text.strip().partition("\n")[0] or type(error).__name__


def torch_modes() -> tuple[Any, ...]:
    """List the caller's settings that a compiled function or a CUDA graph depends on."""
    casts = [torch.is_autocast_enabled(x) and torch.get_autocast_dtype(x) for x in ("cpu", "cuda")]
    return torch.is_inference_mode_enabled(), torch.get_default_dtype(), *casts


def _kernel_failure(pair: Pair) -> str:
    return f"could not use the kernel for the {pair.name}, so it runs in torch"

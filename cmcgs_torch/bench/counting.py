"""Count what a GPU pays for: calls from the host, reads that make it wait, and kernels."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from cmcgs_torch.core.runtime.capture_check import copies_to_host, in_parts, reads_back
from cmcgs_torch.core.runtime.undo import Calls
from cmcgs_torch.core.states import map_state

_NO_KERNEL = ("empty", "new_empty", "_unsafe_view")


class Counter(ExitStack):
    """`with Counter() as counter:` counts `calls`, `reads` and `kernels`. A view is none of them.

    While there is a `tape`, calls go there, each with its kernels and a way to repeat it.
    """

    calls = reads = kernels = 0
    tape: list[tuple[int, Callable[[], object]]] | None = None
    _paused = False

    def __enter__(self) -> "Counter":
        counter = self

        class Operators(TorchDispatchMode):
            def __torch_dispatch__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                call = partial(func, *args, **(kwargs or {}))
                if func.is_view or counter._paused:
                    return call()
                if (result := in_parts(self, func, args, kwargs or {})) is not NotImplemented:
                    return result
                counter.reads += reads_back(func, args)
                return counter.run(not func.overloadpacket.__name__.startswith(_NO_KERNEL), call)

        def called(function: Any, _: Any) -> None:
            self.reads += copies_to_host(function) and not self._paused

        self.enter_context(Operators())
        self.enter_context(Calls(called))
        return self

    def run(self, kernels: int, call: Callable[[], Any], calls: int = 1) -> Any:
        """Count it as so many kernels, whatever operators it takes here."""
        with self.paused():
            result = call()
        if self.tape is None:
            self.calls, self.kernels = self.calls + max(calls, kernels), self.kernels + kernels
        else:
            self.tape.append((kernels, lambda: map_state(_refill, result, call())))
        return result

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before


def _refill(old: torch.Tensor, new: torch.Tensor) -> None:
    if old.data_ptr() != new.data_ptr():
        old.copy_(new)

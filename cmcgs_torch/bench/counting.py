"""Count what a GPU pays for: operator calls, and reads that make the host wait for it."""

from contextlib import ExitStack
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS = {
    "item",
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "is_nonzero",
}


class Counter(ExitStack):
    """`with Counter() as counter:` counts `calls` that are no mere views, and `reads`."""

    calls = reads = 0

    def __enter__(self) -> "Counter":
        counter = self

        class Operators(TorchDispatchMode):
            def __torch_dispatch__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                name = func.overloadpacket.__name__
                masked = name.startswith("index") and isinstance(args[1], list | tuple)
                masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
                counter.calls += not func.is_view
                counter.reads += name in _READS or masked
                return func(*args, **(kwargs or {}))

        class Copies(TorchFunctionMode):  # on a CPU, these reach no operator
            def __torch_function__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                counter.reads += func.__name__ in ("tolist", "numpy", "cpu", "__array__")
                return func(*args, **(kwargs or {}))

        self.enter_context(Operators())
        self.enter_context(Copies())
        return self

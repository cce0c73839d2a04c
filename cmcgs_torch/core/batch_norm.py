"""Keep batch normalisation on its running statistics while a planner searches.

In training mode it would subtract the mean of a root's trajectories, which is that root's state,
and rewrite its statistics from imagined states. Dropout is left as it is: it may be meant.
"""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import getclosurevars
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

_REACH = 2000  # objects that are looked at, nearest first


def find_layers(functions: Iterable[Any]) -> list[nn.Module]:
    """Find the batch norms that functions reach by closures, globals, attributes and containers."""
    seen: dict[int, Any] = {}
    queue, layers = deque(functions), dict[int, nn.Module]()
    while queue and len(seen) < _REACH:
        if id(part := queue.popleft()) not in seen:
            seen[id(part)] = part
            if isinstance(part, nn.Module):
                layers |= {id(x): x for x in part.modules() if hasattr(x, "running_mean")}
            queue.extend(islice(_parts(part), _REACH // 10))
    return list(layers.values())


@contextmanager
def in_eval_mode(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Take the layers out of training mode for a block, with a warning if any was in it."""
    if training := [layer for layer in layers if layer.training]:
        warnings.warn(
            f"the model or a head has a {type(training[0]).__name__} in training mode, which is "
            "switched off for each decision. Call .eval() on it before planning",
            stacklevel=1,
        )
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def _parts(whole: Any) -> Iterable[Any]:
    if isinstance(whole, Tensor | ModuleType | type):
        return ()
    if isinstance(whole, FunctionType):
        try:
            outer = getclosurevars(whole)
        except ValueError:  # one of its variables has no value yet
            return ()
        return (*outer.nonlocals.values(), *outer.globals.values(), *(whole.__defaults__ or ()))
    if isinstance(whole, MethodType):
        return whole.__self__, whole.__func__
    if isinstance(whole, partial):
        return whole.func, *whole.args, *whole.keywords.values()
    if isinstance(whole, list | tuple):
        return whole
    return (whole if isinstance(whole, dict) else getattr(whole, "__dict__", {})).values()

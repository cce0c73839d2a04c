"""Find the networks that a planner's functions reach, and prepare them for a decision.

Batch normalisation is kept on its running statistics. In training mode it would subtract the mean
of a root's trajectories, which is that root's state, and rewrite its statistics from imagined
states. Dropout is left as it is: it may be meant.

A model that keeps a copy of its weights has a method `refresh_weights`, which is called first.
"""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from inspect import getclosurevars
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

from cmcgs_torch.core.containers import own_attributes

_REACH = 2000  # objects that are looked at, nearest first


class Networks(NamedTuple):
    """What needs care, among all that some functions reach."""

    batch_norms: list[nn.Module]
    with_copies: list[Any]

    @classmethod
    def of(cls, functions: Iterable[Any]) -> "Networks":
        """Search their closures, globals, attributes and containers."""
        seen: dict[int, Any] = {}
        queue, layers = deque(functions), dict[int, nn.Module]()
        while queue and len(seen) < _REACH:
            if id(part := queue.popleft()) not in seen:
                seen[id(part)] = part
                if isinstance(part, nn.Module):
                    layers |= {id(x): x for x in part.modules() if hasattr(x, "running_mean")}
                queue.extend(islice(_parts(part), _REACH // 10))
        copies = [x for x in seen.values() if hasattr(type(x), "refresh_weights")]
        return cls(list(layers.values()), copies)

    def ready(self) -> AbstractContextManager[None]:
        """Refresh the copies, and put the batch norms in evaluation mode for a block."""
        for model in self.with_copies:
            model.refresh_weights()
        return _in_eval_mode(self.batch_norms)


@contextmanager
def _in_eval_mode(layers: Sequence[nn.Module]) -> Iterator[None]:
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
    return (whole if isinstance(whole, dict) else own_attributes(whole)).values()

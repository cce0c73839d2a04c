"""Give a goal, or anything else that belongs to a root, to the functions that ask for it."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from torch import Tensor, nn

from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.states import State, describe, leaves


def takes_context(function: Callable[..., Any]) -> bool:
    """Tell whether a function accepts the keyword `context`. A wrapper may say so itself."""
    if isinstance(said := getattr(function, "takes_context", None), bool):
        return said
    called = function.forward if isinstance(function, nn.Module) else function
    try:
        inspect.signature(called).bind_partial(context=None)
    except (TypeError, ValueError):
        return False
    return True


def with_context(function: Any, context: State | None) -> Any:
    """Bind any context to a function that takes one."""
    if function is None or context is None or not takes_context(function):
        return function
    return partial(function, context=context)


def validate_context(context: State, roots: Roots, functions: Iterable[Any]) -> None:
    """Check that a context has a row for each root, and that some function will see it."""
    tensors = leaves(context)
    if not tensors or not all(
        isinstance(x, Tensor) and x.shape[:1] == (roots.size,) for x in tensors
    ):
        raise ValueError(
            f"context is {describe(context)}; expected tensors whose first axis has the "
            f"{roots.size} root(s), alone or in containers. For one root, pass context[None]"
        )
    if others := {str(x.device) for x in tensors if x.device != roots.device}:
        raise ValueError(f"context lies on {others.pop()}; move it to the state's {roots.device}")
    if not any(map(takes_context, filter(None, functions))):
        raise ValueError(
            "neither the model, a head nor the constraint takes the context; give one of them a "
            "keyword argument of that name"
        )

"""A state is a tensor, or any nesting of ordinary containers of tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.containers import is_constant, parts_of, rebuilt

State = Any
Model = Callable[[State, Tensor], tuple[Any, ...]]
Head = Callable[[State], Any]
Features = Callable[[State], Tensor]


def attribute_of(model: Model, name: str) -> Any:
    """Look a name up on a model, or on the object whose method it is. None if it has none."""
    return getattr(getattr(model, "__self__", model), name, None)


def map_state(function: Callable[..., Any], state: State, *others: State) -> State:
    """Apply `function` to each tensor, or to corresponding tensors of several states."""
    if isinstance(state, Tensor):
        return function(state, *others)
    if not others and isinstance(state, tuple) and hasattr(state, "_fields"):  # the usual state
        return type(state)(*[map_state(function, part) for part in state])
    if state is None or isinstance(state, (str, float)) or (parts := parts_of(state)) is None:
        return state
    theirs: list[Any] = [parts_of(other) for other in others]
    mapped = {key: map_state(function, x, *(o[key] for o in theirs)) for key, x in parts.items()}
    return rebuilt(state, mapped)


def where_rows(mask: Tensor, this: State, other: State) -> State:
    """Take the rows of `this` where a mask of their first axes is true, and else `other`'s."""

    def chosen(x: Tensor, y: Tensor) -> Tensor:
        return x.where(mask.view(*mask.shape, *[1] * (x.ndim - mask.ndim)), y)

    return map_state(chosen, this, other)


def leaves(state: State) -> list[Any]:
    """List a state's tensors, and whatever else in it is neither a container nor a constant."""
    if isinstance(state, Tensor):
        return [state]
    if state is None or isinstance(state, str):  # the usual constants, without the slower checks
        return []
    if not isinstance(state, (tuple, list)):
        if (parts := parts_of(state)) is None:
            return [] if is_constant(state) else [state]
        state = [parts[key] for key in sorted(parts, key=str)]  # a model may reorder the keys
    return [leaf for part in state for leaf in leaves(part)]


def describe(state: State) -> str:
    """Write out a state's structure and shapes, for error messages."""
    if isinstance(state, Tensor):
        return str(list(state.shape))
    if (parts := parts_of(state)) is None:
        return repr(state) if is_constant(state) else str(type(state))
    if isinstance(state, (tuple, list)):
        return f"({', '.join(map(describe, state))})"
    return "{" + ", ".join(f"{key!r}: {describe(part)}" for key, part in parts.items()) + "}"


def signature(state: State) -> tuple[Any, ...]:
    """Make a key that is equal for all states which the same compiled code serves."""
    return describe(state), *((leaf.dtype, leaf.device) for leaf in leaves(state))


def validate_state(state: State) -> list[Tensor]:
    """Check that all tensors share a batch size and a device, and return them."""
    tensors = leaves(state)
    batched = tensors and all(isinstance(leaf, Tensor) and leaf.ndim for leaf in tensors)
    if not batched or len({leaf.shape[0] for leaf in tensors}) > 1 or not tensors[0].shape[0]:
        raise ValueError(
            f"the state is {describe(state)}; expected torch tensors that share a first axis "
            "of B ≥ 1 roots, alone or in tuples, dicts, dataclasses or TensorDicts. For one "
            "root, pass state[None]"
        )
    if len(devices := {str(leaf.device) for leaf in tensors}) > 1:
        raise ValueError(
            f"the state lies on {' and '.join(sorted(devices))}; move it to one device"
        )
    return tensors


def action_dtypes(tensors: list[Tensor]) -> list[torch.dtype]:
    """List the dtypes that the model may want its actions in, the likeliest first."""
    dtypes = dict.fromkeys(leaf.dtype for leaf in tensors if leaf.is_floating_point())
    return sorted(dtypes, key=lambda dtype: dtype != torch.float32) or [torch.float32]


def from_host(values: Any, like: Tensor) -> Tensor:
    """Copy numbers to the dtype and the device of `like`, which may have no float64."""
    array = np.array(values, np.float64 if like.dtype == torch.float64 else np.float32)
    return torch.from_numpy(array).to(like)


def flatten(state: State) -> Tensor:
    """Put all floating tensors side by side as [N, F], or all tensors if none is floating."""
    tensors = leaves(state)
    chosen = [leaf for leaf in tensors if leaf.is_floating_point()] or tensors
    parts = [leaf if leaf.ndim == 2 else leaf.reshape(leaf.shape[0], -1) for leaf in chosen]
    return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]


def checked_features(features: Features, state: State, rows: int) -> Tensor:
    """Call `features`, and check that it returns [rows, F]."""
    x = features(state)
    if not isinstance(x, Tensor) or x.ndim != 2 or x.shape[0] != rows or not x.shape[1]:
        raise ValueError(f"features returned shape {describe(x)}; expected a tensor [{rows}, F]")
    return x

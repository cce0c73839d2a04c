"""A state is a tensor, or any nesting of tuples, named tuples, lists and dicts of tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

State = Any
Features = Callable[[State], Tensor]


def map_state(function: Callable[..., Any], state: State, *others: State) -> State:
    """Apply `function` to each tensor, or to corresponding tensors of several states."""
    if isinstance(state, dict):
        return {k: map_state(function, v, *(o[k] for o in others)) for k, v in state.items()}
    if isinstance(state, tuple | list):
        parts = [map_state(function, *group) for group in zip(state, *others, strict=True)]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    return None if state is None else function(state, *others)


def leaves(state: State) -> list[Any]:
    if isinstance(state, dict):
        state = [state[key] for key in sorted(state, key=str)]  # a model may reorder the keys
    if isinstance(state, tuple | list):
        return [leaf for part in state for leaf in leaves(part)]
    return [] if state is None else [state]


def describe(state: State) -> str:
    """Its structure and shapes, for error messages."""
    return str(map_state(lambda x: list(x.shape) if isinstance(x, Tensor) else type(x), state))


def check_roots(state: State) -> Tensor:
    """The tensor whose device, dtype and batch size the planner follows."""
    found = leaves(state)
    batched = found and all(isinstance(leaf, Tensor) and leaf.ndim for leaf in found)
    if not batched or len({len(leaf) for leaf in found}) > 1 or not len(found[0]):
        raise ValueError(
            f"the state is {describe(state)}; expected torch tensors that share a first axis "
            "of B ≥ 1 roots. For one root, pass state[None]"
        )
    if len(devices := {str(leaf.device) for leaf in found}) > 1:
        raise ValueError(
            f"the state lies on {' and '.join(sorted(devices))}; move it to one device"
        )
    return next((leaf for leaf in found if leaf.is_floating_point()), found[0])


def flatten(state: State) -> Tensor:
    """[N, F]: all floating leaves side by side, or all leaves if none is floating."""
    found = leaves(state)
    chosen = [leaf for leaf in found if leaf.is_floating_point()] or found
    return torch.cat([leaf.reshape(leaf.shape[0], -1) for leaf in chosen], dim=1)


def checked_features(features: Features, state: State, rows: int) -> Tensor:
    x = features(state)
    if not isinstance(x, Tensor) or x.ndim != 2 or x.shape[0] != rows or not x.shape[1]:
        raise ValueError(f"features returned shape {describe(x)}; expected a tensor [{rows}, F]")
    return x

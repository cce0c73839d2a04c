"""The action that a search starts from, and that is played as a last resort."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import State, attribute_of, describe, leaves

Nominal = Callable[[State], Any] | Any  # `nominal(state) -> [N, A]`, or one action [A]


def nominal_of(model: Any) -> Nominal:
    """Find the `nominal` of a model, or of the object whose method it is. None if it has none."""
    return attribute_of(model, "nominal")


def constant_action(nominal: Any, space: ActionSpace, layout: Any) -> Tensor:
    """Check one action in the model's units, and return it scaled as [1, A]."""
    action = _flat(nominal, space, layout)
    if action.shape != space.centre.shape or not action.isfinite().all():
        raise ValueError(
            f"nominal is {nominal!r}; expected {len(space.centre)} finite numbers, one for each "
            "action dimension, or a function of the state"
        )
    return space.within(space.scale(action), 0)[None]


def actions_at(
    nominal: Callable[[State], Any], roots: State, space: ActionSpace, layout: Any
) -> Tensor:
    """Call a nominal function, and return its actions scaled as [B, A]."""
    actions = _flat(nominal(roots), space, layout)
    shape = [len(leaves(roots)[0]), len(space.centre)]
    if list(actions.shape) != shape:
        raise ValueError(f"nominal returned {describe(actions)}; expected a tensor {shape}")
    return space.within(space.scale(actions).nan_to_num(0, 0, 0), 0)


def _flat(actions: Any, space: ActionSpace, layout: Any) -> Tensor:
    try:
        flat = layout.encode(actions) if layout else actions
        return torch.as_tensor(flat, dtype=space.centre.dtype, device=space.centre.device)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"nominal gave {describe(actions)}; expected numeric actions") from None

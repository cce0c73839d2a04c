"""The states that a decision starts from, checked and measured once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import is_broken
from cmcgs_torch.core.states import State, action_dtypes, flatten, validate_state


class Roots(NamedTuple):
    """A batch of root states, with what a planner needs to know about it."""

    state: State
    size: int  # B
    device: torch.device
    dtypes: tuple[torch.dtype, ...]  # that the model may want its actions in, the likeliest first
    bytes_each: int

    @classmethod
    def of(cls, state: State) -> "Roots":
        """Validate and measure the state that a caller passed."""
        tensors = validate_state(state)
        size, total = len(tensors[0]), sum(x.numel() * x.element_size() for x in tensors)
        return cls(state, size, tensors[0].device, tuple(action_dtypes(tensors)), total // size)


def lost_roots(roots: Roots, expected: Tensor, constrained: bool) -> list[int]:
    """List the roots that had no finite trajectory. This is every decision's one device read.

    Under a constraint, a root that is itself NaN counts as trapped, and stops no other.
    """
    is_lost = is_broken if constrained else (-math.inf).__eq__
    lost = [root for root, x in enumerate(expected.tolist()) if is_lost(x)]
    if constrained and 0 < len(lost) < roots.size:
        is_nan = flatten(roots.state).isnan().any(1).tolist()
        return [root for root in lost if not is_nan[root]]
    return lost

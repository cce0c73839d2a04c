"""The states that a decision starts from, checked and measured once."""

from typing import NamedTuple

import torch

from cmcgs_torch.core.states import State, action_dtypes, validate_state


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

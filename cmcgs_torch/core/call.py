"""The arguments of one call of `Planner.plan`, checked."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.config import NOT_NEGATIVE, SWITCH
from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.states import State, describe


class Call(NamedTuple):
    """What a caller asks for. Its actions are flat, and in the model's units."""

    roots: Roots
    start: Any
    previous_action: Any
    context: State | None
    elapsed: float
    trace: bool
    explore: bool

    def checked(self, layout: Any) -> "Call":
        """Validate the plain values, and flatten any actions of a Gymnasium space."""
        start, previous = (x if x is None or not layout else layout.encode(x) for x in self[1:3])
        return self._replace(
            start=start,
            previous_action=previous,
            elapsed=NOT_NEGATIVE.check("elapsed", self.elapsed),
            trace=SWITCH.check("trace", self.trace),
            explore=SWITCH.check("explore", self.explore),
        )

    def played(self, space: ActionSpace) -> Tensor | None:
        """Check the previous action, if the caller has named one, and return it as [B, A]."""
        if self.previous_action is None:
            return None
        shape = [self.roots.size, len(space.centre)]
        try:
            action = torch.as_tensor(self.previous_action).to(space.centre)
        except (TypeError, ValueError, RuntimeError):
            action = None
        if action is None or list(action.shape) != shape or not action.isfinite().all():
            found = describe(self.previous_action if action is None else action)
            raise ValueError(
                f"previous_action is {found}; expected finite actions {shape}, one for each root"
            )
        return action

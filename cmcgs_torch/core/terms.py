"""What a planner adds to the model's rewards: a rate cost, an ending's chance, a constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import Constraint, violation_of
from cmcgs_torch.core.states import State

_ROUNDING = 8  # returns this many roundings apart are equal


class Running(NamedTuple):
    """What the terms track for each of the model's rows. A field that none needs is None."""

    previous: Tensor | None = None  # [N, A]: the last action; NaN before an episode's first
    survival: Tensor | None = None  # [N]: the chance of not having ended
    violation: Tensor | None = None  # [N]: the sum so far


def tie_breaking(stats: Any, last: Tensor, total: Tensor) -> Tensor:
    """Compute a cost [B, N] that orders equal returns, and is too small to reorder any others.

    An episode is likelier to end far from its first state. So where going on pays, it is better
    to come back in the end, and where it costs, to be far away at any time. `last` and `total` are
    the squared distances from that state: after the last step, and summed over all.
    """
    returns, length, unfinished, reward = stats
    nearness = 1 / (1 + last.where(reward > 0, total / length.clamp(min=1)))
    ordered = returns.where(returns.isfinite() & (length > 0), torch.inf).sort(1).values
    gaps = ordered.diff(dim=1, append=ordered[:, -1:])
    real = gaps > _ROUNDING * torch.finfo(gaps.dtype).eps * ordered.abs()
    room = gaps.where(real, torch.inf).amin(1, keepdim=True).minimum(reward.abs())
    return (room * nearness.where(reward < 0, 1 - nearness)).to(reward.dtype).where(unfinished, 0)


class Terms(NamedTuple):
    """What changes the model's rewards in one decision."""

    constraint: Constraint | None = None
    rate_cost: float = 0.0
    snap: Callable[[Tensor], Tensor] | None = None  # makes the discrete parts one-hot
    tie_break: float = 0.0  # the weight of `tie_breaking`

    def snapped(self, action: Tensor) -> Tensor:
        """Return an action as the model sees it, with its discrete parts one-hot."""
        return self.snap(action) if self.snap else action

    def change_nothing(self, result: Any) -> bool:
        """Tell whether a step's reward and `done` can be taken as they are."""
        chance = len(result) == 2 and result[1].is_floating_point()
        return not (self.constraint or self.rate_cost or chance)

    def applied(
        self, running: Running, live: Tensor, state: State, action: Tensor, result: Any
    ) -> tuple[Running, list[Tensor]]:
        """Apply the terms to `result`: the reward and any `done` of the step into `state`."""
        (previous, survival, violation), (reward, *done) = running, result
        if previous is not None:
            action = self.snapped(action)
            change = (action - previous).nan_to_num(0).square().sum(1)
            previous, reward = action.to(previous.dtype), reward - self.rate_cost * change
        if survival is not None:
            reward = reward * survival
        if done and done[0].is_floating_point():
            staying = 1 - done[0].to(torch.promote_types(done[0].dtype, torch.float32))
            survival = staying if survival is None else torch.where(live, staying, 1) * survival
            done = [staying <= 0]
        if self.constraint:
            new = torch.where(live, violation_of(self.constraint, state, action), 0)
            violation = new if violation is None else violation + new
        return Running(previous, survival, violation), [reward, *done]

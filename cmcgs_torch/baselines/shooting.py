"""Score whole action sequences: the step that all open-loop baselines share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch import memory
from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.planner import count_roots, state_bytes
from cmcgs_torch.states import State
from cmcgs_torch.trajectories import Model, Outcome, Trajectories


class Scored(NamedTuple):
    actions: Tensor  # [T, B, N, A]
    returns: Tensor  # [B, N]; -inf where a sequence was not finite, or not paid for
    paid: Tensor  # [B] sequences
    steps: Tensor  # [B]


def shoot(
    model: Model, space: ActionSpace, roots: State, actions: Tensor, discount: float
) -> Outcome:
    """Play scaled actions [T, B, N, A]."""
    trajectories = Trajectories(model, space, roots, actions.shape[2])
    for action in actions:
        trajectories.step(action)
    return trajectories.outcome(discount)


def spend(play: Callable[[Tensor], Outcome], draw: Callable[[int], Tensor], width: int) -> Scored:
    """Spend the steps of `width` whole sequences. What those that end early leave buys more."""
    actions = draw(width)
    outcome, horizon = play(actions), len(actions)
    steps = outcome.live.sum((1, 2))
    waves, count = [(actions, outcome.returns)], torch.full_like(steps, width)
    while outcome.terminates and (more := int((left := width + -steps // horizon).max())):
        outcome = play(actions := draw(more))
        paid = torch.arange(more, device=left.device) < left[:, None]
        waves.append((actions, outcome.returns.masked_fill(~paid, -torch.inf)))
        count, steps = count + left, steps + (outcome.live.sum(1) * paid).sum(1)
    if len(waves) == 1:
        return Scored(*waves[0], count, steps)
    sequences, returns = zip(*waves, strict=True)
    return Scored(torch.cat(sequences, dim=2), torch.cat(returns, dim=1), count, steps)


class Champion:
    """The first action of each root's best sequence so far."""

    def __init__(self, roots: State, space: ActionSpace) -> None:
        self.returns = space.centre.new_full((count_roots(roots),), -torch.inf)
        self.action = space.centre.new_zeros(count_roots(roots), len(space.centre))

    def challenge(self, actions: Tensor, returns: Tensor) -> None:
        best, row = returns.max(1)
        first = actions[0].take_along_dim(row[:, None, None], dim=1)[:, 0]
        self.action = torch.where((best > self.returns)[:, None], first, self.action)
        self.returns = self.returns.maximum(best)


def require_memory(
    roots: State, space: ActionSpace, horizon: int, width: int, per_root: int = 0
) -> None:
    row = 4 * state_bytes(roots) + horizon * (4 * space.centre.nbytes + 48)
    way_out = "lower the budget or the horizon, or plan for fewer roots at once"
    memory.require(count_roots(roots) * (width * row + per_root), space.centre.device, way_out)

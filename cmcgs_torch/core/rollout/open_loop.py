"""Play one given sequence from each root."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import unranked
from cmcgs_torch.core.networks import Networks
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.states import State, map_state, where_rows


class Prediction(NamedTuple):
    """What the model expects of a sequence.

    Attributes:
        states: After each action, in the state's own containers, with tensors [B, H, ...]. A root
            that has ended keeps its last state.
        rewards: [B, H], times the chance of not having ended before.
    """

    states: State
    rewards: Tensor


def predict(problem: Problem, roots: State, actions: Tensor) -> Prediction:
    """Step the model through `actions` [B, H, A], in its own units."""
    state, going, states, rewards = roots, actions.new_ones(len(actions)), [], []
    for action in actions.unbind(1):
        after, reward, *done = problem.step(map_state(torch.clone, state), action.clone())
        states.append(state := where_rows(going > 0, after, state))
        rewards.append(torch.where(going > 0, reward * going, 0))
        going = going * (1 - done[0].to(going.dtype)) if done else going
    stacked = map_state(lambda *steps: torch.stack(steps, dim=1), *states)
    return Prediction(stacked, torch.stack(rewards, dim=1))


def score(problem: Problem, roots: State, scaled: Tensor, discount: float) -> Tensor:
    """Score sequences [B, H, A] as a search would. Under a constraint, the returns are ranked."""
    trajectories = Trajectories(problem, roots, 1, discount)
    for action in scaled.unbind(1):
        trajectories.step(action[:, None])
    return trajectories.outcome().returns[:, 0]


def value_of(
    problem: Problem,
    roots: State,
    actions: Tensor,
    discount: float,
    networks: Networks,
) -> Tensor:
    """Compute the return [B] of `actions` [B, H, A] in the model's units, outside any decision."""
    with networks.ready():
        returns = score(problem, roots, problem.space.scale(actions), discount)
    return unranked(returns, problem.constrained)

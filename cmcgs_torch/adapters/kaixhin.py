"""CMCGS behind the interface of Kaixhin/PlaNet's `MPCPlanner`."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from cmcgs_torch.core.config import at_least
from cmcgs_torch.core.noise import seed_of_the_program
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig


class MPCPlanner(nn.Module):
    """Takes the place of Kaixhin/PlaNet's `MPCPlanner`, and plans with CMCGS at CEM's budget.

    Args:
        action_size: The action dimensions.
        planning_horizon, optimisation_iters, candidates: Their product is the budget in model
            steps.
        top_candidates: It has no counterpart in CMCGS, and is not used.
        transition_model, reward_model: They are called afresh at every step, so they may keep
            training.
        min_action, max_action: The bounds.
        config: All other settings. Its own budget can lower CEM's.
    """

    def __init__(
        self,
        action_size: int,
        planning_horizon: int,
        optimisation_iters: int,
        candidates: int,
        top_candidates: int,
        transition_model: Callable[..., Any],
        reward_model: Callable[..., Tensor],
        min_action: Any = -inf,
        max_action: Any = inf,
        *,
        config: CMCGSConfig | None = None,
    ) -> None:
        super().__init__()
        self.action_size = at_least(1).check("action_size", action_size)
        self.planning_horizon = at_least(1).check("planning_horizon", planning_horizon)
        self.optimisation_iters = at_least(1).check("optimisation_iters", optimisation_iters)
        self.candidates = at_least(1).check("candidates", candidates)
        self.top_candidates = top_candidates
        self.transition_model, self.reward_model = transition_model, reward_model
        self.min_action, self.max_action = min_action, max_action

        budget = planning_horizon * optimisation_iters * candidates
        config = config or CMCGSConfig(budget=budget)
        config = replace(config, budget=min(budget, config.budget))
        low, high = (_per_action(bound, action_size) for bound in (min_action, max_action))
        seed = seed_of_the_program()
        self.search = CMCGS(self._step, low, high, config=config, features=itemgetter(1), seed=seed)

    def forward(self, belief: Tensor, state: Tensor) -> Tensor:
        return self.search((belief, state))

    def _step(self, latent: tuple[Tensor, Tensor], action: Tensor) -> tuple[Any, Tensor]:
        belief, state = latent
        beliefs, states = self.transition_model(state, action[None], belief)[:2]
        return (beliefs[0], states[0]), self.reward_model(beliefs[0], states[0])


def _per_action(bound: Any, size: int) -> Tensor:
    values = torch.as_tensor(bound, dtype=torch.float64, device="cpu").flatten()
    if len(values) not in (1, size):
        raise ValueError(f"an action bound has {len(values)} values; expected 1 or {size}")
    return values.expand(size)

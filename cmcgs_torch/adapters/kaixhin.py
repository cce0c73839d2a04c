"""CMCGS behind the interface of Kaixhin/PlaNet's `MPCPlanner`."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from cmcgs_torch.adapters._continuity import carries, reset_unless_foreseen
from cmcgs_torch.core.config import Config, at_least, between
from cmcgs_torch.core.noise import seed_of_the_program
from cmcgs_torch.search import presets
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig


class MPCPlanner(nn.Module):
    """Takes the place of Kaixhin/PlaNet's `MPCPlanner`, and plans with CMCGS at CEM's budget.

    It clusters the stochastic state, and follows `torch.manual_seed`. A config with a warm start
    keeps it only while each belief follows from the last action.

    Args:
        action_size: The action dimensions.
        planning_horizon: The steps of every trajectory, whatever the config.
        optimisation_iters, candidates: Their product is the number of trajectories.
        top_candidates: Their share of the candidates is that of the elites, without a config.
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
        self.top_candidates = between(1, candidates).check("top_candidates", top_candidates)
        self.transition_model, self.reward_model = transition_model, reward_model
        self.min_action, self.max_action = min_action, max_action

        budget = planning_horizon * optimisation_iters * candidates
        config = config or CMCGSConfig(
            elite_ratio=top_candidates / candidates, budget=max(budget, Config.budget)
        )
        depths = presets.fixed(
            {"rollout_length": config.rollout_length}, {"horizon": planning_horizon}
        )
        config = replace(config, **depths, budget=min(budget, config.budget))
        self._foreseen: Tensor | None = None  # the next belief, which no chance moves
        low, high = (_per_action(bound, action_size) for bound in (min_action, max_action))
        seed = seed_of_the_program()
        self.search = CMCGS(self._step, low, high, config=config, features=itemgetter(1), seed=seed)

    def forward(self, belief: Tensor, state: Tensor) -> Tensor:
        if not carries(self.search.config):
            return self.search((belief, state))
        reset_unless_foreseen(self.search, self._foreseen, belief)
        action = self.search((belief, state))
        with torch.no_grad():
            self._foreseen = self._step((belief, state), action)[0][0]
        return action

    def _step(self, latent: tuple[Tensor, Tensor], action: Tensor) -> tuple[Any, Tensor]:
        belief, state = latent
        beliefs, states = self.transition_model(state, action[None], belief)[:2]
        return (beliefs[0], states[0]), self.reward_model(beliefs[0], states[0])


def _per_action(bound: Any, size: int) -> Tensor:
    values = torch.as_tensor(bound, dtype=torch.float64, device="cpu").flatten()
    if len(values) not in (1, size):
        raise ValueError(f"an action bound has {len(values)} values; expected 1 or {size}")
    return values.expand(size)

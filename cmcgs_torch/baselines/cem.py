"""The cross-entropy method, as PlaNet (Hafner et al., 2019) plans with it."""

from typing import Any

import torch

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.baselines.config import CEMConfig
from cmcgs_torch.baselines.shooting import require_memory, shoot
from cmcgs_torch.planner import Plan, Planner, Random, count_roots, require_finite
from cmcgs_torch.states import State
from cmcgs_torch.trajectories import Model


class CEM(Planner[CEMConfig]):
    """Refits one Gaussian per step to the best sequences, and plays the first mean."""

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: CEMConfig = CEMConfig(),
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed)

    def _plan(self, roots: State, space: ActionSpace, random: Random) -> Plan:
        config, width = self.config, self.config.population
        require_memory(roots, space, config.horizon, width)
        shape = (config.horizon, count_roots(roots), width, len(space.centre))
        elites = min(width, max(2, round(config.elite_ratio * width)))
        mean, std = space.centre.new_zeros(shape[0], shape[1], 1, shape[3]), space.initial_std
        best = space.centre.new_full(shape[1:2], -torch.inf)
        steps = torch.zeros_like(best, dtype=torch.long)
        for _ in range(config.num_iterations):
            actions = mean + std * random.normal(*shape)
            if config.clip_samples:
                actions = space.scale(space.clip(actions))
            outcome = shoot(self.model, space, roots, actions, config.discount)
            returns, rows = outcome.returns.topk(elites, dim=1)
            chosen = actions.take_along_dim(rows[None, :, :, None], dim=2)
            # A trajectory that is not finite is no elite, even where too few others are.
            weight = returns.isfinite()[:, :, None].to(chosen.dtype)
            count = weight.sum(1, keepdim=True)
            mean = torch.where(count > 0, (weight * chosen).sum(2, keepdim=True) / count, mean)
            variance = (weight * (chosen - mean).square()).sum(2, keepdim=True) / count
            std = torch.where(count > 0, variance.sqrt(), std)
            best, steps = best.maximum(returns[:, 0]), steps + outcome.live.sum((1, 2))
        require_finite(best)
        return Plan(space.clip(mean[0, :, 0]), steps)

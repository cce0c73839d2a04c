"""The cross-entropy method, as PlaNet (Hafner et al., 2019) plans with it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.baselines.config import CEMConfig
from cmcgs_torch.baselines.shooting import Champion, Scored, require_memory, shoot, spend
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
        config, count, size = self.config, count_roots(roots), len(space.centre)
        require_memory(roots, space, config.horizon, config.population)
        play = partial(shoot, self.model, space, roots, discount=config.discount)
        mean, std = space.centre.new_zeros(config.horizon, count, 1, size), space.initial_std

        def draw(width: int) -> Tensor:
            actions = mean + std * random.normal(config.horizon, count, width, size)
            return space.scale(space.clip(actions)) if config.clip_samples else actions

        best = Champion(roots, space)
        steps = torch.zeros_like(best.returns, dtype=torch.long)
        for _ in range(config.num_iterations):
            scored = spend(play, draw, config.population)
            mean, std = _refit(scored, config.elite_ratio, mean, std)
            best.challenge(scored.actions, scored.returns)
            steps = steps + scored.steps
        require_finite(best.returns)
        action = best.action if config.final_action == "best" else mean[0, :, 0]
        return Plan(space.clip(action), steps)


def _refit(scored: Scored, ratio: float, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    width = scored.returns.shape[1]
    returns, rows = scored.returns.topk(min(width, max(2, round(ratio * width))), dim=1)
    chosen = scored.actions.take_along_dim(rows[None, :, :, None], dim=2)
    elites = (ratio * scored.paid[:, None].double()).round().clamp(min=2)
    # A trajectory that is not finite is no elite, even where too few others are.
    elite = returns.isfinite() & (torch.arange(rows.shape[1], device=rows.device) < elites)
    weight = elite[:, :, None].to(chosen.dtype)
    count = weight.sum(1, keepdim=True)
    mean = torch.where(count > 0, (weight * chosen).sum(2, keepdim=True) / count, mean)
    variance = (weight * (chosen - mean).square()).sum(2, keepdim=True) / count
    return mean, torch.where(count > 0, variance.sqrt(), std)

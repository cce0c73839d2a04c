"""Random shooting: the first action of the best of many Gaussian sequences."""

from typing import Any

import torch

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.baselines.config import RandomShootingConfig
from cmcgs_torch.baselines.shooting import require_memory, shoot
from cmcgs_torch.planner import Plan, Planner, Random, count_roots, require_finite
from cmcgs_torch.states import State
from cmcgs_torch.trajectories import Model

_MAX_WIDTH = 1000  # wider calls are no faster, and take more memory


class RandomShooting(Planner[RandomShootingConfig]):
    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: RandomShootingConfig = RandomShootingConfig(),
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed)

    def _plan(self, roots: State, space: ActionSpace, random: Random) -> Plan:
        config, count = self.config, count_roots(roots)
        total = config.budget // config.horizon
        require_memory(roots, space, config.horizon, min(total, _MAX_WIDTH))
        best = space.centre.new_full((count,), -torch.inf)
        action = space.centre.new_zeros(count, len(space.centre))
        steps = torch.zeros_like(best, dtype=torch.long)
        for done in range(0, total, _MAX_WIDTH):
            width = min(_MAX_WIDTH, total - done)
            actions = space.initial_std * random.normal(
                config.horizon, count, width, len(space.low)
            )
            outcome = shoot(self.model, space, roots, actions, config.discount)
            returns, row = outcome.returns.max(1)
            first = actions[0].take_along_dim(row[:, None, None], dim=1)[:, 0]
            action = torch.where((returns > best)[:, None], first, action)
            best, steps = best.maximum(returns), steps + outcome.live.sum((1, 2))
        require_finite(best)
        return Plan(space.clip(action), steps)

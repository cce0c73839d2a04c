"""Random shooting: the first action of the best of many Gaussian sequences."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.baselines.config import RandomShootingConfig
from cmcgs_torch.baselines.shooting import Champion, require_memory, shoot, spend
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
        play = partial(shoot, self.model, space, roots, discount=config.discount)

        def draw(width: int) -> Tensor:
            return space.initial_std * random.normal(config.horizon, count, width, len(space.low))

        best = Champion(roots, space)
        steps = torch.zeros_like(best.returns, dtype=torch.long)
        for done in range(0, total, _MAX_WIDTH):
            scored = spend(play, draw, min(_MAX_WIDTH, total - done))
            best.challenge(scored.actions, scored.returns)
            steps = steps + scored.steps
        require_finite(best.returns)
        return Plan(space.clip(best.action), steps)

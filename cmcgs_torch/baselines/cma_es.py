"""CMA-ES (Hansen and Ostermeier, 1996) over whole action sequences, on the `cmaes` package."""

from typing import Any

import numpy as np
import torch
from cmaes import CMA

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.baselines.config import CMAESConfig
from cmcgs_torch.baselines.shooting import Champion, require_memory, shoot
from cmcgs_torch.planner import Plan, Planner, Random, count_roots, require_finite
from cmcgs_torch.states import State
from cmcgs_torch.trajectories import Model


class CMAES(Planner[CMAESConfig]):
    """One full covariance per root. Steps that early ends leave over buy more generations."""

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: CMAESConfig = CMAESConfig(),
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed)

    def _plan(self, roots: State, space: ActionSpace, random: Random) -> Plan:
        config, count, width = self.config, count_roots(roots), self.config.population
        size = config.horizon * len(space.centre)
        require_memory(roots, space, config.horizon, width, per_root=64 * size**2)
        # No bounds, as for CEM: the model gets clipped actions, so the mean can reach a bound.
        optimisers = [
            CMA(np.zeros(size), 1.0, seed=seed, population_size=width)
            for seed in random.seeds(count)
        ]

        def sequences(points: np.ndarray) -> torch.Tensor:
            flat = torch.from_numpy(points).to(space.centre)
            return space.initial_std * flat.unflatten(-1, (config.horizon, -1)).movedim(-2, 0)

        best, points = Champion(roots, space), np.zeros((count, width, size))
        steps = torch.zeros_like(best.returns, dtype=torch.long)
        while (paid := steps + width * config.horizon <= config.budget).any():
            going = paid.nonzero()[:, 0].tolist()
            for root in going:
                points[root] = [optimisers[root].ask() for _ in range(width)]
            outcome = shoot(self.model, space, roots, actions := sequences(points), config.discount)
            best.challenge(actions, outcome.returns.masked_fill(~paid[:, None], -torch.inf))
            steps, costs = steps + paid * outcome.live.sum((1, 2)), (-outcome.returns).tolist()
            for root in going:
                optimisers[root].tell(list(zip(points[root], costs[root], strict=True)))
        require_finite(best.returns)
        mean = sequences(np.stack([optimiser.mean for optimiser in optimisers]))[0]
        return Plan(space.clip(best.action if config.final_action == "best" else mean), steps)

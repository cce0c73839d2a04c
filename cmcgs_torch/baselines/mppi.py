"""Model predictive path integral control (Williams et al., 2017)."""

from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.baselines.config import MPPIConfig
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner, mean_return
from cmcgs_torch.core.planner import Decision, Plan
from cmcgs_torch.core.problem import Head, Model


class MPPI(ShootingPlanner[MPPIConfig]):
    """Moves one plan to the mean of its noisy copies, weighted by a softmax of their returns."""

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: MPPIConfig = MPPIConfig(),
        value: Head | None = None,
        policy: Head | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed, value, policy)

    def _plan(self, decision: Decision) -> Plan:
        config, space, planned = self.config, decision.problem.space, self.config.populations
        shooting = Shooting(decision, config, max(planned))
        std = config.noise_scale * space.initial_std
        mean = shooting.start

        def draw(width: int) -> Tensor:
            return mean + std * shooting.noise(width, config.noise_exponent)

        expected = None
        with decision.clock.running():
            for width in shooting.widths(planned):
                actions, returns, _ = shooting.score(draw, width)
                weights = _weights(returns, config.temperature)[:, :, None]
                moved = (weights * actions).sum(2, keepdim=True)
                expected = mean_return(returns, weights[:, :, 0])
                mean = torch.where(moved.isfinite(), moved, mean)
        if config.warm_start:
            # Clipped, or a plan that sits on a bound would wander off beyond the noise's reach.
            decision.problem.warm_start.keep(space.within(mean, 0))
        return shooting.plan(mean, expected)


def _weights(returns: Tensor, temperature: float) -> Tensor:
    """The temperature is in standard deviations, so that the rewards' unit does not matter."""
    finite = returns.isfinite()
    gaps = torch.where(finite, returns - returns.amax(1, keepdim=True), torch.nan)
    spread = (gaps - gaps.nanmean(1, keepdim=True)).square().nanmean(1, keepdim=True).sqrt()
    logits = gaps / (temperature * torch.where(spread > 0, spread, 1))
    return logits.masked_fill(~finite, -torch.inf).softmax(1)

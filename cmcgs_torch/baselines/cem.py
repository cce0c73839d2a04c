"""The cross-entropy method, as PlaNet (Hafner et al., 2019) plans with it."""

from functools import partial

import torch
from torch import Tensor

from cmcgs_torch.baselines.config import CEMConfig
from cmcgs_torch.baselines.elites import Scored, best_of, fit, mean_return
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan


class CEM(ShootingPlanner[CEMConfig]):
    """Refits one Gaussian per step to the best sequences, and plays the first mean.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        value: `value(state) -> [N]`, the return after the horizon.
        constraint: `constraint(next_state, action) -> [N]` or `[N, C]`; at most 0 is allowed.
        nominal: An action [A], or `nominal(state) -> [N, A]`, from which the search starts.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes, _takes_choices = ("value", "constraint"), True

    def _plan(self, decision: Decision) -> Plan:
        config, space, clock = self.config, decision.problem.space, decision.clock
        shooting = Shooting(decision, config, config.population)
        mean, std, elite = shooting.start, space.initial_std, None
        layout, ratio = decision.problem.layout, config.elite_ratio
        refit = partial(_refit, ratio)

        def draw(width: int) -> Tensor:
            actions = mean + std * (noise := shooting.noise(width))
            actions = layout.sample(actions, mean, noise) if layout else actions
            return space.scale(space.clip(actions)) if config.clip_samples else actions

        with clock.running():
            for width in shooting.widths([config.population] * config.num_iterations):
                scored = shooting.score(draw, width)
                # The few elites of a wave that only measured the model would end the search.
                if not clock.ramping or width == config.population:
                    best = best_of(scored, max(2, round(ratio * scored.returns.shape[1])))
                    elite, mean, std = decision.compiled("refit", refit, best, mean, std)
                    shooting.weigh(best, elite)
        if elite is None or config.final_action == "best":
            return shooting.plan()
        return shooting.plan(mean, mean_return(best.returns, elite))


def _refit(ratio: float, best: Scored, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mark the elites among the best sequences, and fit the Gaussian to them."""
    wanted = (ratio * best.paid[:, None].to(best.returns.dtype)).round().clamp(min=2)
    # A trajectory that is not finite is no elite, even where too few others are.
    place = torch.arange(best.returns.shape[1], device=wanted.device)
    elite = best.returns.isfinite() & (place < wanted)
    return elite, *fit(best.actions, elite, mean, std)

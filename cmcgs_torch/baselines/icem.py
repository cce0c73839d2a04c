"""The improved cross-entropy method (Pinneri et al., 2020)."""

from functools import partial

import torch
from torch import Tensor

from cmcgs_torch.baselines.config import ICEMConfig
from cmcgs_torch.baselines.elites import Scored, best_of, fit, mean_return
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan


class ICEM(ShootingPlanner[ICEMConfig]):
    """CEM with coloured noise, clipped samples, a shrinking population and a memory of elites.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        value: `value(state) -> [N]`, the return after the horizon.
        policy: `policy(state) -> [N, A]`, actions for some trajectories to follow.
        constraint: `constraint(next_state, action) -> [N]` or `[N, C]`; at most 0 is allowed.
        nominal: An action [A], or `nominal(state) -> [N, A]`, from which the search starts.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    def _plan(self, decision: Decision) -> Plan:
        config, space, planned = self.config, decision.problem.space, self.config.populations
        shooting = Shooting(decision, config, max(planned))
        mean, std = shooting.start, config.noise_scale * space.initial_std
        kept, elites = round(config.elites_kept * config.num_elites), None
        episode = decision.problem.episode
        carried, valid = episode.recall(config.horizon, decision.num_roots, mean[0, :, 0])
        given = None if carried is None else carried[:, :, 1:]  # the last decision's elites
        refit = partial(_refit, config.momentum)

        def draw(width: int) -> Tensor:
            nonlocal given
            actions = mean + std * shooting.noise(width, config.noise_exponent)
            if given is not None:  # their last step is new
                old = given[:-1, :, : width // 2]
                rows = actions[:-1, :, : old.shape[2]]
                rows[:], given = torch.where(valid, old, rows), None
            elif elites is not None and number >= len(planned):
                actions[:, :, :1] = mean
            return actions

        with decision.clock.running():
            for number, width in enumerate(shooting.widths(planned), 1):  # noqa: B007
                scored = shooting.score(draw, width)
                if elites is not None:
                    actions = torch.cat([scored.actions, elites.actions[:, :, :kept]], dim=2)
                    returns = torch.cat([scored.returns, elites.returns[:, :kept]], dim=1)
                    scored = Scored(actions, returns, scored.paid)
                elites = best_of(scored, min(config.num_elites, max(2, width // 2)))
                finite, mean, std = decision.compiled("refit", refit, elites, mean, std)
                shooting.weigh(elites, finite)
        if elites is not None and config.final_action == "mean_top":
            mean = shooting.try_out(mean, (finite[..., None], elites.actions))
        if config.warm_start:
            episode.keep(torch.cat([mean, elites.actions[:, :, :kept]], 2) if elites else mean)
        if elites is None or config.final_action == "best":
            return shooting.plan()
        return shooting.plan(mean, mean_return(elites.returns, finite))


def _refit(
    momentum: float, elites: Scored, mean: Tensor, std: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Mark the elites that are finite, and move the Gaussian towards theirs."""
    finite = elites.returns.isfinite()
    new_mean, new_std = fit(elites.actions, finite, mean, std)
    return finite, new_mean.lerp(mean, momentum), new_std.lerp(std, momentum)

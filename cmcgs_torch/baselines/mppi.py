"""Model predictive path integral control (Williams et al., 2017)."""

from functools import partial

import torch
from torch import Tensor

from cmcgs_torch.baselines.config import MPPIConfig
from cmcgs_torch.baselines.elites import Scored, best_of, mean_return
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner, guided_rows
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.states import Head
from cmcgs_torch.core.weights import softmax_weights


class MPPI(ShootingPlanner[MPPIConfig]):
    """Moves one plan to the mean of its noisy copies, weighted by a softmax of their returns.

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

    _cpu_kernels = "cmcgs_torch.core.weights_cpu"

    def _plan(self, decision: Decision) -> Plan:
        config, problem, planned = self.config, decision.problem, self.config.populations
        shooting, unit = Shooting(decision, config, max(planned)), problem.space.initial_std
        mean, std = shooting.start, config.noise_scale * unit
        proposed = weights = None
        update = partial(_update, config, problem.backend.kernels == "cpu")

        def draw(width: int) -> Tensor:
            actions = mean + std * shooting.noise(width, config.noise_exponent)
            if proposed is not None:
                rows = min(width, proposed.shape[2])
                actions[:, :, width - rows :] = proposed[:, :, :rows]
            return actions

        with decision.clock.running():
            for width in shooting.widths(planned):
                scored = shooting.score(draw, width, policy=proposed is None)
                if config.policy_once and problem.policy and proposed is None:
                    first = width - guided_rows(config, problem, width)
                    proposed = scored.actions[:, :, first:width]
                if config.weighted_elites:
                    scored = best_of(scored, config.weighted_elites)
                weights, mean, std = decision.compiled("update", update, scored, mean, std, unit)
        if weights is not None:
            mean = shooting.try_out(mean, (weights, scored.actions))
            shooting.weigh(scored, weights[:, :, 0], mean if config.draw_action else None)
        if config.warm_start:
            problem.episode.keep(self._carried(problem, mean))
        if weights is None:
            return shooting.plan(mean)
        if config.draw_action:
            return shooting.plan(*_drawn(decision, scored, weights[:, :, 0]))
        return shooting.plan(mean, mean_return(scored.returns, weights[:, :, 0]))

    def _carried(self, problem: Problem, mean: Tensor) -> Tensor:
        """Clip the plan, or one that sits on a bound would wander off beyond the noise's reach."""
        mean = problem.space.within(mean, 0)
        if not self.config.fresh_tail:
            return mean
        nominal = 0 if problem.nominal is None else problem.nominal[:, None]
        return torch.cat([mean, torch.zeros_like(mean[:1]) + nominal])

    def _fused_rollout(self, policy: Head | None) -> fused.FusedRollout | None:
        return None if self.config.policy_once and policy else super()._fused_rollout(policy)


def _update(
    config: MPPIConfig, on_kernel: bool, scored: Scored, mean: Tensor, std: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Weigh the sequences [B, N, 1], and move the plan and its noise to theirs."""
    weights = _weights(config, on_kernel, scored.returns)[:, :, None]
    moved = (weights * scored.actions).sum(2, keepdim=True)
    mean = torch.where(moved.isfinite(), moved, mean)
    if config.min_noise_scale:
        fitted = (weights * (scored.actions - mean).square()).sum(2, keepdim=True).sqrt()
        fitted = fitted.clamp(config.min_noise_scale * unit, config.noise_scale * unit)
        std = torch.where(moved.isfinite(), fitted, std)
    return weights, mean, std


def _weights(config: MPPIConfig, on_kernel: bool, returns: Tensor) -> Tensor:
    if config.raw_temperature:
        return (returns / config.temperature).softmax(1)
    return softmax_weights(returns, config.temperature, on_kernel)


def _drawn(decision: Decision, scored: Scored, weights: Tensor) -> tuple[Tensor, Tensor]:
    """One sequence [T, B, 1, A] by its weight, and its return [B]."""
    waits = -decision.random.uniform(*weights.shape).log()
    row = (weights / waits).argmax(1, keepdim=True)
    sequence = scored.actions.take_along_dim(row[None, :, :, None], dim=2)
    return sequence, scored.returns.gather(1, row)[:, 0]

"""Score whole action sequences: the step that all open-loop baselines share."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.baselines.config import HorizonConfig
from cmcgs_torch.core import memory
from cmcgs_torch.core.config import GuidedConfig
from cmcgs_torch.core.noise import colour
from cmcgs_torch.core.planner import Decision, Plan, require_finite, state_bytes
from cmcgs_torch.core.trajectories import Outcome, Trajectories


class Scored(NamedTuple):
    actions: Tensor  # [T, B, N, A]
    returns: Tensor  # [B, N]; -inf where a sequence was not finite, or not paid for
    paid: Tensor  # [B] sequences


def shoot(decision: Decision, actions: Tensor, config: HorizonConfig) -> Outcome:
    """Play scaled actions [T, B, N, A]. With a policy, its own overwrite the last few rows."""
    problem, width = decision.problem, actions.shape[2]
    trajectories = Trajectories(problem, decision.roots, width)
    for action in actions:
        if problem.policy and isinstance(config, GuidedConfig):
            rows = action[:, width - math.ceil(config.policy_share * width) :]
            jitter = config.policy_noise * problem.space.initial_std
            rows[:] = trajectories.proposals()[:, -rows.shape[1] :]
            rows += jitter * decision.random.normal(*rows.shape)
        trajectories.step(action)
    return trajectories.outcome(config.discount)


class Shooting:
    """Keeps the steps spent, and the best sequence of each root."""

    def __init__(
        self, decision: Decision, config: HorizonConfig, widest: int, bytes_per_root: int = 0
    ) -> None:
        _require_memory(decision, config.horizon, widest, bytes_per_root)
        self.decision, self.config, centre = decision, config, decision.problem.space.centre
        self.best_return = centre.new_full((decision.num_roots,), -torch.inf)
        self.best = centre.new_zeros(config.horizon, decision.num_roots, 1, len(centre))
        self.steps = torch.zeros_like(self.best_return, dtype=torch.long)

    def noise(self, width: int, exponent: float = 0) -> Tensor:
        """Standard normal sequences [T, B, width, A], coloured by `exponent`."""
        horizon, roots, _, size = self.best.shape
        return colour(self.decision.random.normal(horizon, roots, width, size), exponent)

    def widths(self, planned: list[int]) -> Iterator[int]:
        """The planned populations; under a time limit narrower ones, and more of them."""
        clock, left = self.decision.clock, sum(planned)
        for most in planned if clock.limit is None else itertools.repeat(planned[0]):
            if not left:
                return
            width = min(clock.width(most), left)
            left -= width
            yield width

    def score(self, draw: Callable[[int], Tensor], width: int) -> Scored:
        """Spend the steps of `width` whole sequences. What those that end early leave buys more."""
        config, horizon = self.config, self.config.horizon
        outcome = shoot(self.decision, actions := draw(width), config)
        steps, returns = outcome.live.sum((1, 2)), outcome.returns
        count = torch.full_like(steps, width)
        # Not under a time limit, where such narrow calls would be a poor use of it.
        refill = outcome.terminates and self.decision.clock.limit is None
        while refill and (more := int((left := width + -steps // horizon).max())):
            outcome = shoot(self.decision, extra := draw(more), config)
            paid = torch.arange(more, device=left.device) < left[:, None]
            actions = torch.cat([actions, extra], dim=2)
            returns = torch.cat([returns, outcome.returns.masked_fill(~paid, -torch.inf)], dim=1)
            count, steps = count + left, steps + (outcome.live.sum(1) * paid).sum(1)
        if isinstance(config, GuidedConfig):
            actions = self.decision.problem.space.within(actions, config.clip_margin)
        self.record(actions, returns, steps)
        return Scored(actions, returns, count)

    def record(self, actions: Tensor, returns: Tensor, steps: Tensor) -> None:
        top, row = returns.max(1)
        sequence = actions.take_along_dim(row[None, :, None, None], dim=2)
        self.best = torch.where((top > self.best_return)[:, None, None], sequence, self.best)
        self.best_return, self.steps = self.best_return.maximum(top), self.steps + steps
        self.decision.clock.lap()

    def plan(self, mean: Tensor | None = None) -> Plan:
        """Play the start of `mean` [T, B, 1, A], or else of the best sequence."""
        require_finite(self.best_return, self.decision.clock)
        return Plan((self.best if mean is None else mean)[0, :, 0], self.steps)


def best_of(scored: Scored, count: int) -> Scored:
    """Best first."""
    returns, rows = scored.returns.topk(min(count, scored.returns.shape[1]), dim=1)
    return Scored(
        scored.actions.take_along_dim(rows[None, :, :, None], dim=2), returns, scored.paid
    )


def fit(actions: Tensor, elite: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian of the sequences that `elite` [B, N] marks. The old one where it marks none."""
    weight = elite[:, :, None].to(actions.dtype)
    count = weight.sum(1, keepdim=True)
    mean = torch.where(count > 0, (weight * actions).sum(2, keepdim=True) / count, mean)
    variance = (weight * (actions - mean).square()).sum(2, keepdim=True) / count
    return mean, torch.where(count > 0, variance.sqrt(), std)


def _require_memory(decision: Decision, horizon: int, width: int, per_root: int) -> None:
    centre = decision.problem.space.centre
    row = 4 * state_bytes(decision.roots) + horizon * (4 * centre.nbytes + 48)
    way_out = "lower the budget or the horizon, or plan for fewer roots at once"
    memory.require(decision.num_roots * (width * row + per_root), centre.device, way_out)

"""The trajectories of an iteration: their start, their steps after the graph, and their returns."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout.safe_action import Candidates
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.states import State, describe
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.rules import Credit


class Outcome(NamedTuple):
    """What the trajectories of an iteration earned."""

    stats: RolloutStats
    rewards: Tensor  # [B, T, N]: each step's part of the return
    credits: Tensor | None = None  # [B, T, N]: what each layer stores, if not the whole return
    first: Tensor | None = None  # [B, N], as `Trajectories.first`; None from a fused rollout
    lineage: Tensor | None = None  # [B, T, N]: the row that made each step, if any has branched
    falls: Tensor | None = None  # [B, N]: how often a row branched from an ending or a violation
    unlikely: Tensor | None = None  # [B, N], as `Trajectories.unlikely`

    def fell(self) -> Tensor:
        """Mark the roots [B] with a row that branched from a fall, or ended behind the best."""
        returns, length, unfinished, _ = self.stats
        best = returns.where(unfinished & (length > 0), -torch.inf).amax(1, keepdim=True)
        marks = (self.falls, self.unlikely, ~unfinished & (returns < best))
        return reduce(torch.logical_or, [x.any(1) for x in marks if x is not None])

    def candidates(self, actions: Tensor) -> Candidates | None:
        """Offer these trajectories, with their `actions` [B, L, N, A], as safe ones to play."""
        if self.first is None:
            return None
        return Candidates(actions.transpose(1, 2), *self.stats[:2], self.first)


def start(
    config: CMCGSConfig, problem: Problem, roots: State, noise: Noise, depth: Tensor | None
) -> Trajectories:
    """Put an iteration's trajectories at their roots."""
    steps, _, width, _ = noise.uniform.shape
    horizon = None if depth is None else (depth + config.rollout_length) * (depth > 0)
    shrink = config.num_trajectories is None  # a number that was set is one to rely on
    return Trajectories(problem, roots, width, config.discount, horizon, shrink=shrink, steps=steps)


def roll_out(trajectories: Trajectories, noise: Noise) -> Outcome:
    """Continue from the state after the last graph step, uniformly or by the policy."""
    for step in range(len(noise.normal), len(noise.uniform)):
        if trajectories.over:
            break
        proposed = trajectories.proposals()
        trajectories.step(noise.uniform[step] if proposed is None else proposed)
    stats, lineage = trajectories.outcome(), trajectories.lineage(len(noise.uniform))
    rewards = trajectories.rewards(lineage)
    return Outcome(stats, rewards, None, trajectories.first, lineage, None, trajectories.unlikely())


def credited(credit: Credit, outcome: Outcome, constrained: bool = False) -> Outcome:
    """Apply a credit rule. A trajectory that it gives no finite credit is lost."""
    stats, rewards, _, first, *_ = outcome
    sound = allowed(stats.returns, constrained)
    credits = credit(torch.where(sound[:, None], rewards, 0))
    if not isinstance(credits, Tensor) or credits.shape != rewards.shape:
        raise ValueError(
            f"credit returned {describe(credits)}; expected a tensor [B, T, N] like the rewards, "
            f"which are {describe(rewards)}"
        )
    if constrained:  # those that violate it keep their rank in every layer
        credits = torch.where(sound[:, None], credits, stats.returns[:, None])
    played = torch.arange(rewards.shape[1], device=sound.device)[:, None] < stats.length[:, None]
    returns = stats.returns.masked_fill((played & ~credits.isfinite()).any(1), -torch.inf)
    return Outcome(stats._replace(returns=returns), rewards, credits.to(rewards), first)


def discounted(matrix: Tensor, outcome: Outcome, constrained: bool) -> Outcome:
    """Credit each layer with its row of `matrix` [B, T, T] times the rewards."""
    stats, rewards, _, first, *_ = outcome
    steps, returns = rewards.shape[1], stats.returns[:, None]
    with full_precision(rewards.device):
        credits = matrix[:, :steps, :steps] @ rewards
    if constrained:
        credits = torch.where(allowed(returns, True), credits, returns)
    return Outcome(stats, rewards, credits, first)

"""Keep a planner from playing the mean of its best actions where that mean is not safe.

With two ways round an obstacle, the mean lies between them. So once a root has met a forbidden
trajectory, or from the start under a constraint, the first row of each iteration plays the mean
itself, and the root then plays only what has been tried. It costs no call and no further step.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import allowed, unranked
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem

_FAR = 10  # times the range of the elites' returns
_ELITE_RATIO, _MIN_ELITES = 0.1, 5
_NEIGHBOURS = 0.25  # of the rows: those nearest to the mean, which stand for it
_MIN_WIDTH = 20  # of an iteration that can spare a row, and whose elites say something


class Tried(NamedTuple):
    """The N trajectories of an iteration."""

    actions: Tensor  # [B, N, T, A], scaled
    returns: Tensor  # [B, N]
    length: Tensor  # [B, N]
    first: Tensor  # [B, N]: the first step's reward; not finite where that step is forbidden


class Choice(NamedTuple):
    sequence: Tensor  # [B, T, A], scaled
    expected: Tensor  # [B]
    feasible: Tensor | None = None  # [B]; None if the search met nothing to doubt it

    def plan(self, steps: Tensor, graph: Any = None) -> Plan:
        sequence, expected, feasible = self
        given: Any = {"sequence": sequence, "expected_return": expected, "feasible": feasible}
        return Plan(sequence[:, 0], steps, graph, **given)


class Guard:
    """For one decision. A fused rollout forbids nothing, and gives no iteration to `see`."""

    def __init__(self, problem: Problem) -> None:
        self._constrained = problem.terms.constraint is not None
        self._looks = problem.free_to_look
        self._on_kernels = problem.on_kernels
        self._last: Tried | None = None
        self.wary: Tensor | None = None  # [B]; None while it is known that no root is
        if self._constrained:
            self.wary = problem.space.low.new_ones(problem.num_roots, dtype=torch.bool)

    def see(self, tried: Tried) -> None:
        self._last = tried
        if not self._constrained and not (self._looks and tried.returns.numpy().min() > -torch.inf):
            met = tried.returns.amin(1) == -torch.inf
            self.wary = met if self.wary is None else self.wary | met

    def choose(self, mean: Choice | None, best: Choice) -> Choice:
        """What to play. `mean` is None for a planner that plays its best trajectory."""
        tried, constrained = self._last, self._constrained
        if tried is None or (mean is None and not constrained):
            return mean or best
        wide = tried.returns.shape[1] >= _MIN_WIDTH
        if mean is None or not wide:
            if mean and self.wary is None:
                return mean
            choice = _best_known(tried, best, constrained)
            return _where(self.wary, choice, mean) if mean and self.wary is not None else choice
        if self._on_kernels and self.wary is None and _all_alike(tried):
            return mean
        elite, poor = _judged(tried, constrained)
        if self._looks and self.wary is None and not poor.any():
            return mean
        gaps = (tried.actions[:, :, 0] - mean.sequence[:, None, 0]).square().sum(2)
        around = gaps.topk(int(_NEIGHBOURS * gaps.shape[1]), largest=False).indices
        doubt = poor.gather(1, around).any(1)
        nearest = _row(tried, gaps.where(elite, torch.inf).argmin(1), mean, constrained)
        choice = _where(elite.any(1), nearest, _best_known(tried, best, constrained))
        return _where(doubt if self.wary is None else doubt | self.wary, choice, mean)


def with_mean_first(noise: Tensor, wary: Tensor | None) -> Tensor:
    """Take the noise [T, B, N, A] off the first row of the roots that are `wary` [B]."""
    if wary is None or noise.shape[2] < _MIN_WIDTH:
        return noise
    first = torch.arange(noise.shape[2], device=noise.device) == 0
    return noise.masked_fill((wary[:, None] & first)[..., None], 0)


def _all_alike(tried: Tried) -> bool:
    """A quick look, in a kernel: whether the first steps differ too little for any to be poor."""
    from cmcgs_torch.core.rollout_stats_cpu import all_alike, array

    returns, first, length = array(tried.returns), array(tried.first), tried.length.numpy()
    return all_alike(returns, first, length, _elites(returns.shape[1]), _FAR)


def _elites(width: int) -> int:
    return max(_MIN_ELITES, int(_ELITE_RATIO * width))


def _judged(tried: Tried, constrained: bool) -> tuple[Tensor, Tensor]:
    """[B, N] each: those that may be played, and those whose first step is far worse than these."""
    _, returns, length, first = tried
    width = returns.shape[1]
    returns = unranked(returns, constrained).masked_fill(length == 0, -torch.inf)
    top, rows = returns.topk(_elites(width))
    lost = top == -torch.inf
    last = top.masked_fill(lost, torch.inf).amin(1, keepdim=True)
    margin = _FAR * (top[:, :1] - last)
    least = first.gather(1, rows).masked_fill(lost, torch.inf).amin(1, keepdim=True)
    far = returns < last - margin
    poor = (length > 0) & ((first < least - margin) | (far & (length == 1)))
    the_mean = (torch.arange(width, device=rows.device) == 0) & ~far & (returns > -torch.inf)
    return ((returns >= last) | the_mean) & ~poor, poor


def _best_known(tried: Tried, best: Choice, constrained: bool) -> Choice:
    """The best allowed trajectory of the decision, or else the last iteration's least violation."""
    top, row = tried.returns.masked_fill(tried.length == 0, -torch.inf).max(1)
    found = allowed(best.expected, constrained)
    best = Choice(best.sequence, unranked(best.expected, constrained), found)
    return _where(found | (top == -torch.inf), best, _row(tried, row, best, constrained))


def _row(tried: Tried, row: Tensor, rest: Choice, constrained: bool) -> Choice:
    """That trajectory of each root, and `rest` after its end."""
    at, steps = (torch.arange(len(row), device=row.device), row), rest.sequence.shape[1]
    actions, returns, length, first = (part[at] for part in tried)
    actions = torch.cat([actions[:, :steps], rest.sequence[:, actions.shape[1] :]], dim=1)
    played = torch.arange(steps, device=row.device) < length[:, None]
    sequence = torch.where(played[..., None], actions, rest.sequence)
    return Choice(sequence, unranked(returns, constrained), first.isfinite())


def _where(mask: Tensor, this: Choice, other: Choice) -> Choice:
    assert this.feasible is not None
    return Choice(
        torch.where(mask[:, None, None], this.sequence, other.sequence),
        torch.where(mask, this.expected, other.expected),
        torch.where(mask, this.feasible, True if other.feasible is None else other.feasible),
    )

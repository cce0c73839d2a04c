"""Keep a planner from playing an untried mean where that mean is not safe.

With two ways round an obstacle, the mean lies between them. `tryout.py` settles this by playing the
mean, and this module serves the decisions that have no tryout. Once a root has met a forbidden
trajectory, or from the start under a constraint, the first row of each iteration plays the mean
itself, and the root then plays only what has been tried. It costs no call and no further step.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import allowed, unranked
from cmcgs_torch.core.noise import GOLDEN
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.targets import RootSamples

_FAR = 10  # times the range of the elites' returns
_ELITE_RATIO, _MIN_ELITES = 0.1, 5
_NEIGHBOURS = 0.25  # of the rows: those nearest to the mean, which stand for it
_MIN_WIDTH = 20  # of an iteration that can spare a row, and whose elites say something
_SMALLEST = 0.02  # of the noise that is held


class Candidates(NamedTuple):
    """The N trajectories of an iteration."""

    actions: Tensor  # [B, N, T, A], scaled
    returns: Tensor  # [B, N]
    length: Tensor  # [B, N]
    first: Tensor  # [B, N]: the first step's reward; not finite where that step is forbidden


class Choice(NamedTuple):
    """A sequence that a planner might play."""

    sequence: Tensor  # [B, T, A], scaled
    expected: Tensor  # [B], as `constraints.ranked` gives it
    feasible: Tensor | None = None  # [B]; None if the search met nothing to doubt it

    def plan(self, steps: Tensor, samples: RootSamples | None, graph: Any = None) -> Plan:
        """Make the plan that plays it, after so many model `steps` [B]."""
        sequence, expected, feasible = self
        rest: Any = {"sequence": sequence, "expected_return": expected, "feasible": feasible}
        return Plan(sequence[:, 0], steps, graph, samples=samples, **rest)


class SafeActionSelector:
    """Chooses, at the end of one decision, between the mean and a trajectory that was tried.

    A fused rollout forbids nothing, and gives it no iteration to `see`.

    Attributes:
        cautious: [B], the roots that play only what they have tried. None while no root does.
    """

    def __init__(self, problem: Problem) -> None:
        self._constrained = problem.constrained
        self._reads = problem.reads_are_free
        self._on_kernels = problem.backend.kernels == "cpu"
        self._last: Candidates | None = None
        self.cautious: Tensor | None = None
        if self._constrained:
            self.cautious = problem.space.low.new_ones(problem.num_roots, dtype=torch.bool)

    def see(self, tried: Candidates) -> None:
        """Keep an iteration, and make the roots that met a forbidden trajectory cautious."""
        self._last = tried
        if not self._constrained and not (self._reads and tried.returns.numpy().min() > -torch.inf):
            met = tried.returns.amin(1) == -torch.inf
            self.cautious = met if self.cautious is None else self.cautious | met

    def choose(self, mean: Choice | None, best: Choice) -> Choice:
        """Choose what to play. `mean` is None for a planner that plays its best trajectory."""
        tried, constrained = self._last, self._constrained
        if tried is None or (mean is None and not constrained):
            return mean or best
        wide = tried.returns.shape[1] >= _MIN_WIDTH
        if mean is None or not wide:
            if mean and self.cautious is None:
                return mean
            choice = _best_known(tried, best, constrained)
            if mean and self.cautious is not None:
                return _where(self.cautious, choice, mean)
            return choice
        if self._on_kernels and self.cautious is None and _all_alike(tried):
            return mean
        elite, poor = _judged(tried, constrained)
        if self._reads and self.cautious is None and not poor.any():
            return mean
        gaps = (tried.actions[:, :, 0] - mean.sequence[:, None, 0]).square().sum(2)
        around = gaps.topk(int(_NEIGHBOURS * gaps.shape[1]), largest=False).indices
        doubt = poor.gather(1, around).any(1)
        nearest = _row(tried, gaps.where(elite, torch.inf).argmin(1), mean)
        choice = _where(elite.any(1), nearest, _best_known(tried, best, constrained))
        return _where(doubt if self.cautious is None else doubt | self.cautious, choice, mean)


def cautious_noise(noise: Tensor, cautious: Tensor | None) -> Tensor:
    """Change the noise [T, B, N, A] of the roots that are `cautious` [B], so that some is allowed.

    The first row has none, and so tries the mean. Every fourth pair holds its first noise
    throughout, each at another size, since white noise breaks any limit on an action's change.
    """
    if cautious is None or noise.shape[2] < _MIN_WIDTH:
        return noise
    row = torch.arange(noise.shape[2], device=noise.device)[:, None]
    size = _SMALLEST ** ((row // 8).to(noise.dtype) * GOLDEN % 1)
    calm = (size * noise[:1]).where(holds(noise), noise) * (row > 0)
    return calm.where(cautious[:, None, None], noise)


def holds(noise: Tensor) -> Tensor:
    """Mark the rows [N, 1] to which `cautious_noise` gives the same noise at every step."""
    row = torch.arange(noise.shape[2], device=noise.device)[:, None]
    return ((row // 2 % 4 == 1) | (row == 0)) & (len(row) >= _MIN_WIDTH)


def _all_alike(tried: Candidates) -> bool:
    """Tell quickly, in a kernel, whether the first steps differ too little for any to be poor."""
    from cmcgs_torch.core.rollout.stats_cpu import all_alike, array

    returns, first, length = array(tried.returns), array(tried.first), tried.length.numpy()
    return all_alike(returns, first, length, _elites(returns.shape[1]), _FAR)


def _elites(width: int) -> int:
    return max(_MIN_ELITES, int(_ELITE_RATIO * width))


def _judged(tried: Candidates, constrained: bool) -> tuple[Tensor, Tensor]:
    """Mark the rows [B, N] that may be played, and those whose first step is far worse."""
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


def _best_known(tried: Candidates, best: Choice, constrained: bool) -> Choice:
    """Take the decision's best allowed trajectory, or else the last iteration's least violation."""
    top, row = tried.returns.masked_fill(tried.length == 0, -torch.inf).max(1)
    has_best = allowed(best.expected, constrained)
    best = Choice(best.sequence, best.expected, has_best)
    return _where(has_best | (top == -torch.inf), best, _row(tried, row, best))


def _row(tried: Candidates, row: Tensor, rest: Choice) -> Choice:
    """Take trajectory `row` [B] of each root, and continue it with `rest` after its end."""
    at, steps = (torch.arange(len(row), device=row.device), row), rest.sequence.shape[1]
    actions, returns, length, first = (part[at] for part in tried)
    actions = torch.cat([actions[:, :steps], rest.sequence[:, actions.shape[1] :]], dim=1)
    played = torch.arange(steps, device=row.device) < length[:, None]
    sequence = torch.where(played[..., None], actions, rest.sequence)
    return Choice(sequence, returns, first.isfinite())


def _where(mask: Tensor, this: Choice, other: Choice) -> Choice:
    assert this.feasible is not None
    return Choice(
        torch.where(mask[:, None, None], this.sequence, other.sequence),
        torch.where(mask, this.expected, other.expected),
        torch.where(mask, this.feasible, True if other.feasible is None else other.feasible),
    )

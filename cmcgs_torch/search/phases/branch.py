"""Branching: a trajectory that is lost goes on from the past of one that is not.

It keeps its own later noise. So no step is spent behind an obstacle, and a way through many narrow
gates is found one gate at a time. The rows differ in when they give up:

    eager     as soon as they are not among the best 30%, to follow one of the best 15%
    patient   when they are far behind, or end with no gain
    stubborn  never, in case a bad start pays in the end

All give up on a broken constraint. Eager rows are short-sighted, and trust the model's every
reward. So they turn patient as far as the model is in doubt, or as endings shape the problem.

Only eager rows follow a probe. It outlasts all others on the way to the mean's own ending, and they
would all come to share that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.search.adaptive.spread import HELD, SHAPES, exactness, lottery
from cmcgs_torch.search.graph import Learned

EAGER, STUBBORN = 2, HELD  # the pairs below and at these numbers, modulo `SHAPES`
TOP, FRONT, UPPER, MIDDLE = 5, 15, 30, 50  # percent, from the best
FAR = 16  # times the gap from TOP to UPPER
ROUNDING = 2.0**-17
BLIND = 0.9  # the doubt beyond which rewards alone make no row give up


class Forks(NamedTuple):
    """Where the rows go on after a step. Each field is [B, N]."""

    parents: Tensor  # most rows are their own
    fell: Tensor  # whether a row branches because it has ended or broken a constraint


def forks(
    learned: Learned,
    stats: RolloutStats,
    violation: Tensor | None,
    pick: Tensor,
    steps: int,
    probes: int,
    can_end: bool,
) -> Forks:
    """Choose each row's parent after one of its `steps`. The first `probes` rows never branch.

    `violation` [B, N] is the sum so far under any constraint, and `pick` [B, N] uniform noise.
    """
    returns, length, unfinished, last_reward = stats
    row, made = torch.arange(returns.shape[1], device=pick.device), length.amax(1, keepdim=True)
    sound = returns.isfinite() if violation is None else returns.isfinite() & (violation <= 0)
    alive = (length == made) & unfinished & sound
    ordered = returns.where(alive, -torch.inf).sort(dim=1, descending=True).values
    last = (alive.sum(1, keepdim=True) - 1).clamp(min=0)
    top, front, upper, middle = (
        ordered.gather(1, last * x // 100) for x in (TOP, FRONT, UPPER, MIDDLE)
    )

    boldness = exactness(learned) * learned.calm.square()
    eager = (row // 2 % SHAPES < EAGER) & lottery(row // 2, boldness[:, None])
    far = upper - FAR * (top - upper) - ROUNDING * upper.abs()
    # An ending is a gain if it beats what a middling row would earn by going on at the best pace.
    going_on = middle + (steps - made) * last_reward.where(alive, -torch.inf).amax(1, keepdim=True)
    poor = torch.where(unfinished, returns < upper.where(eager, far), returns <= going_on)
    lost = (length == made) & (row >= probes) & (~sound | (poor & (row // 2 % SHAPES != STUBBORN)))

    survivors = alive & ~lost
    leaders, others = survivors & (returns >= front), survivors & (row >= probes)
    parents = one_of(leaders, pick).where(eager, one_of(others, pick))
    lost = lost & (parents < len(row)) & (can_end | (learned.doubt[:, None] <= BLIND))
    return Forks(parents.where(lost, row), lost & ~alive)


def one_of(pool: Tensor, pick: Tensor) -> Tensor:
    """Draw a row of the `pool` [B, N] for each row, or N if it is empty."""
    places = pool.cumsum(1)
    return torch.searchsorted(places, (pick * places[:, -1:]).long() + 1)

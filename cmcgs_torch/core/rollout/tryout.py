"""The tryout: play a search's final plans without noise, and take the one that does best.

A mean is no trajectory that the model has seen. It may lie between two ways round an obstacle, or
be drawn to a bound by samples beyond it. So it must prove itself against these rivals:

    inside   the mean of those of its samples that lay inside the bounds
    best     the best trajectory of the search
    start    the caller's own sequence, or else any nominal action; for `auto`, its last plan

Each of the C plans is played twice, which shows how much of a return is chance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.config import PLAYS
from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.core.rollout.safe_action import Candidates, Choice

UNMEASURED = 0.5  # the doubt of a planner that does not measure it
_LEAST_INSIDE = 0.1  # of the weight
_BEST = 2  # its place among the plans
_CHANCE, _MORE_CHANCE = 2.0, 3.0  # deviations that a rival must lead by, and more in full doubt
_SPREADS = 4.0  # that a trajectory of a search must lead by in full doubt


class Verdict(NamedTuple):
    """The plan that won a tryout."""

    choice: Choice
    rows: Tensor  # [B, PLAYS], its places among the tryout's rows
    upheld: Tensor  # [B], whether it is the mean


def inside(weights: Tensor, actions: Tensor, ends: Tensor, mean: Tensor) -> Tensor:
    """Average the `actions` [..., N, A] between the `ends`, by their `weights` [..., N, 1].

    Where next to none lie there, the result [..., A] is `mean`.
    """
    within = weights * ((actions > ends[0]) & (actions < ends[1]))
    mass = within.sum(-2)
    return ((within * actions).sum(-2) / mass).where(mass > _LEAST_INSIDE * weights.sum(-2), mean)


def line_up(*plans: Tensor | None) -> Tensor:
    """Put the plans [B, T, A], in the order above, into the rows [T, B, N, A] of a tryout."""
    rows = [plan.transpose(0, 1) for plan in plans if plan is not None for _ in range(PLAYS)]
    return torch.stack(rows, dim=2)


def judge(
    tried: Candidates,
    searched: Tensor,
    rest: Tensor,
    doubt: Tensor | float,
    constrained: bool,
    has_entrant: bool,
) -> Verdict:
    """Uphold the mean, unless a rival leads it by more than chance.

    A trajectory that a search has found was also picked for whatever errors the model has. So as
    far as the model is in doubt, it must lead by some spreads of the returns too.

    Args:
        tried: The rows of `line_up`, as they were played.
        searched: [B, N], the returns of the search's last iteration.
        rest: [B, T, A], which continues a plan after its end.
        doubt: [B], from 0 for an exact model to 1.
        constrained: Whether the returns are those of `constraints.ranked`.
        has_entrant: Whether a fourth plan is the user's, and not that of the last decision.
    """
    plays = tried.returns.unflatten(1, (-1, PLAYS))
    sound = allowed(plays, constrained).all(2)
    returns = plays.mean(2).where(sound, plays.amin(2))
    gaps = (plays[..., 0] - plays[..., 1]).where(sound, 0)
    chance = (gaps.square().sum(1) / (2 * sound.sum(1).clamp(min=1))).sqrt()

    place = torch.arange(returns.shape[1], device=returns.device)
    found = place == _BEST if has_entrant else place >= _BEST
    by_chance = ((_CHANCE + _MORE_CHANCE * doubt) * chance)[:, None] * (place > 0)
    by_error = (_SPREADS * doubt * _spread(searched, constrained))[:, None] * found
    winner = (returns - by_chance - by_error).argmax(1)

    root = torch.arange(len(winner), device=winner.device)
    rows = PLAYS * winner[:, None] + torch.arange(PLAYS, device=winner.device)
    actions, _, length, first = (part[root[:, None], rows] for part in tried)
    played = torch.arange(rest.shape[1], device=rows.device) < length.amin(1, keepdim=True)
    sequence = actions.mean(1).where(played[..., None], rest)
    choice = Choice(sequence, returns[root, winner], first.isfinite().all(1))
    return Verdict(choice, rows, winner == 0)


def _spread(returns: Tensor, constrained: bool) -> Tensor:
    """Estimate the deviation [B] of the allowed returns, from the half in which they differ less.

    A jump between those that hit an obstacle and those that miss it then does not count.
    """
    sound = allowed(returns, constrained)
    ordered = returns.where(sound, -torch.inf).sort(1, descending=True).values
    last = (sound.sum(1, keepdim=True) - 1).clamp(min=0)
    top, high, low, bottom = (ordered.gather(1, last * x // 100)[:, 0] for x in (10, 45, 55, 90))
    return ((top - high).minimum(low - bottom) / 1.16).nan_to_num(0)  # as for a normal

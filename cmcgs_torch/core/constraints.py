"""Rank trajectories under a constraint, with one number each.

An allowed trajectory keeps its return. Any other gets a number far below all returns, which falls
with its tier and with the logarithm of its violation. So every sort and every kernel ranks them
without knowing. The tiers are 1 for a violation, 2 if the return is not finite, and two more if the
very first step is forbidden.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, describe

Constraint = Callable[[State, Any], Tensor]

_SQUEEZED = -1e13  # an allowed return below this is kept as a logarithm
LEAST_ALLOWED = 2 * _SQUEEZED  # between the allowed and the others
_UNIT, _LEVEL = 1e12, 200  # a float32's logarithm lies within half a level of zero
_LEAST, _MOST = 1e-37, 1e30


def violation_of(constraint: Constraint, state: State, action: Tensor) -> Tensor:
    """Sum what the constraint's values exceed 0 by, as [N]. A NaN is the worst violation."""
    values, rows = constraint(state, action), len(action)
    if not isinstance(values, Tensor) or values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(
            f"constraint returned {describe(values)}; expected a tensor [{rows}] or [{rows}, C]"
        )
    if values.dtype == torch.bool:
        raise ValueError(
            "constraint returned booleans, and True could mean allowed or forbidden; return "
            "numbers that are above 0 where it is forbidden, such as forbidden.float()"
        )
    excess = values.to(torch.promote_types(values.dtype, torch.float32)).nan_to_num(_MOST)
    return excess.clamp(0, _MOST).reshape(rows, -1).sum(1)


def ranked(returns: Tensor, violation: Tensor, first: Tensor) -> Tensor:
    """Fold the violations into the returns. `first` is not finite where step 1 is forbidden."""
    lost = ~returns.isfinite()
    tier = 1 + lost + 2 * ~first.isfinite()
    level = _LEVEL * tier + violation.to(returns.dtype).clamp(_LEAST, _MOST).log()
    squeezed = _SQUEEZED * (1 + (returns / _SQUEEZED).log() / _log_range(returns))
    kept = returns.where(returns >= _SQUEEZED, squeezed)
    return torch.where(lost | (violation > 0), -_UNIT * level, kept)


def is_broken(value: float) -> bool:
    """Tell whether a ranked return is not finite, with no measurable violation to explain it."""
    if value == -math.inf or not value <= LEAST_ALLOWED:
        return value == -math.inf
    tier = round(level := -value / _UNIT / _LEVEL)
    return tier % 2 == 0 and abs(level - tier) * _LEVEL > math.log(_MOST) - 1


def allowed(returns: Tensor, constrained: bool) -> Tensor:
    """Tell which returns belong to trajectories that were finite and broke no constraint."""
    return returns > (LEAST_ALLOWED if constrained else -torch.inf)


def allowed_first(returns: Tensor) -> Tensor:
    """Set the returns that are not allowed to -inf, unless none along the last axis is allowed."""
    return returns.where(
        allowed(returns, True) | ~allowed(returns.amax(-1, True), True), -torch.inf
    )


def unranked(returns: Tensor, constrained: bool) -> Tensor:
    """Undo `ranked`, with -inf for the trajectories that are not allowed."""
    if not constrained:
        return returns
    huge = _SQUEEZED * ((returns / _SQUEEZED - 1) * _log_range(returns)).exp()
    return huge.where(returns < _SQUEEZED, returns).masked_fill(
        returns <= LEAST_ALLOWED, -torch.inf
    )


def _log_range(like: Tensor) -> float:
    return math.log(torch.finfo(like.dtype).max)

"""Planners work on actions scaled to [-1, 1], so that no result depends on their units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Bounds are no measure of the actions when they are further than this from their middle, in
# initial deviations and also in plain numbers. The deviation then stands in for the half range.
_OUT_OF_REACH = 10
# Ranges around 0 that stand for "unbounded": any, and one that is out of reach.
_HUGE, _LARGE = 1e18, 1e3
_AMBIGUOUS = 1e6  # from this range on, bounds on both sides of 0 are often mere placeholders


class ActionSpace(NamedTuple):
    """Converts between the model's units and scaled actions. Each field but `ends` is [A].

    `low` and `high` have the dtype of the model's actions.
    """

    low: Tensor
    high: Tensor
    centre: Tensor
    half_range: Tensor  # the unit of scaled actions
    initial_std: Tensor  # in scaled units
    margin: Tensor  # the unit of `clip_margin`, scaled
    ends: Tensor  # [2, A]: the bounds, scaled

    def scale(self, action: Tensor) -> Tensor:
        """Convert from the model's units."""
        return torch.where(self.half_range > 0, (action - self.centre) / self.half_range, 0)

    def unscale(self, scaled: Tensor) -> Tensor:
        """Convert to the model's units, without clipping."""
        return torch.addcmul(self.centre, self.half_range, scaled)

    def within(self, scaled: Tensor, margin: float | None) -> Tensor:
        """Clamp scaled actions to at most `margin` beyond the bounds, and leave them scaled."""
        return scaled if margin is None else scaled.clamp(*self.limits(margin).unbind())

    def limits(self, margin: float | None) -> Tensor:
        """Return the least and the most [2, A] that `within` lets through."""
        if margin == 0:
            return self.ends
        beyond = self.margin * (torch.inf if margin is None else margin)
        return self.ends + torch.stack([-beyond, beyond])

    def clip(self, scaled: Tensor) -> Tensor:
        """Make the action to play: in the model's units, and inside the bounds."""
        return self.unscale(scaled).to(self.low.dtype).clamp(self.low, self.high)


class Bounds:
    """The bounds as the user gave them, on no device and in float64.

    A search's unit is their half range, unless that says nothing about an action's size: where they
    are infinite, or more than 10 and more than 10 `initial_std` from their middle. The unit is then
    `initial_std`, or else 1.
    """

    def __init__(self, low: Any, high: Any, initial_std: float | Sequence[float] | None) -> None:
        low, high = _bound("action_low", low), _bound("action_high", high)
        if low.shape != high.shape:
            raise ValueError(
                f"action_low has {len(low)} values and action_high {len(high)}; "
                "expected one each per action dimension"
            )
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(
                f"action_low is {low.tolist()} and action_high is {high.tolist()}; "
                "expected low ≤ high in every dimension"
            )
        self.low, self.high = low, high
        stds = initial_std if isinstance(initial_std, Sequence) else [initial_std] * len(low)
        if len(stds) != len(low):
            raise ValueError(
                f"initial_std has {len(stds)} values; expected one number, or one for each of the "
                f"{len(low)} action dimensions"
            )
        self._columns = [_dimension(*x) for x in zip(low, high, stds, strict=True)]

    def space(self, dtype: torch.dtype, device: torch.device) -> ActionSpace:
        """Make the space for actions of that dtype. The search itself runs in at least float32."""
        work = torch.promote_types(dtype, torch.float32)
        with np.errstate(over="ignore"):
            table = np.array(self._columns, np.float64 if work == torch.float64 else np.float32)
        exact_low, exact_high, *others = torch.from_numpy(table.T.copy())
        low, high = exact_low.to(dtype), exact_high.to(dtype)
        if dtype != work:  # half precision rounds a bound visibly, so round it inwards
            low, high = (
                torch.where(low < exact_low, low.nextafter(high), low),
                torch.where(high > exact_high, high.nextafter(low), high),
            )
        ends = torch.stack([low, high])
        space = ActionSpace(*(part.to(device) for part in (low, high, *others, ends)))
        return space._replace(ends=space.scale(space.ends))


def _dimension(low: float, high: float, std: float | None) -> tuple[float, ...]:
    """Compute the fields of `ActionSpace` for one action dimension."""
    half = high / 2 - low / 2
    far = std is not None and half > _OUT_OF_REACH * max(std, 1)
    huge = (_LARGE if far else _HUGE) / 2
    unbounded = half == np.inf or (half >= huge and low < huge and high > -huge)
    if std is None and not unbounded and min(-low, high) >= _AMBIGUOUS / 2:
        raise ValueError(
            f"an action's bounds are {low:g} and {high:g}, which may be its real range or stand "
            "for none; set initial_std to the size of a typical action, or give infinite bounds"
        )
    if not far and not (unbounded and std is None):
        return low, high, low + half, half, std / half if std and half else 1, 1
    # Without bounds, the search starts around 0, or as near to it as one bound allows.
    unit = std or 1
    centre = min(max(0, low + unit), high - unit) if unbounded else low + half
    return low, high, centre, unit, 1, min(1, 1 / unit)


def _bound(name: str, value: Any) -> np.ndarray:
    try:
        bound = np.array(value.tolist() if hasattr(value, "tolist") else value, np.float64)
    except (TypeError, ValueError, RuntimeError):
        bound = None
    if bound is None or bound.ndim != 1 or not len(bound):
        raise ValueError(f"{name} is {value!r}; expected one number per action, as in [-1.0, -1.0]")
    return bound

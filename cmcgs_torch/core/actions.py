"""Planners work on actions scaled to [-1, 1], so that no result depends on their units."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class ActionSpace(NamedTuple):
    """Each field is [A]. `low` and `high` have the dtype of the actions that the model gets."""

    low: Tensor
    high: Tensor
    centre: Tensor
    half_range: Tensor
    initial_std: Tensor  # in scaled units

    @classmethod
    def between(cls, low: Any, high: Any, initial_std: float | None) -> "ActionSpace":
        low, high = _bound("action_low", low), _bound("action_high", high)
        if low.shape != high.shape:
            raise ValueError(
                f"action_low has {len(low)} values and action_high {len(high)}; "
                "expected one each per action dimension"
            )
        if not ((low <= high) & (low < torch.inf) & (high > -torch.inf)).all():
            raise ValueError(
                f"action_low is {low.tolist()} and action_high is {high.tolist()}; "
                "expected low ≤ high in every dimension"
            )
        # Without bounds, the search starts in [-1, 1], or as near to it as one bound allows.
        bounded = (high - low).isfinite()
        half_range = torch.where(bounded, (high - low) / 2, 1)
        centre = torch.where(bounded, low + half_range, low.new_zeros(()).clamp(low + 1, high - 1))
        std = torch.ones_like(low)
        if initial_std is not None:
            std = torch.where(half_range > 0, initial_std / half_range, std)
        return cls(low, high, centre, half_range, std)

    def like(self, leaf: Tensor) -> "ActionSpace":
        """On a state's device, and in its dtype. The search itself runs in at least float32."""
        dtype = leaf.dtype if leaf.is_floating_point() else torch.float32
        work = torch.promote_types(dtype, torch.float32)
        low, high = self.low.to(dtype), self.high.to(dtype)
        if dtype != work:  # half precision rounds a bound visibly, so round it inwards
            low, high = (
                torch.where(low < self.low, low.nextafter(high), low),
                torch.where(high > self.high, high.nextafter(low), high),
            )
        parts = (low, high, *(part.to(work) for part in self[2:]))
        return ActionSpace(*(part.to(leaf.device) for part in parts))

    def scale(self, action: Tensor) -> Tensor:
        return torch.where(self.half_range > 0, (action - self.centre) / self.half_range, 0)

    def unscale(self, scaled: Tensor) -> Tensor:
        return torch.addcmul(self.centre, self.half_range, scaled)

    def within(self, scaled: Tensor, margin: float | None) -> Tensor:
        """Still scaled, and at most `margin` beyond the bounds."""
        if margin is None:
            return scaled
        return scaled.clamp(self.scale(self.low) - margin, self.scale(self.high) + margin)

    def clip(self, scaled: Tensor) -> Tensor:
        """The action to play: in the model's units, and inside the bounds."""
        return self.unscale(scaled).to(self.low.dtype).clamp(self.low, self.high)


def _bound(name: str, value: Any) -> Tensor:
    try:
        values = value.tolist() if hasattr(value, "tolist") else value
        bound = torch.tensor(values, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        bound = None
    if bound is None or bound.ndim != 1 or not len(bound):
        raise ValueError(f"{name} is {value!r}; expected one number per action, as in [-1.0, -1.0]")
    return bound

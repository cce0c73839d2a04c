"""What a planner returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Iteration(NamedTuple):
    """One record of `Plan.trace`, for B roots. The returns are this iteration's own."""

    best_return: Tensor  # [B]; -inf if none was finite
    mean_return: Tensor  # [B], of the finite ones
    infeasible: Tensor  # [B]: the share of the returns that were not finite
    num_nodes: Tensor | None  # [B, L] from CMCGS; 0 in a layer that it did not have yet

    @classmethod
    def of(cls, returns: Tensor, count: Any, num_nodes: Tensor | None = None) -> "Iteration":
        """From returns [B, N], of which `count` were played. The others are -inf."""
        finite = returns.isfinite()
        mean = torch.where(finite, returns, 0).sum(1) / finite.sum(1)
        return cls(returns.amax(1), mean, 1 - finite.sum(1) / count, num_nodes)


@dataclass(frozen=True)
class Plan:
    """A decision for B roots. A planner of your own may leave out all but the first two fields."""

    action: Any  # [B, A], or B samples of the space that the planner was made for
    model_steps: Tensor  # [B]: those that were charged to the budget
    graph: Any = None  # a GraphView from CMCGS
    sequence: Any = field(default=None, kw_only=True)  # [B, H, A]
    expected_return: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B]
    model_rows: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B]
    feasible: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B]
    trace: list[Iteration] | None = field(default=None, kw_only=True)  # if it was asked for

"""What a planner returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.targets import Root, RootSamples


class Iteration(NamedTuple):
    """One record of `Plan.trace`, for B roots. The returns are this iteration's own."""

    best_return: Tensor  # [B]; -inf if none was finite
    mean_return: Tensor  # [B], of the finite ones
    infeasible: Tensor  # [B]: the share of the returns that were not finite
    num_nodes: Tensor | None  # [B, L] from CMCGS; 0 in a layer that it did not have yet

    @classmethod
    def of(cls, returns: Tensor, count: Any, num_nodes: Tensor | None = None) -> "Iteration":
        """Summarise returns [B, N], of which `count` were played and the others are -inf."""
        finite = returns.isfinite()
        mean = torch.where(finite, returns, 0).sum(1) / finite.sum(1)
        return cls(returns.amax(1), mean, 1 - finite.sum(1) / count, num_nodes)


@dataclass(frozen=True)
class Plan:
    """A decision for B roots. A planner of your own may leave out all but the first two fields.

    Attributes:
        action: What to play now: [B, A], or B samples of the space that the planner was made for.
        model_steps: [B], the steps that were charged to the budget.
        graph: A `GraphView` of CMCGS's nodes and samples.
        sequence: [B, H, A], the actions to play open-loop, from `action` on. CMCGS's follow one
            branch of its graph, since the mean of all could lie between two.
        expected_return: [B], the mean return of the trajectories behind it; NaN if time ran out.
        model_rows: [B], the rows that the model computed, also for trajectories that had ended.
        feasible: [B], whether the model allows the action.
        trace: A record of each iteration, if the caller asked for it.
        samples: The search's last first actions, from which `root` is made.
    """

    action: Any
    model_steps: Tensor
    graph: Any = None
    sequence: Any = field(default=None, kw_only=True)
    expected_return: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]
    model_rows: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]
    feasible: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]
    trace: list[Iteration] | None = field(default=None, kw_only=True)
    samples: RootSamples | None = field(default=None, kw_only=True, repr=False)

    @cached_property
    def root(self) -> Root:
        """Training targets: the distribution of the first action, and a value without noise.

        They are computed when they are first read. If the decision had no tryout, the model then
        plays the sequence once, so read them before you change its weights.
        """
        if "_targets" not in vars(self):
            raise AttributeError("only a plan that a planner has returned has a root")
        return vars(self).pop("_targets").root()

    def __getstate__(self) -> dict[str, Any]:
        """Give a copy the targets themselves, so that it holds no model."""
        root = {"root": self.root} if "_targets" in vars(self) else {}
        return vars(self) | root

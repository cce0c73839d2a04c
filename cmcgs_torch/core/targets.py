"""What a learner takes from a search: the distribution of the first action, and a value."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.core.noise import Random

_ELITE_RATIO = 0.1


class Root(NamedTuple):
    """Training targets for B roots, in the model's units. A discrete part is one-hot.

    Attributes:
        mean: [B, A], the action that the search prefers. Of a discrete part, the chances.
        std: [B, A], the weighted deviation of `actions`.
        actions: [B, N, A], the first actions of the search's last samples, within the bounds.
        weights: [B, N], which sum to 1. A sample that is not allowed has none.
        value: [B], the return of the planned sequence without noise, with any value head.
    """

    mean: Tensor
    std: Tensor
    actions: Tensor
    weights: Tensor
    value: Tensor


class RootSamples(NamedTuple):
    """The first actions that a search ended with, as it leaves them for `Root`."""

    actions: Tensor  # [B, N, A], scaled
    returns: Tensor  # [B, N]
    weights: Tensor | None = None  # [B, N], in any unit; None weighs the best tenth alike
    mean: Tensor | None = None  # [B, A], scaled, if the search prefers another than it plays
    is_tried: bool = False  # whether the plan's expected return is that of its own sequence


class Targets(NamedTuple):
    """All that makes a `Root`, which costs nothing until it is asked for."""

    samples: RootSamples | None
    action: Tensor  # [B, A], flat and in the model's units
    space: ActionSpace
    constrained: bool
    choices: list[slice]  # the discrete parts
    value: Callable[[], Tensor]

    def weighted_actions(self) -> tuple[Tensor, Tensor]:
        """Return the actions [B, N, A] and their weights. Without any, a root has the plan's."""
        if self.samples is None:
            return self.action[:, None].clone(), torch.ones_like(self.action[:, :1])
        scaled, returns, weights, *_ = self.samples
        if weights is None:
            elites = min(max(2, round(_ELITE_RATIO * returns.shape[1])), returns.shape[1])
            weights = (returns >= returns.topk(elites).values[:, -1:]).to(returns.dtype)
        weights = weights.to(returns.dtype).where(allowed(returns, self.constrained), 0)
        weights = weights / weights.sum(1, keepdim=True)
        found, actions = weights.isfinite().all(1), self.space.clip(scaled.nan_to_num(0))
        actions = actions.where(found[:, None, None], self.action[:, None])
        for part in self.choices:
            actions[..., part] = torch.zeros_like(actions[..., part]).scatter(
                2, actions[..., part].argmax(2, keepdim=True), 1
            )
        return actions, weights.nan_to_num(1 / weights.shape[1])

    @torch.no_grad()
    def root(self) -> Root:
        """Compute the targets."""
        actions, weights = self.weighted_actions()
        centre = (weights[..., None] * actions).sum(1)
        variance = (weights[..., None] * (actions - centre[:, None]).square()).sum(1)
        own = self.samples and self.samples.mean
        mean = self.space.clip(own) if isinstance(own, Tensor) else self.action.clone()
        for part in self.choices:
            mean[:, part] = centre[:, part]
        return Root(mean, variance.sqrt().to(mean.dtype), actions, weights, self.value())

    def draw(self, random: Random) -> Tensor:
        """Draw one action [B, A] for each root. The model has tried it, and allows it."""
        actions, weights = self.weighted_actions()
        waits = -(1 - random.uniform(*weights.shape)).log() + torch.finfo(torch.float32).tiny
        return actions.take_along_dim((weights / waits).argmax(1)[:, None, None], dim=1)[:, 0]

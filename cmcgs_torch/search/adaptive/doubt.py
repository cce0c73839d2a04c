"""Doubt a model as far as it fails to foresee each new root.

Its error is measured against how far the whole noise of an action moves the next state. A model
that is off by a third of that is in full doubt, since finer differences between actions drown.
"""

from typing import NamedTuple

from torch import Tensor

from cmcgs_torch.search.adaptive.feedback import tamed
from cmcgs_torch.search.graph import Graph

_WARY = 3.0
_RETENTION = 0.8  # of the recent doubt, from one decision to the next
_MEMORY = 10  # decisions in the usual doubt
LEAST_EFFECT = 1e-4  # the share of a state's variance that is put down to the actions, at least


class Forecast(NamedTuple):
    """What the last decision expected of the next root. Zeros stand for no forecast."""

    state: Tensor  # [B, F]; NaN where the forecast has been overtaken
    weight: Tensor  # [B, F], of each squared error. It is 0 for a feature that no action moves


class Doubt(NamedTuple):
    """How wrong the forecasts have been, from 0 to 1. Each field is [B, 1], and starts as 0."""

    recent: Tensor  # rises at once, and fades
    usual: Tensor  # a running mean
    decisions: Tensor


def update(doubt: Doubt, forecast: Forecast, roots: Tensor) -> Doubt:
    """Compare the features [B, F] of the new roots with their forecast."""
    squares = (tamed(roots) - forecast.state).square() * forecast.weight
    error = (_WARY * squares.sum(1, keepdim=True).sqrt()).clamp(max=1)
    known = forecast.weight.any(1, keepdim=True) & ~error.isnan()
    error = error.where(known, 0)
    count = (doubt.decisions + known).clamp(max=_MEMORY)
    usual = doubt.usual.lerp(error, known / count.clamp(min=1))
    return Doubt(error.maximum(_RETENTION * doubt.recent), usual, count)


def forecast(graph: Graph, factor: float, expected: Tensor, chance: Tensor) -> Forecast:
    """Set the error's unit from the first two layers' samples.

    `expected` [B, F] is the next root, and `chance` [B, F] the variance that the model gives it.
    """
    samples = graph.samples
    moved = _variance(tamed(samples.features[:, 1]), samples.node[:, 1] >= 0)
    noise = (
        _variance(samples.actions[:, 0], samples.node[:, 0] >= 0)
        / (factor * graph.initial_std).square()
    )
    effect = (
        (moved - chance).sum(1, keepdim=True).maximum(LEAST_EFFECT * moved.sum(1, keepdim=True))
    )
    weight = noise.mean(1, keepdim=True) / effect * (moved > 0)
    return Forecast(tamed(expected), weight.nan_to_num(0, 0, 0))


def _variance(x: Tensor, stored: Tensor) -> Tensor:
    """Compute the variance [B, F] of samples [B, S, F]. It is exactly 0 where they are equal."""
    weight = (stored.to(x.dtype) / stored.sum(1, keepdim=True).clamp(min=1))[..., None]
    offsets = x - x[:, :1]
    return (weight * (offsets - (weight * offsets).sum(1, keepdim=True)).square()).sum(1)

"""Learn a linear policy from the search's own samples, over all layers and decisions of a root.

A node's action is then its mean, plus `gain` times the state's offset from the node's centre. The
policy also proposes the new last layer of a warm start, and pulls the other layers towards it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph

MOST_PUSH = 2.0  # in half ranges
_MOST_FEATURES, LARGEST = 128, 1e12
RETENTION = 0.97  # of the moments, from one decision to the next
PRIOR = 40  # layers' worth of samples that a new regression is as careful as


class Regression(NamedTuple):
    """Weighted moments of G evenly spaced features, and of the actions. They start as zeros."""

    mass: Tensor  # [B, 1, 1]
    mean: Tensor  # [B, 1, G + A]
    scatter: Tensor  # [B, G, G + A]
    gain: Tensor  # [B, F, A]

    @staticmethod
    def shapes(features: int, actions: int) -> list[tuple[int, int]]:
        """List the shapes of the fields, without the axis B."""
        used = len(range(0, features, _stride(features)))
        return [(1, 1), (1, used + actions), (used, used + actions), (features, actions)]


def tamed(features: Tensor) -> Tensor:
    """Set those features to 0 that are not finite, or whose squares would overflow."""
    return features.where(features.abs() < LARGEST, 0)


def thinned(features: Tensor) -> Tensor:
    """Take the G evenly spaced features that feedback uses, tamed."""
    return tamed(features[..., :: _stride(features.shape[-1])])


def push(offsets: Tensor, gain: Tensor) -> Tensor:
    """Compute what the feedback adds to an action [..., A], for a state's `offsets` [..., F]."""
    with full_precision(gain.device):
        return (offsets @ gain).nan_to_num(0).clamp(-MOST_PUSH, MOST_PUSH)


def learn(
    config: CMCGSConfig, old: Regression, graph: Graph, weights: Tensor, limits: Tensor
) -> Regression:
    """Add the stored samples, with their `weights` [B, L, S], and solve for the gain."""
    samples, layers = graph.samples, weights.shape[1]
    stride = _stride(samples.features.shape[3])
    x = thinned(samples.features)
    rows = torch.cat([x, samples.actions.clamp(*limits)], 3).flatten(1, 2)
    # A late layer has seen few rewards, and its best actions are short-sighted.
    foresight = torch.linspace(1, 1 / layers, layers, dtype=x.dtype, device=x.device)[:, None]
    weights = (weights * foresight * allowed(samples.returns, True)).flatten(1)[:, None]

    with full_precision(x.device):
        mass, mean, scatter = accumulate(*old[:3], rows, weights, RETENTION)
        gain = torch.zeros_like(old.gain)
        gain[:, ::stride] = _ridge(config.feedback_ridge, mass, mean, scatter)
    return Regression(mass, mean, scatter, gain)


def accumulate(
    mass: Tensor, mean: Tensor, scatter: Tensor, rows: Tensor, weights: Tensor, retention: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Fade the moments of a regression, and add `rows` [B, M, ·] with their `weights` [B, 1, M]."""
    kept, used = retention * mass, scatter.shape[1]
    mass = kept + weights.sum(2, keepdim=True)
    new_mean = mean + weights @ (rows - mean) / mass.clamp(min=1e-6)
    offsets, moved = rows - new_mean, mean - new_mean
    added = (offsets[..., :used].mT * weights) @ offsets
    return mass, new_mean, added + retention * scatter + kept * moved[..., :used].mT * moved


def proposals(regression: Regression, states: Tensor) -> Tensor:
    """Compute the linear policy's actions [B, L, A] in states [B, L, F]."""
    stride, used = _stride(states.shape[2]), regression.scatter.shape[1]
    offsets = states[..., ::stride] - regression.mean[..., :used]
    return regression.mean[..., used:] + push(offsets, regression.gain[:, ::stride])


def _ridge(strength: float, mass: Tensor, mean: Tensor, scatter: Tensor) -> Tensor:
    """Solve for the gain in each feature's own deviations. A constant feature gets none."""
    used, eps = scatter.shape[1], torch.finfo(scatter.dtype).eps
    spread = scatter.diagonal(0, 1, 2)[..., None].sqrt()  # [B, G, 1]
    varies = spread > 64 * eps * mean[..., :used].mT.abs() * mass.sqrt()
    unit = torch.where(varies, 1 / spread, 0)
    eye = torch.eye(used, dtype=mass.dtype, device=mass.device)
    penalty = strength * (1 + PRIOR / mass.clamp(min=1e-6)) * eye
    # Unlike `solve`, these do not ask a GPU whether all went well.
    root = torch.linalg.cholesky_ex(unit * scatter[..., :used] * unit.mT + penalty).L
    half = torch.linalg.solve_triangular(root, unit * scatter[..., used:], upper=False)
    return (unit * torch.linalg.solve_triangular(root.mT, half, upper=True)).nan_to_num(0, 0, 0)


def _stride(features: int) -> int:
    return -(-features // _MOST_FEATURES)

"""Pick the best of an iteration's sequences, and fit a Gaussian to them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Scored(NamedTuple):
    actions: Tensor  # [T, B, N, A]
    returns: Tensor  # [B, N]; -inf where a sequence was not finite, or not paid for
    paid: Tensor  # [B] sequences


def mean_return(returns: Tensor, weights: Tensor) -> Tensor:
    """[B], over the returns [B, N] that have a weight."""
    return (weights * returns.where(weights > 0, 0)).sum(1) / weights.sum(1)


def best_of(scored: Scored, count: int) -> Scored:
    """Best first."""
    returns, rows = scored.returns.topk(min(count, scored.returns.shape[1]), dim=1)
    return Scored(
        scored.actions.take_along_dim(rows[None, :, :, None], dim=2), returns, scored.paid
    )


def fit(actions: Tensor, elite: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian of the sequences that `elite` [B, N] marks. The old one where it marks none."""
    weight = elite[:, :, None].to(actions.dtype)
    count = weight.sum(1, keepdim=True)
    mean = torch.where(count > 0, (weight * actions).sum(2, keepdim=True) / count, mean)
    variance = (weight * (actions - mean).square()).sum(2, keepdim=True) / count
    return mean, torch.where(count > 0, variance.sqrt(), std)

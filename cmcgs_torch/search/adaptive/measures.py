"""Choose each root's discount, and how far its noise may shrink in doubt, from its last samples.

Both compare the two trajectories of a pair, whose noise is opposite. Half their difference is what
the noise's direction earns, and their mean is what its size costs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.search.graph import Samples

RETENTION = 0.98  # of the influence, from one decision to the next
_PRIOR = 0.05  # the influence that every lag is credited with at first
_LEAST_DISCOUNT = 0.7
CURVED, RATE, LEAST_NOISE = 2.0, 0.1, 0.1


class Measured(NamedTuple):
    """What a root's samples have shown so far. It starts as zeros."""

    influence: Tensor  # [B, L]: a fading sum of the rewards' R² on the first action
    log_noise: Tensor  # [B, 1], at most 0: of the factor on the floor that doubt sets


def rewards_by_trajectory(samples: Samples) -> Tensor:
    """Line up each layer's rewards [B, L, S] with the trajectories of the root layer's slots."""
    numbers, slots = samples.trajectory, samples.node.shape[2]
    place = (numbers - 1) % slots
    stored = (samples.node >= 0) & (numbers[:, :1].expand_as(numbers).gather(2, place) == numbers)
    return torch.zeros_like(samples.rewards).scatter_add(2, place, samples.rewards.where(stored, 0))


def measure(old: Measured, samples: Samples, rewards: Tensor) -> Measured:
    """Measure how long the first action's effect lasts, and adjust the floor of the noise.

    The floor falls while the first reward varies more with its size than the return does with
    its direction, and rises again otherwise.
    """
    pairs = rewards.shape[2] // 2

    def halves(x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : 2 * pairs : 2], x[..., 1 : 2 * pairs : 2]

    noise, gains = torch.sub(*halves(samples.actions[:, 0].mT)), torch.sub(*halves(rewards))
    noise = noise / noise.square().mean(2, keepdim=True).sqrt()  # [B, A, pairs]
    gains = gains / (2 * rewards.std(2, keepdim=True))  # [B, L, pairs]
    noise, gains = noise.nan_to_num(0, 0, 0).mT, gains.nan_to_num(0, 0, 0)
    # Squared covariances, without each pair's product with itself, which would bias them.
    squares = (gains @ noise).square() - gains.square() @ noise.square()
    influence = squares.sum(2) / (pairs * (pairs - 1))

    # Only what a step's own reward charges counts: where noise costs by upsetting a balance, the
    # feedback learns from it. Rewards that are mere chance give a curvature of 1.
    charged = rewards.shape[1] * torch.add(*halves(rewards[:, 0])).var(1, keepdim=True)
    curvature = charged / torch.sub(*halves(rewards.sum(1))).square().mean(1, keepdim=True)
    change = RATE * (CURVED / curvature).log().nan_to_num(0).clamp(-2, 1)
    log_noise = (old.log_noise + change).clamp(math.log(LEAST_NOISE), 0)
    return Measured(RETENTION * old.influence + influence, log_noise)


def discount(foresight: float, measured: Measured) -> Tensor:
    """Choose the discount [B] at which the first action's influence on the rewards fades.

    It compares the first third of the layers with the rest. Later rewards are mostly noise to it.
    """
    influence, layers = measured.influence + _PRIOR, measured.influence.shape[1]
    if layers < 3:
        return torch.ones_like(influence[:, 0])
    near, far = (x.mean(1).clamp(min=1e-3) for x in influence.tensor_split([layers // 3], dim=1))
    return (foresight * (far / near) ** (2 / layers)).clamp(_LEAST_DISCOUNT, 1)


def credit_matrix(discounts: Tensor, past: Tensor, steps: int) -> Tensor:
    """Make the weights [B, T, T] with which each layer is credited each step's reward.

    The rewards before a layer have the weight `past` [B].
    """
    step = torch.arange(steps, device=discounts.device)
    lag = step - step[:, None]
    return (discounts[:, None, None] ** lag.clamp(min=0)).where(lag >= 0, past[:, None, None])

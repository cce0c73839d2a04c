"""Learn how the real body takes an action, so that a plan that lasts on the model lasts on it too.

Each new root is compared with the one that the last plan expected. The regulator's dynamics turn
that error into the change of action that would have caused it, and a slope and an offset for each
action dimension follow those changes. On an exact model, both stay at exactly 0.
"""

import torch
from torch import Tensor

from cmcgs_torch.search.depth.regulator import Regulator, cause_of

_RATE = 0.15
_LEAST, _MOST = 1e-4, 0.3  # in initial deviations: below is rounding, and above a knock


def as_taken(actions: Tensor, motors: Tensor) -> Tensor:
    """Turn actions [B, N, A] into those that do on the model what they would do in reality.

    `motors` [B, 2, A] are the slope and the offset of the difference.
    """
    return torch.addcmul(actions + motors[:, 1:], actions, motors[:, :1])


def calibrated(
    motors: Tensor, regulator: Regulator, played: Tensor, error: Tensor, std: Tensor
) -> Tensor:
    """Take a step of normalised least mean squares.

    The action `played` [B, 1, A] has led to a state that is off by `error` [B, 1, G].
    """
    change = cause_of(regulator, error).to(motors.dtype) / std
    change = change.clamp(-_MOST, _MOST) * (change.abs() > _LEAST) * std
    inputs = torch.cat([played / std.square(), torch.ones_like(played)], dim=1)
    return motors + 2 * _RATE * change * inputs / (1 + (played / std).square())

"""What sweeps teach about a body: which states are safe, and the feedback that holds it there.

Both are linear in the G features that feedback uses, and are weighted by a row's life: the steps
that its longest line of descendants went on for. They are fitted in float64, since a regulated
action is all but a function of the state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.search.adaptive.feedback import accumulate

LONGEST_LIFE = 40  # steps. A row that outlives them counts as safe
_SAFETY_RETENTION, _DYNAMICS_RETENTION = 0.99, 0.8  # from one sweep to the next
_EFFORT = 10  # the price of an action's initial deviation, where a feature's deviation costs 1
_DISCOUNT, _RICCATI_STEPS, _TINY = 0.99, 3, 1e-9


class Safety(NamedTuple):
    """A linear value, which tells the rows of a layer that will outlast the others."""

    scatter: Tensor  # [B, G, G + 1], of the features with themselves and with the life
    weights: Tensor  # [B, G, 1]

    @staticmethod
    def shapes(features: int) -> list[tuple[int, int]]:
        """List the shapes of the fields, without the axis B."""
        return [(features, features + 1), (features, 1)]


class Regulator(NamedTuple):
    """A linear-quadratic regulator, for regressed dynamics. It holds a body at its mean state."""

    mass: Tensor  # [B, 1, 1]
    mean: Tensor  # [B, 1, G + A + G]: of the states, the actions and the next states
    scatter: Tensor  # [B, G + A, G + A + G]
    cost: Tensor  # [B, G + 1, G + 1], to go from an offset and a 1
    gain: Tensor  # [B, G + 1, A]; its last row is added to the nominal action

    @staticmethod
    def shapes(features: int, actions: int) -> list[tuple[int, int]]:
        """List the shapes of the fields, without the axis B."""
        inputs, affine = features + actions, features + 1
        moments = [(1, 1), (1, inputs + features), (inputs, inputs + features)]
        return [*moments, (affine, affine), (affine, actions)]


def fit_safety(old: Safety, states: Tensor, life: Tensor, counted: Tensor) -> Safety:
    """Regress the `life` [B, T, N] on the `states` [B, T, N, G], within each layer."""
    rows = torch.cat([states, life[..., None]], dim=3).to(old.scatter.dtype)
    rows = ((rows - rows.mean(2, keepdim=True)) * counted[..., None]).flatten(1, 2)
    scatter = _SAFETY_RETENTION * old.scatter + rows[..., :-1].mT @ rows
    return Safety(scatter, _ridge(scatter, 0.01))


def fit_regulator(
    old: Regulator, steps: Tensor, life: Tensor, nominal: Tensor, std: Tensor
) -> Regulator:
    """Regress the dynamics, and take a few Riccati steps from the last cost.

    `steps` [B, M, G + A + G] are states, actions and next states, with their `life` [B, M].
    Actions are priced by their distance from `nominal` [B, 1, A], in units of `std` [A].
    """
    steps, life, nominal, std = (x.to(old.mean.dtype) for x in (steps, life, nominal, std))
    mass, mean, scatter = accumulate(*old[:3], steps, life.square()[:, None], _DYNAMICS_RETENTION)
    affine, actions = old.gain.shape[1:]
    home, usual, after = mean.split([affine - 1, actions, affine - 1], dim=2)
    moments = scatter / mass.clamp(min=_TINY)
    by_state, by_action = _ridge(moments, 1e-6).split([affine - 1, actions], dim=1)
    drift = after - home + (nominal - usual) @ by_action
    # It takes an offset from home, a 1 and an action's offset to the next offset and a 1.
    dynamics = torch.nn.functional.pad(torch.cat([by_state, drift, by_action], dim=1), (0, 1))
    dynamics[:, affine - 1, -1] = 1

    variance = moments.diagonal(0, 1, 2)[:, : affine - 1] + _TINY
    effort = (_EFFORT / std.square()).expand(len(mass), -1)
    price = torch.cat([1 / variance, torch.zeros_like(mass[:, 0]), effort], dim=1).diag_embed()
    cost = old.cost
    for _ in range(_RICCATI_STEPS):
        q = price + _DISCOUNT * dynamics @ cost @ dynamics.mT
        gain = -_solve(q[:, affine:, affine:], q[:, affine:, :affine]).mT
        cost = q[:, :affine, :affine] + gain @ q[:, affine:, :affine]
        cost = ((cost + cost.mT) / 2).nan_to_num(0, 0, 0)
    return Regulator(mass, mean, scatter, cost, gain)


def cause_of(regulator: Regulator, error: Tensor) -> Tensor:
    """Find the change of action [B, 1, A] that best explains a next state's `error` [B, 1, G]."""
    used, moments = error.shape[2], regulator.scatter / regulator.mass.clamp(min=_TINY)
    by_action = _ridge(moments, 1e-6)[:, used:]
    weighted = by_action / (moments.diagonal(0, 1, 2)[:, None, :used] + _TINY)
    return _ridge(weighted @ torch.cat([by_action, error.to(moments.dtype)], dim=1).mT, 0.01).mT


def _ridge(scatter: Tensor, strength: float) -> Tensor:
    """Regress the last columns of a scatter matrix [B, X, X + Y] on its first."""
    inputs, targets = scatter.tensor_split([scatter.shape[1]], dim=2)
    penalty = strength * inputs.diagonal(0, 1, 2) + _TINY
    return _solve(inputs + penalty.diag_embed(), targets)


def _solve(matrix: Tensor, targets: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, targets).result.nan_to_num(0, 0, 0)

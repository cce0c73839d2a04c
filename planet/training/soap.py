"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariance.

Updates are what a CPU is short of, and this gets far more out of each than Adam does.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _DECAY = 0.9, 0.98
_REFRESH = 20  # steps between eigendecompositions
_LARGEST_AXIS = 300  # longer axes are not rotated


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.steps = 0
        self.states: list[dict[str, Any]] = []
        for parameter in self.parameters:
            zeros = parameter.new_zeros(_shape(parameter))
            sizes = enumerate(zeros.shape if zeros.ndim > 1 else ())
            axes = {axis: n for axis, n in sizes if 1 < n <= _LARGEST_AXIS}
            self.states.append(
                {
                    "mean": zeros,
                    "square": zeros.clone(),
                    "covariance": {axis: zeros.new_zeros(n, n) for axis, n in axes.items()},
                    "basis": {axis: torch.eye(n, device=zeros.device) for axis, n in axes.items()},
                }
            )

    @torch.no_grad()
    def step(self, loss: Tensor, rate: float) -> None:
        """Take one step down `loss`, with gradients clipped to norm 1."""
        gradients = torch.autograd.grad(loss, self.parameters)
        scale = 1 / torch.stack([g.norm() for g in gradients]).norm().clamp(min=1)
        self.steps += 1
        rate *= (1 - _DECAY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        for parameter, gradient, state in zip(self.parameters, gradients, self.states, strict=True):
            gradient = gradient.reshape(state["mean"].shape) * scale
            if self.steps % 2:
                for axis, covariance in state["covariance"].items():
                    rows = gradient.movedim(axis, 0).flatten(1)
                    covariance.addmm_(rows, rows.T, beta=_DECAY**2)
            rotated = _rotate(gradient, state["basis"])
            state["mean"].lerp_(rotated, 1 - _MOMENTUM)
            state["square"].lerp_(rotated.square(), 1 - _DECAY)
            update = state["mean"] / (state["square"].sqrt() + 1e-9)
            parameter -= rate * _rotate(update, state["basis"], back=True).reshape(parameter.shape)
            if self.steps % _REFRESH == 3:
                _refresh(state)

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "states": self.states}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.steps, self.states = saved["steps"], saved["states"]


def learning_rate(peak: float, update: int, total: int) -> float:
    """A short warm-up, then a straight line down to a hundredth."""
    return peak * min((update + 1) / 30, max(0.01, 1 - update / total))


def _shape(parameter: Tensor) -> tuple[int, ...]:
    if parameter.ndim == 2 and len(parameter) == 3 * parameter.shape[1]:  # a GRU's three gates
        return (3, parameter.shape[1], parameter.shape[1])
    return tuple(parameter.flatten(2).shape if parameter.ndim > 2 else parameter.shape)


def _rotate(x: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    for axis, basis in bases.items():
        x = torch.tensordot(x, basis, dims=([axis], [int(back)])).movedim(-1, axis)
    return x


def _refresh(state: dict[str, Any]) -> None:
    """Move to the covariances' current eigenvectors, and take both moments along."""
    change = {}
    for axis, covariance in state["covariance"].items():
        basis = torch.linalg.eigh(covariance.double())[1].float().contiguous()
        change[axis] = state["basis"][axis].T @ basis
        state["basis"][axis] = basis
    state["mean"] = _rotate(state["mean"], change).contiguous()
    squared = {axis: matrix.square() for axis, matrix in change.items()}
    state["square"] = _rotate(state["square"], squared).contiguous()

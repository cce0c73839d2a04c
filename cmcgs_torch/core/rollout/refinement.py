"""Finish a plan by gradient, through a differentiable model.

The ranked return points towards less violation wherever the constraint is broken, and towards more
reward elsewhere. So Adam needs only its direction, and the best sequence on its way is kept.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout.open_loop import score
from cmcgs_torch.core.states import State, leaves, map_state

_FIRST_STEP = 0.25  # in initial deviations. It falls to 0
_MOMENTUM, _ENERGY = 0.6, 0.9  # what Adam's two moments keep, from one step to the next
_NO_GRADIENT = "refine_steps needs a model that torch can differentiate with respect to the action"


class Refined(NamedTuple):
    """The best sequence that the gradient steps met."""

    sequence: Tensor  # [B, H, A], scaled
    returns: Tensor  # [B], as `constraints.ranked` gives them
    improved: Tensor  # [B]: whether it is another than they began with
    rollouts: int


def refine(
    problem: Problem, roots: State, sequence: Tensor, steps: int, discount: float, clock: Clock
) -> Refined | None:
    """Take that many steps from a scaled `sequence` [B, H, A]. None says that time had run out.

    No tensor of the `problem` may be one of inference mode.
    """
    best: Refined | None = None
    moment, energy, space = torch.zeros_like(sequence), torch.zeros_like(sequence), problem.space
    with clock.spare_time():
        for step in range(1, steps + 2):
            clock.check()
            returns, direction = _ascent(problem, roots, sequence, discount)
            best = best or Refined(sequence, returns, returns > returns, 0)
            better = returns > best.returns
            kept = sequence.where(better[:, None, None], best.sequence)
            best = Refined(kept, returns.maximum(best.returns), best.improved | better, step)

            moment = direction.lerp(moment, _MOMENTUM)
            energy = direction.square().lerp(energy, _ENERGY)
            size = (energy / (1 - _ENERGY**step)).sqrt() + 1e-8
            rate = _FIRST_STEP * (1 - (step - 1) / steps) ** 2 / (1 - _MOMENTUM**step)
            sequence = space.within(sequence + rate * space.initial_std * moment / size, 0)
    return best


def _ascent(
    problem: Problem, roots: State, sequence: Tensor, discount: float
) -> tuple[Tensor, Tensor]:
    """Score the sequences, and give each one's gradient [B, H, A] with a largest entry of 1."""
    tracked = []

    def watched(state: State, action: Tensor) -> tuple[Any, ...]:
        result = problem.model(state, action)
        tracked.append(any(x.requires_grad for x in leaves(result)))
        return result

    with torch.inference_mode(False), torch.enable_grad():
        sequence, roots = sequence.clone().requires_grad_(), map_state(torch.clone, roots)
        try:
            returns = score(replace(problem, model=watched), roots, sequence, discount)
            differentiable = any(tracked) and returns.requires_grad
            found = differentiable and torch.autograd.grad(
                returns.sum(), sequence, allow_unused=True
            )
        except RuntimeError as error:  # the same model has just run without gradients
            raise ValueError(f"{_NO_GRADIENT}, and this one fails: {error}") from error
    if not found or found[0] is None:
        raise ValueError(f"{_NO_GRADIENT}, and this one gives no gradient; set refine_steps to 0")
    gradient = found[0].nan_to_num(0, 0, 0)
    return returns.detach(), (gradient / gradient.abs().amax((1, 2), keepdim=True)).nan_to_num(0)

"""A model may offer a fused rollout: one launch that takes trajectories through all their steps.

The model's kernel calls two Triton functions of the planner's, for a tile of trajectories `n`
[1, M] of one root. The first of its arguments is the planner's own, and the kernel passes it on.

    choose(given, step, root, roots, n, width, features, proposed, a, F, A) -> actions [A', M]
        Before each step. `features` points to that step's [N, F]. `proposed` are the policy's
        actions, or None. `a` [A', 1] counts to a power of two that holds the A dimensions.
    score(given, steps, root, n, width, rewards, stride)
        After the last. `rewards` points to the root's [T, stride].
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.core.cuda.twins import BORDERS, ROUNDED, Pair
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout_stats import RolloutStats, closed, final_values
from cmcgs_torch.core.states import Features, State, leaves

Callback = tuple[gpu.Function, Any]  # with its first argument


class FusedRollout(Protocol):
    dtype: torch.dtype  # of its matrix products

    def __call__(
        self, roots: State, width: int, steps: int, choose: Callback, score: Callback
    ) -> tuple[Tensor, Tensor, Any]:
        """Each step's reward [B, T, N], the features before it [B, T, N, F], and a function that
        gives the last state."""


class Rollout(NamedTuple):
    rewards: Tensor  # [B, T, N]: each step's part of the return
    features: Tensor  # [B, T, N, F]
    stats: RolloutStats


def offered(model: Any, features: Features | None, policy: Any) -> FusedRollout | None:
    """Ask the model, or the object whose method it is. It answers None for what it cannot serve."""
    offer = getattr(getattr(model, "__self__", model), "fused_rollout", None)
    return offer(model, features, policy) if offer else None


def roll_out(
    problem: Problem, roots: State, width: int, steps: int, discount: float, choose: Callback
) -> Rollout:
    like = leaves(roots)[0]
    dtypes = (torch.float32, torch.long, torch.bool, torch.float32)
    stats = RolloutStats(*(like.new_empty((len(like), width), dtype=dtype) for dtype in dtypes))
    rewards = like.new_empty((len(like), steps, width), dtype=torch.float32)
    score = gpu.Function("cmcgs_torch.core.rollout_stats_triton:score"), (stats, rewards, discount)
    _, features, last_state = problem.fused(roots, width, steps, choose, score)
    if problem.value:
        final = final_values(stats, problem.estimate(last_state()).view(-1, width), discount)
        stats = closed(stats, final)
        rewards[:, -1] += final
    return Rollout(rewards, features, stats)


def checked(problem: Problem, functions: Sequence[Any], steps: int, rows: int, *given: Any) -> Any:
    """Call a fused rollout, held to its twin. `functions` are those of a `Pair`.

    Each takes a problem first, and gets a copy: the model's calls are counted here, once.
    """
    assert problem.twins
    kernel, twin, *retrace = (partial(x, replace(problem)) for x in functions)
    tolerance = BORDERS if problem.fused.dtype == torch.float32 else ROUNDED
    result = problem.twins.kernel(Pair("rollout", kernel, twin, tolerance, *retrace), *given)
    problem.note_call(steps * rows, False, steps)
    return result

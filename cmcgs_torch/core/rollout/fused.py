"""A model may offer a fused rollout: a kernel that takes trajectories through all their steps.

The kernel calls back into the planner, to choose each action and to score the rewards. A `Callback`
holds the planner's arguments for one of the two, which the kernel passes on untouched.

In Triton, a callback is a function for a tile of trajectories `n` [1, M] of one root:

    choose(arguments, step, root, roots, n, width, features, proposed, a, F, A) -> actions [A', M]
        Before each step. `features` points to that step's [N, F]. `proposed` are the policy's
        actions, or None. `a` [A', 1] counts to a power of two that holds the A dimensions.
    score(arguments, steps, root, n, width, rewards, stride)
        After the last. `rewards` points to the root's [T, stride].

In CUDA C++, the planner's source comes before the model's. It has `score`, in `stats.cuh`,
and a `Chooser<WARPS, ROWS>` for a block's `Team` of trajectories. A barrier separates each of these
groups of calls from the next:

    begin()                       Once, from all threads.
    fetch(step), stage()          From all threads: load what the step needs, and then share it.
    see(step, row, feature, x)    Once for each of 32 features of each row, with zeros from F on.
    choose(step, turn) -> Choice  From a warp, for row `turn * WARPS + warp`. Lane a has action a.

    play(step, row, a, choice, proposed, records) -> action
        From any thread, after `choose`, for a < 16. Returns the action in the model's units.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Program
from cmcgs_torch.core.problem import Problem, Usage
from cmcgs_torch.core.rollout.stats import RolloutStats, closed, final_values
from cmcgs_torch.core.runtime.agreement import BORDERS, ROUNDED, Pair, Tolerance
from cmcgs_torch.core.runtime.contest import Contest
from cmcgs_torch.core.states import Features, State, attribute_of, leaves

Callback = tuple[gpu.Function, Any]  # the Triton function, and the arguments in either backend

SCORE_SOURCE = Program.of(Path(__file__).with_name("stats.cuh"))
_SOURCE = Program.of(Path(__file__).with_suffix(".cuh")) + SCORE_SOURCE
_IN_HALF_PRECISION = Tolerance(0.01, 0.005)  # on a stand-in, whose numbers are of known sizes


class FusedRollout(Protocol):
    """What a model's `fused_rollout(model, features, policy)` returns."""

    dtype: torch.dtype  # of its matrix products
    # `("module:function", *arguments)`, which says all about the model's sizes. Called with a
    # device and a number of roots, it makes a seeded model of those sizes for a trial, and
    # returns `(model, features, policy, roots)`.
    stand_in: tuple[Any, ...]

    def limit(self, steps: int) -> str | None:
        """Say why CUDA C++ cannot serve a rollout of so many steps in all, if it cannot."""

    def variants(self, planner: Program, card: gpu.Card) -> list[gpu.Variant]:
        """Join the planner's source to the model's, in each way that is worth timing."""

    def __call__(
        self,
        variant: gpu.Variant,
        roots: State,
        width: int,
        steps: int,
        choose: Callback,
        score: Callback,
        zeros: Callable[[int], Tensor],
    ) -> Callable[[], State]:
        """Launch it, and return a function that gives the last state.

        `zeros(count)` gives the planner's own int32 counters, which the kernel leaves as zeros.
        """


class Rollout(NamedTuple):
    """What a fused rollout has scored."""

    rewards: Tensor  # [B, T, N]: each step's part of the return
    stats: RolloutStats


def offered(model: Any, features: Features | None, policy: Any) -> FusedRollout | None:
    """Ask the model, or the object whose method it is. It answers None for what it cannot serve."""
    offer = attribute_of(model, "fused_rollout")
    return offer(model, features, policy) if offer else None


def contest(
    problem: Problem, chooser: Program, steps: int, limit: str | None, case: str, sizes: Any
) -> Contest:
    """List the ways to run a rollout of `steps` in all. `limit` is the chooser's own, if any."""
    fused, device = problem.backend.fused, problem.space.low.device
    variants = fused.limit(steps) or limit or fused.variants(_SOURCE + chooser, gpu.card(device))
    stricter = {"tolerance": _IN_HALF_PRECISION} if fused.dtype == torch.float16 else {}
    return Contest.of("rollout", device, variants, (case, sizes, fused.stand_in), stricter)


def roll_out(
    variant: gpu.Variant | None,
    problem: Problem,
    roots: State,
    width: int,
    steps: int,
    discount: float,
    choose: Callback,
) -> Rollout:
    """Launch the model's fused rollout, and add the value of its last states."""
    assert variant  # without one, the checker has refused the kernel
    like, backend = leaves(roots)[0], problem.backend
    dtypes = (torch.float32, torch.long, torch.bool, torch.float32)
    stats = RolloutStats(*(like.new_empty((len(like), width), dtype=dtype) for dtype in dtypes))
    rewards = like.new_empty((len(like), steps, width), dtype=torch.float32)
    arguments = (stats, rewards, float(discount))
    score = gpu.Function("cmcgs_torch.core.rollout.stats_triton:score"), arguments
    zeros = partial(backend.checker.constant, _counters, problem.space.low)
    last_state = backend.fused(variant, roots, width, steps, choose, score, zeros)
    if problem.value:
        final = final_values(stats, problem.estimate(last_state()).view(-1, width), discount)
        stats = closed(stats, final)
        rewards[:, -1] += final
    return Rollout(rewards, stats)


def checked(problem: Problem, functions: Sequence[Any], steps: int, rows: int, *inputs: Any) -> Any:
    """Call a fused rollout, held to torch. `functions` are those of a `Pair`.

    Each takes a problem first, and gets a copy: the model's calls are counted here, once.
    """
    kernel, reference, *retrace = (partial(x, replace(problem, usage=Usage())) for x in functions)
    tolerance = BORDERS if problem.backend.fused.dtype == torch.float32 else ROUNDED
    pair = Pair("rollout", kernel, reference, tolerance, *retrace)
    result = problem.backend.checker.kernel(pair, *inputs)
    problem.usage.add(steps * rows, False, steps)
    return result


@torch.inference_mode(False)  # or a trial run outside of that mode could not be undone
def _counters(like: Tensor, count: int) -> Tensor:
    return like.new_zeros(count, dtype=torch.int32)

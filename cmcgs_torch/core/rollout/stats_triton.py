"""`stats.py` and `ActionSpace` as Triton functions, for inside a fused rollout."""

import triton
import triton.language as tl


@triton.jit
def score(
    arguments: tl.tuple,
    steps: tl.tensor,
    root: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    rewards: tl.tensor,
    stride: tl.tensor,
) -> None:
    """Sum the rewards of trajectories that never end. A lost state shows in its reward."""
    stats, kept, discount = arguments
    total = tl.zeros(n.shape, tl.float32)
    last, weight = total, 1.0
    for step in range(steps):
        last = weight * tl.load(rewards + step * stride + n)
        tl.store(kept + (root * steps + step) * width + n, last, n < width)
        total, weight = total + last, weight * discount
    row, real = root * width + n, n < width
    tl.store(
        stats.returns + row, tl.where(tl.abs(total) < float("inf"), total, -float("inf")), real
    )
    tl.store(stats.length + row, steps, real)
    tl.store(stats.unfinished + row, True, real)
    tl.store(stats.last_reward + row, last, real)


@triton.jit
def scale(space: tl.tuple, action: tl.tensor, a: tl.tensor, A: tl.constexpr) -> tl.tensor:
    """Scale a policy's actions, as `Problem.propose` does."""
    half_range = tl.load(space.half_range + a, a < A, 0.0)
    scaled = (action - tl.load(space.centre + a, a < A, 0.0)) / tl.where(
        half_range > 0, half_range, 1
    )
    return tl.where((half_range > 0) & (tl.abs(scaled) < float("inf")), scaled, 0.0)


@triton.jit
def clip(space: tl.tuple, scaled: tl.tensor, a: tl.tensor, A: tl.constexpr) -> tl.tensor:
    action = (
        tl.load(space.centre + a, a < A, 0.0) + tl.load(space.half_range + a, a < A, 0.0) * scaled
    )
    low, high = tl.load(space.low + a, a < A, 0.0), tl.load(space.high + a, a < A, 0.0)
    return tl.minimum(tl.maximum(action, low), high)

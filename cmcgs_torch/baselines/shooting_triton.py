"""Play given sequences inside a model's fused rollout. See `core/rollout/fused.py`."""

import triton
import triton.language as tl

from cmcgs_torch.core.rollout.stats_triton import clip, scale


@triton.jit
def choose(
    given: tl.tuple,
    step: tl.tensor,
    root: tl.tensor,
    roots: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    features: tl.tensor,
    proposed: tl.tensor,
    a: tl.tensor,
    F: tl.constexpr,
    A: tl.constexpr,
) -> tl.tensor:
    """The last `guided` trajectories follow the policy, and their actions are overwritten."""
    actions, space, jitter, guided = given
    own, there = actions + ((step * roots + root) * width + n) * A + a, (a < A) & (n < width)
    if proposed is None:
        action = tl.load(own, there, 0.0)
    else:
        place = n - (width - guided)
        noise = tl.load(
            jitter + ((step * roots + root) * guided + place) * A + a, there & (place >= 0), 0.0
        )
        action = tl.load(own, there & (place < 0), 0.0)
        action = tl.where(place >= 0, scale(space, proposed, a, A) + noise, action)
        tl.store(own, action, there & (place >= 0))
    return clip(space, action, a, A)

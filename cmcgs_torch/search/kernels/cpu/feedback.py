"""`feedback.push` for the CPU's kernels."""

import numpy as np

from cmcgs_jit.compiler import Floats1, Floats2, helper
from cmcgs_jit.target import LANES
from cmcgs_jit.vectors import broadcast, load, splat, store
from cmcgs_torch.search.adaptive.feedback import MOST_PUSH


@helper
def push(x: Floats1, centre: Floats1, gain: Floats2, out: Floats1) -> None:
    """Write what the feedback adds into `out` [A]. `gain` is [F, A], and without feedback F is 0.

    A is `padded` in both.
    """
    for a in range(0, len(out), LANES):
        total = splat(0.0)
        for f in range(len(gain)):
            total += (broadcast(x, (f,)) - broadcast(centre, (f,))) * load(gain, (f, a))
        store(out, (a,), total)
    for a in range(len(out)):
        out[a] = 0 if np.isnan(out[a]) else min(max(out[a], -MOST_PUSH), MOST_PUSH)

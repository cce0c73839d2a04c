"""`feedback.push` for the CPU's kernels."""

import numpy as np

from cmcgs_jit.compiler import Floats1, Floats2, helper
from cmcgs_torch.search.adaptive.feedback import MOST_PUSH


@helper
def push(x: Floats1, centre: Floats1, gain: Floats2, out: np.ndarray) -> None:
    """Write what the feedback adds into `out`. `gain` is [F, A], and without feedback F is 0."""
    for a in range(len(out)):
        total = np.float32(0)
        for f in range(len(gain)):
            total += (x[f] - centre[f]) * gain[f, a]
        out[a] = 0 if np.isnan(total) else min(max(total, -MOST_PUSH), MOST_PUSH)

"""`branch.forks` as a kernel."""

import numpy as np

from cmcgs_jit.compiler import Bools2, Floats2, Ints2, kernel
from cmcgs_torch.search.adaptive.spread import SHAPES
from cmcgs_torch.search.kernels.cpu.arrays import LearnedArrays, StatsArrays
from cmcgs_torch.search.kernels.cpu.spread import drawn, exactness
from cmcgs_torch.search.phases.branch import (
    BLIND,
    EAGER,
    FAR,
    FRONT,
    MIDDLE,
    ROUNDING,
    STUBBORN,
    TOP,
    UPPER,
)


@kernel
def forks(
    learned: LearnedArrays,
    stats: StatsArrays,
    violation: Floats2,
    pick: Floats2,
    steps: int,
    probes: int,
    can_end: bool,
    parents: Ints2,
    fell: Bools2,
) -> bool:
    """Write the fields of `Forks`, and tell whether any row branches. `violation` may be empty."""
    width, any_row = pick.shape[1], False
    sound, alive, eager, lost = np.empty((4, width), np.bool_)
    costs, pools = np.empty(width, np.float32), np.empty((2, width), np.int64)
    for b, returns in enumerate(stats.returns):
        made, count, pace = stats.length[b].max(), 0, np.float32(-np.inf)
        for n in range(width):
            parents[b, n], fell[b, n] = n, False
            sound[n] = np.isfinite(returns[n]) and not (len(violation) and violation[b, n] > 0)
            alive[n] = sound[n] and stats.unfinished[b, n] and stats.length[b, n] == made
            if alive[n]:
                costs[count], count, pace = (
                    -returns[n],
                    count + 1,
                    max(pace, stats.last_reward[b, n]),
                )
        if not count or (learned.doubt[b] > np.float32(BLIND) and not can_end):
            continue
        ordered, last = -np.sort(costs[:count]), count - 1
        top, front = ordered[last * TOP // 100], ordered[last * FRONT // 100]
        upper, middle = ordered[last * UPPER // 100], ordered[last * MIDDLE // 100]
        far = upper - np.float32(FAR) * (top - upper) - np.float32(ROUNDING) * abs(upper)
        going_on = middle + np.float32(steps - made) * pace

        boldness = exactness(learned.doubt[b]) * (learned.calm[b] * learned.calm[b])
        survivors = leaders = 0
        for n in range(width):
            eager[n] = n // 2 % SHAPES < EAGER and drawn(n // 2, boldness)
            behind = returns[n] < (upper if eager[n] else far)
            poor = behind if stats.unfinished[b, n] else returns[n] <= going_on
            gives_up = not sound[n] or (poor and n // 2 % SHAPES != STUBBORN)
            lost[n] = gives_up and stats.length[b, n] == made and n >= probes
            if alive[n] and not lost[n]:
                pools[0, survivors], survivors = n, survivors + (n >= probes)
                pools[1, leaders], leaders = n, leaders + (returns[n] >= front)
        for n in range(width):
            pool, size = (pools[1], leaders) if eager[n] else (pools[0], survivors)
            place = int(pick[b, n] * np.float32(size))
            if lost[n] and place < size:
                parents[b, n], fell[b, n], any_row = pool[place], not alive[n], True
    return any_row

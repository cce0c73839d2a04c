"""The kernels that `merging_cuda.py` launches. Importing this loads Triton.

One program to a problem follows a chain from a cluster to its nearest, until two choose each other.
It then updates their costs by Lance and Williams's formula. Only that matrix is in memory; all else
about the clusters is in vectors, by name.

This has not run on a GPU. It is tested in Triton's interpreter, and compiled for sm_70 to sm_90.
"""

import triton
import triton.language as tl

from cmcgs_torch.clustering import merging

_NAMES, _NEVER = tl.constexpr(merging.NAMES), tl.constexpr(merging.NEVER)


@triton.jit
def write_costs(
    points: tl.tensor,
    mask: tl.tensor,
    costs: tl.tensor,
    features: tl.int32,
    count: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """One program to a point: its row of costs. A masked point takes no name."""
    row = tl.program_id(0).to(tl.int64)
    if tl.load(mask + row):
        start, j = row // count * count, tl.arange(0, BLOCK)
        used = tl.load(mask + start + j, j < count, 0).to(tl.int32)
        names, own = tl.cumsum(used, 0) - 1, tl.sum(tl.where(start + j < row, used, 0))
        total = tl.zeros([BLOCK], tl.float64)
        for f in range(features):
            theirs = tl.load(points + (start + j) * features + f, used > 0, 0.0).to(tl.float64)
            gap = theirs - tl.load(points + row * features + f).to(tl.float64)
            total += gap * gap
        tl.store(costs + (start + own) * count + names, total / 2, used > 0)


@triton.jit
def merge(
    costs: tl.tensor,
    mask: tl.tensor,
    wanted: tl.tensor,
    links: tl.tensor,
    found: tl.tensor,
    count: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Threads share memory, so a barrier stands between every store and the loads around it."""
    start, j = tl.program_id(0).to(tl.int64) * count, tl.arange(0, BLOCK)
    costs += start * count
    used = tl.load(mask + start + j, j < count, 0).to(tl.int32)
    points = tl.sum(used)
    size = (j < points).to(tl.float64)
    parent, rank = j, tl.full([BLOCK], -1, tl.int64)
    before = tl.zeros([BLOCK], tl.int32)  # from where the chain came to each; 0 is always alive
    alive, tip, previous = points, points * 0, points * 0 - 1
    while alive > 1:
        others = (size > 0) & (j != tip)
        from_tip = tl.load(costs + tip * count + j, others, 0.0)
        ranks = (from_tip.to(tl.int64, bitcast=True) + _NAMES // 2) & ~_NAMES | (j ^ tip)
        best = tl.min(tl.where(others, ranks, _NEVER))
        nearest = (best & _NAMES).to(tl.int32) ^ tip
        if nearest != previous:
            before = tl.where(j == nearest, tip, before)
            previous, tip = tip, nearest
        else:
            others &= j != nearest
            from_nearest = tl.load(costs + nearest * count + j, others, 0.0)
            between = tl.load(costs + tip * count + nearest)
            a, b = tl.sum(tl.where(j == tip, size, 0.0)), tl.sum(tl.where(j == nearest, size, 0.0))
            new = (a + size) * from_tip + (b + size) * from_nearest - size * between
            new = tl.maximum(new / (a + b + size), 0.0)
            kept, gone = tl.minimum(tip, nearest), tl.maximum(tip, nearest)
            tl.debug_barrier()
            tl.store(costs + kept * count + j, new, others)
            tl.store(costs + j * count + kept, new, others)
            tl.debug_barrier()
            size = tl.where(j == kept, a + b, tl.where(j == gone, 0.0, size))
            parent, rank = tl.where(j == gone, kept, parent), tl.where(j == gone, best, rank)
            before = tl.where(before == gone, kept, before)
            tip = tl.sum(tl.where(j == nearest, before, 0))
            previous = tl.sum(tl.where(j == tip, before, 0))
            alive -= 1

    # Undo the merges of highest rank, the first of equals first.
    for _ in range(1, tl.minimum(tl.load(wanted + tl.program_id(0)), points).to(tl.int32)):
        highest = tl.min(tl.where(rank == tl.max(rank), j, BLOCK))
        parent, rank = tl.where(j == highest, j, parent), tl.where(j == highest, -1, rank)

    # Each round doubles how far a link reaches. Then every point finds its cluster's label.
    label, reach = tl.cumsum((parent == j).to(tl.int32), 0) - 1, points * 0 + 1
    while reach < points:
        parent, reach = _look_up(links + start, parent, parent, j, j < points), 2 * reach
    label = _look_up(links + start, label, parent, j, j < points)
    tl.debug_barrier()
    tl.store(links + start + j, label, j < points)
    tl.debug_barrier()
    own = tl.load(links + start + tl.cumsum(used, 0) - 1, used > 0, -1)
    tl.store(found + start + j, own, j < count)


@triton.jit
def _look_up(
    scratch: tl.tensor, values: tl.tensor, places: tl.tensor, j: tl.tensor, named: tl.tensor
) -> tl.tensor:
    """`values[places]`"""
    tl.debug_barrier()
    tl.store(scratch + j, values, named)
    tl.debug_barrier()
    return tl.load(scratch + places, named, 0).to(tl.int32)

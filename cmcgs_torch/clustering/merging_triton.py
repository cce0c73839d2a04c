"""The kernels that `merging_cuda.py` launches. Importing this loads Triton.

In a round, every cluster finds its nearest, and all pairs that chose each other merge. Several
programs share a problem. Each takes a ticket for a tile of clusters, and whichever finishes a
round's last tile merges the pairs and opens the next round. A program waits only for tickets that
running programs hold, so it does not matter how many of them the device runs at once.

Threads share memory, so a barrier stands between every store and the loads around it. Programs hand
their results on through the counters, whose atomics release and acquire.
"""

import triton
import triton.language as tl

from cmcgs_torch.clustering import merging

_NAMES, _NEVER = tl.constexpr(merging.NAMES), tl.constexpr(merging.NEVER)
# A problem's counters: the tickets taken, those finished, and the round. That holds the tickets
# which are open so far, and below them the number of clusters.
_TAKEN, _FINISHED, _ROUND = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
_SHIFT = tl.constexpr(merging.NAMES.bit_length())


@triton.jit
def prepare(work: tl.tuple, points: tl.tensor, mask: tl.tensor, found: tl.tensor) -> None:
    problem, j = tl.program_id(0).to(tl.int64), tl.arange(0, work.block)
    used = tl.load(mask + problem * work.points + j, j < work.points, 0) != 0
    begin(work, problem, points, used)
    tl.store(found + problem * work.points + j, used.to(tl.int64) - 1, j < work.points)


@triton.jit(do_not_specialize=["problems"])
def cluster(
    work: tl.tuple, problems: tl.int32, mask: tl.tensor, wanted: tl.tensor, found: tl.tensor
) -> None:
    problem, j = (tl.program_id(0) % problems).to(tl.int64), tl.arange(0, work.block)
    if rounds(work, problem, tl.program_id(0) // problems):
        used = tl.load(mask + problem * work.points + j, j < work.points, 0) != 0
        labels = cut(work, problem, used, tl.load(wanted + problem))
        tl.store(found + problem * work.points + j, labels, j < work.points)


@triton.jit
def begin(work: tl.tuple, problem: tl.tensor, points: tl.tensor, used: tl.tensor) -> None:
    """Make a cluster of each point that is used. The others take no name."""
    start, j = problem * work.points, tl.arange(0, work.block)
    name, count = tl.cumsum(used.to(tl.int32), 0) - 1, tl.sum(used.to(tl.int64))
    origin = tl.min(tl.where(used, j, work.points - 1))  # so that little cancels far from zero
    norm = tl.zeros([work.block], tl.float64)
    for first in range(0, work.stride, work.begin_tile):
        f = first + tl.arange(0, work.begin_tile)[None, :]
        there = used[:, None] & (f < work.features)
        x = tl.load(points + (start + j[:, None]) * work.features + f, there, 0.0).to(tl.float64)
        x -= tl.load(points + (start + origin) * work.features + f, f < work.features, 0.0)
        x -= tl.sum(tl.where(there, x, 0.0), 0, keep_dims=True) / tl.maximum(count, 1)
        tl.store(work.centres + (start + name[:, None]) * work.stride + f, x, used[:, None])
        norm += tl.sum(x * x, 1)
    tl.store(work.norms + start + name, norm, used)
    tl.store(work.sizes + start + j, 1.0, j < count)
    tl.store(work.names + start + j, j, j < count)
    counters = work.counters + 16 * problem
    tl.store(counters + _TAKEN, 0)
    tl.store(counters + _FINISHED, 0)
    tl.store(counters + _ROUND, (count + work.rows - 1) // work.rows << _SHIFT | count)


@triton.jit
def rounds(work: tl.tuple, problem: tl.tensor, worker: tl.tensor) -> tl.tensor:
    """Work on the tree while there is enough to do. True in the one program that finishes it."""
    counters, needed, last = work.counters + 16 * problem, worker >= 0, worker < 0
    while needed:
        ticket = tl.atomic_add(counters + _TAKEN, 1, sem="relaxed")
        state = tl.atomic_add(counters + _ROUND, 0, sem="acquire")
        while (state >> _SHIFT <= ticket) & (state & _NAMES > 1):
            state = tl.atomic_add(counters + _ROUND, 0, sem="acquire")
        tl.debug_barrier()
        opened, count = state >> _SHIFT, (state & _NAMES).to(tl.int32)
        if count > 1:
            _find_nearest(work, problem, (opened - 1 - ticket).to(tl.int32), count)
            tl.debug_barrier()
            if tl.atomic_add(counters + _FINISHED, 1, sem="acq_rel") == opened - 1:
                tl.debug_barrier()
                count = _merge_pairs(work, problem, count)
                tl.debug_barrier()
                opened += (count + work.rows - 1) // work.rows
                tl.atomic_xchg(counters + _ROUND, opened << _SHIFT | count, sem="release")
                last = count == 1
        needed = (count > 1) & (worker * work.rows < count)
    return last


@triton.jit
def _find_nearest(work: tl.tuple, problem: tl.tensor, tile: tl.tensor, count: tl.tensor) -> None:
    """Costs are exactly symmetric, so that some two clusters always choose each other."""
    start, i = problem * work.points, tile * work.rows + tl.arange(0, work.rows)[:, None]
    centres, names = work.centres + start * work.stride, work.names + start
    sizes, norms = work.sizes + start, work.norms + start
    own = tl.load(names + i, i < count, 0)
    own_size, own_norm = tl.load(sizes + own), tl.load(norms + own)
    best = tl.full([work.rows, work.columns], _NEVER, tl.int64)
    for first in range(0, count, work.columns):
        j = first + tl.arange(0, work.columns)[None, :]
        other = tl.load(names + j, j < count, 0)
        size, both = tl.load(sizes + other), own_norm + tl.load(norms + other)
        product = tl.zeros([work.rows, work.columns], tl.float64)
        for lowest in range(0, work.stride, work.feature_tile):
            f = lowest + tl.arange(0, work.feature_tile)
            ours = tl.load(centres + own * work.stride + f[None, :])
            theirs = tl.load(centres + other * work.stride + f[:, None])
            product = tl.dot(ours, theirs, product, "ieee", out_dtype=tl.float64)
        # Lowered by its rounding error, so that duplicates come out at exactly zero.
        squared = tl.maximum(both - 2 * product - both * (2.0**-52 * (4 + work.features**0.5)), 0.0)
        cost = squared * (own_size * size / (own_size + size))
        rank = (cost.to(tl.int64, bitcast=True) + _NAMES // 2) & ~_NAMES | (own ^ other)
        best = tl.minimum(best, tl.where((j < count) & (j != i), rank, _NEVER))
    tl.store(work.ranks + start + own, tl.min(best, 1, keep_dims=True), i < count)


@triton.jit
def _merge_pairs(work: tl.tuple, problem: tl.tensor, count: tl.tensor) -> tl.tensor:
    """The first of a pair takes in the other. Returns how many clusters are left."""
    start, j = problem * work.points, tl.arange(0, work.block)
    ranks, names = work.ranks + start, work.names + start
    name = tl.load(names + j, j < count, 0)
    rank = tl.load(ranks + name)
    partner = (rank & _NAMES).to(tl.int32) ^ name
    paired = (j < count) & (tl.load(ranks + partner) == rank)
    leaves = paired & (partner < name)
    gone = tl.cumsum(leaves.to(tl.int32), 0)
    left = count - tl.sum(leaves.to(tl.int32))
    # Those that leave go to the end of the list, each with its partner's name above its own.
    place = tl.where(leaves, count - gone, j - gone)
    tl.debug_barrier()
    tl.store(names + place, tl.where(leaves, partner << 16 | name, name), j < count)
    tl.debug_barrier()
    for first in range(left, count, work.pairs):
        i = first + tl.arange(0, work.pairs)[:, None]
        pair, there = tl.load(names + i, i < count, 0), i < count
        stays, goes = start + (pair >> 16), start + (pair & 0xFFFF)
        size, other = tl.load(work.sizes + stays), tl.load(work.sizes + goes)
        norm = tl.zeros([work.pairs, 1], tl.float64)
        for lowest in range(0, work.stride, work.feature_tile):
            f = lowest + tl.arange(0, work.feature_tile)[None, :]
            own = tl.load(work.centres + stays * work.stride + f, there, 0.0)
            gap = tl.load(work.centres + goes * work.stride + f, there, 0.0) - own
            own += gap * (other / (size + other))
            tl.debug_barrier()
            tl.store(work.centres + stays * work.stride + f, own, there)
            norm += tl.sum(own * own, 1, keep_dims=True)
        tl.store(work.sizes + stays, size + other, there)
        tl.store(work.norms + stays, norm, there)
    return tl.where(left < count, left, 1)  # no input may keep a device busy for ever


@triton.jit
def cut(work: tl.tuple, problem: tl.tensor, used: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Each point's label, once the tree is whole. This overwrites the names."""
    start, j, count = problem * work.points, tl.arange(0, work.block), tl.sum(used.to(tl.int32))
    merged, scratch = (j > 0) & (j < count), work.names + start
    rank = tl.load(work.ranks + start + j, merged, -1)
    parent = tl.where(merged, (rank & _NAMES).to(tl.int32) ^ j, j)

    # Undo the merges of highest rank, the first of equals first.
    for _ in range(1, tl.minimum(wanted, count).to(tl.int32)):
        highest = tl.min(tl.where(rank == tl.max(rank), j, work.block))
        parent, rank = tl.where(j == highest, j, parent), tl.where(j == highest, -1, rank)

    # Each round doubles how far a link reaches. Then every point finds its cluster's label.
    label, reach = tl.cumsum((parent == j).to(tl.int32), 0) - 1, count * 0 + 1
    while reach < count:
        parent, reach = _look_up(scratch, parent, j < count, parent, j < count), 2 * reach
    label = _look_up(scratch, label, j < count, parent, j < count)
    return _look_up(scratch, label, j < count, tl.cumsum(used.to(tl.int32), 0) - 1, used)


@triton.jit
def _look_up(
    scratch: tl.tensor, values: tl.tensor, named: tl.tensor, places: tl.tensor, asks: tl.tensor
) -> tl.tensor:
    """`values[places]`, and -1 where nothing is asked."""
    tl.debug_barrier()
    tl.store(scratch + tl.arange(0, values.shape[0]), values, named)
    tl.debug_barrier()
    return tl.load(scratch + places, asks, -1)

"""Ward's tree on a CPU, in memory that grows with the points and not with their square.

Four chains go from a cluster to its nearest, until two choose each other and merge. They look in
float32, and float64 decides among all that its rounding leaves in doubt. `merging.py` is the twin.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from cmcgs_jit.compiler import Doubles2, Ints1, helper, inline, kernel, summing
from cmcgs_jit.maths import at_most, lowest, padded
from cmcgs_jit.target import LANES
from cmcgs_jit.threads import in_threads
from cmcgs_jit.vectors import bits, broadcast, load, splat, store, true_lanes
from cmcgs_torch.clustering.merging import NAMES, NEVER

_EPS, _TINY = 2.0**-23, 1e-35  # float32's rounding, and what may underflow in it


class _Clusters(NamedTuple):
    """The exact ones go by name. The rough ones stand in columns, the living side by side."""

    centres: np.ndarray  # [n, F] float64, within [-1, 1]
    sizes: np.ndarray  # [n]
    column: np.ndarray  # [n] of each name
    name: np.ndarray  # [n] of each column
    rough: np.ndarray  # [n / LANES, F, LANES] float32
    norm: np.ndarray  # [n] float32: half the squared norm, less its error; infinite if empty
    inverse: np.ndarray  # [n] float32: 1 / size


class _Chains(NamedTuple):
    tips: np.ndarray  # [4] names
    before: np.ndarray  # [n]: from where a chain came to a cluster
    nearest: np.ndarray  # [n]
    asked: np.ndarray  # [n]: the turn in which that was found
    changed: np.ndarray  # [n]: the turn of its last merge
    four: np.ndarray  # [4, F + 2]: the tips' centres, norms and inverse sizes
    costs: np.ndarray  # [4, n] from the tips


def labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    exact = points if points.dtype in (torch.float32, torch.float64) else points.double()
    return torch.from_numpy(
        array_labels(*(x.numpy(force=True) for x in (exact, num_clusters, mask)))
    )


def array_labels(points: np.ndarray, num_clusters: np.ndarray, mask: np.ndarray) -> np.ndarray:
    found, problems = np.full(mask.shape, -1, np.int64), np.flatnonzero(mask.any(1))

    def solve(first: int, last: int) -> None:
        for p in problems[first:last]:
            used = points[p].compress(mask[p], axis=0).astype(np.float64, "C")
            found[p][mask[p]] = _labels(used, int(num_clusters[p]))

    in_threads(solve, len(problems), 2 * points.shape[1] ** 2 * (points.shape[2] + 4))
    return found


@helper
def _normalise(x: np.ndarray, mean: np.ndarray) -> None:
    count, features = x.shape
    extent = 0.0
    for i in range(count - 1, -1, -1):
        for f in range(features):
            x[i, f] -= x[0, f]
            mean[f] += x[i, f]
    for f in range(features):
        mean[f] /= count
    for i in range(count):
        for f in range(features):
            x[i, f] -= mean[f]
            extent = max(extent, abs(x[i, f]))
    if extent > 0:
        for i in range(count):
            for f in range(features):
                x[i, f] /= extent


@inline
def _error(clusters: _Clusters) -> float:
    """Of a rough squared distance at most, relative to the sum of the two squared norms."""
    return (clusters.centres.shape[1] + 8) * _EPS


@summing
def _squared_norm(x: np.ndarray, a: int) -> float:
    total = 0.0
    for f in range(x.shape[1]):
        total += x[a, f] * x[a, f]
    return total


@summing
def _squared_distance(x: np.ndarray, a: int, b: int) -> float:
    total = 0.0
    for f in range(x.shape[1]):
        total += (x[a, f] - x[b, f]) * (x[a, f] - x[b, f])
    return total


@inline
def _place(clusters: _Clusters, name: int, column: int) -> None:
    block, lane = divmod(column, LANES)
    for f in range(clusters.centres.shape[1]):
        clusters.rough[block, f, lane] = clusters.centres[name, f]
    clusters.column[name], clusters.name[column] = column, name
    clusters.norm[column] = _squared_norm(clusters.centres, name) * (1 - _error(clusters)) / 2
    clusters.inverse[column] = 1 / clusters.sizes[name]


@inline
def _rank(clusters: _Clusters, a: int, b: int) -> int:
    total = _squared_distance(clusters.centres, a, b)
    cost = total / (1 / clusters.sizes[a] + 1 / clusters.sizes[b])
    return (bits(cost) + NAMES // 2) & ~NAMES | (a ^ b)


@inline
def _ask(clusters: _Clusters, name: int, four: np.ndarray, row: int) -> None:
    for f in range(four.shape[1] - 2):
        four[row, f] = clusters.centres[name, f]
    four[row, -2] = clusters.norm[clusters.column[name]]
    four[row, -1] = clusters.inverse[clusters.column[name]]


@inline
def _rough_costs(clusters: _Clusters, alive: int, four: np.ndarray, costs: np.ndarray) -> None:
    """Lower bounds on half the costs, from four clusters to all the living."""
    features = four.shape[1] - 2
    for block in range(padded(alive) // LANES):
        a = b = c = d = load(clusters.norm, (block * LANES,))
        for f in range(features):
            x = load(clusters.rough, (block, f, 0))
            a, b = a - x * broadcast(four, (0, f)), b - x * broadcast(four, (1, f))
            c, d = c - x * broadcast(four, (2, f)), d - x * broadcast(four, (3, f))
        inverse = load(clusters.inverse, (block * LANES,))
        for row, total in enumerate((a, b, c, d)):
            distance = total + broadcast(four, (row, features))
            cost = distance / (inverse + broadcast(four, (row, features + 1)))
            store(costs, (row, block * LANES), cost)


@inline
def _nearest(clusters: _Clusters, alive: int, me: int, costs: np.ndarray, row: int) -> int:
    column, error, least = clusters.column[me], _error(clusters), splat(np.inf)
    costs[row, column] = np.inf
    for start in range(0, alive, LANES):
        least = at_most(least, load(costs, (row, start)))
    # An upper bound on that cost, since |b|² is at most 2 |a|² + 2 |a - b|².
    slack = clusters.sizes[me] * (7 * error * clusters.norm[column] + _TINY)
    ceiling = max(lowest(least), 0) * (1 + 6 * error) + slack

    nearest, best = -1, NEVER
    for start in range(0, alive, LANES):
        doubtful = true_lanes(load(costs, (row, start)) < ceiling)
        while doubtful:
            other = clusters.name[start + trailing_zeros(doubtful)]
            doubtful &= doubtful - 1
            if nearest < 0:  # most often the only one, which needs no exact rank
                nearest = other
                continue
            if best == NEVER:
                best = _rank(clusters, me, nearest)
            if me ^ other < best:  # no rank is below its names
                rank = _rank(clusters, me, other)
                if rank < best:
                    nearest, best = other, rank
    return nearest


@inline
def _merge(clusters: _Clusters, alive: int, kept: int, gone: int) -> None:
    centres, sizes, last = clusters.centres, clusters.sizes, alive - 1
    sizes[kept] += sizes[gone]
    share = sizes[gone] / sizes[kept]
    for f in range(centres.shape[1]):
        centres[kept, f] += (centres[gone, f] - centres[kept, f]) * share
    _place(clusters, kept, clusters.column[kept])
    _place(clusters, clusters.name[last], clusters.column[gone])
    clusters.norm[last] = np.inf


@helper
def _cut(parent: np.ndarray, rank: np.ndarray, num_clusters: int, found: np.ndarray) -> None:
    for _ in range(min(num_clusters, len(parent)) - 1):
        highest = 0
        for i in range(len(parent)):
            if rank[i] > rank[highest]:
                highest = i
        parent[highest], rank[highest] = highest, -1
    count = 0
    for i in range(len(parent)):  # a parent comes before its children
        found[i] = count if parent[i] == i else found[parent[i]]
        count += parent[i] == i


@helper
def _grow_tree(clusters: _Clusters, chains: _Chains, parent: Ints1, rank: Ints1) -> None:
    tips, before, nearest, asked, changed, four, costs = chains
    alive, turn = len(parent), 0
    while alive > 1:
        turn += 1
        for row in range(4):
            ended = parent[tips[row]] != tips[row]
            for earlier in range(row):
                ended |= tips[earlier] == tips[row]
            if ended:
                tips[row] = clusters.name[(4 * turn + row) % alive]
            _ask(clusters, tips[row], four, row)
        _rough_costs(clusters, alive, four, costs)
        for row, me in enumerate(tips):
            nearest[me], asked[me] = _nearest(clusters, alive, me, costs, row), turn

        for row, me in enumerate(tips):
            other = nearest[me]
            # A merge brings nothing closer, so an answer holds until one of its two has merged.
            latest = max(changed[me], changed[other])
            if nearest[other] == me and asked[other] > latest:
                kept, gone = min(me, other), max(me, other)
                parent[gone], rank[gone] = kept, _rank(clusters, kept, gone)
                _merge(clusters, alive, kept, gone)
                changed[kept] = changed[gone] = turn
                tips[row], alive = before[other], alive - 1
            elif latest < turn:
                tips[row], before[other] = other, me


@kernel
def _labels(points: Doubles2, num_clusters: int) -> Ints1:
    """`points` must be finite, and is overwritten."""
    (count, features), width = points.shape, padded(len(points))
    _normalise(points, np.zeros(features))
    whole, rough = np.zeros((9, count), np.int64), np.zeros((6, width), np.float32)
    column, name, parent, rank, found = whole[0], whole[1], whole[2], whole[3], whole[4]
    table = np.zeros((width // LANES, features, LANES), np.float32)
    clusters = _Clusters(points, np.ones(count), column, name, table, rough[4], rough[5])
    clusters.norm[:], clusters.inverse[:] = np.inf, 1
    for i in range(count):
        _place(clusters, i, i)
        parent[i], rank[i] = i, -1
    tips, four = np.zeros(4, np.int64), np.zeros((4, features + 2), np.float32)
    chains = _Chains(tips, whole[5], whole[6], whole[7], whole[8], four, rough[:4])
    _grow_tree(clusters, chains, parent, rank)
    _cut(parent, rank, num_clusters, found)
    return found

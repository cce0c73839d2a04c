"""`refit.refit` with the paper's bandit as a kernel, in place, and `graph.deepen`."""

import triton
import triton.language as tl

from cmcgs_torch.search.graph import MIN_STATE_STD
from cmcgs_torch.search.phases import refit as fit

_MIN_ELITES, _ELITE_BITS = tl.constexpr(fit.MIN_ELITES), tl.constexpr(fit.ELITE_BITS)
_MIN_STD, _MAX_STD = tl.constexpr(fit.MIN_ACTION_STD), tl.constexpr(fit.MAX_ACTION_STD)
_FLOOR, _TIE = tl.constexpr(MIN_STATE_STD**2), tl.constexpr(fit.ROUNDING * 2.0**-23)


@triton.jit
def refit(graph: tl.tuple, shape: tl.tuple, settings: tl.tuple, TILE: tl.constexpr) -> None:
    """Fit one node a program, which takes `TILE` columns of all slots at a time."""
    at, j = tl.program_id(0).to(tl.int64), tl.arange(0, shape.slot_block)
    start, k = at // shape.nodes * shape.slots, at % shape.nodes
    slot = start + tl.load(graph.slot_ties + j, j < shape.slots, 0)
    node = tl.load(graph.samples.node + slot, j < shape.slots, -1)
    count = tl.sum((node == k).to(tl.int64))
    tl.store(graph.nodes.counts + at, count)
    if count > 0:
        _fit_states(graph, shape, at, start, slot, node >= 0, node == k, TILE)
        returns = tl.load(graph.samples.returns + slot)
        rank = tl.zeros([shape.slot_block], tl.int32)  # among the node's samples, from 0
        for first in range(0, shape.slots, TILE):
            i = first + tl.arange(0, TILE)[None, :]
            theirs = start + tl.load(graph.slot_ties + i, i < shape.slots, 0)
            rival = tl.load(graph.samples.node + theirs, i < shape.slots, -1) == k
            other = tl.load(graph.samples.returns + theirs)
            ahead = (other > returns[:, None]) | ((other == returns[:, None]) & (i < j[:, None]))
            rank += tl.sum((rival & ahead).to(tl.int32), 1)
        _fit_policy(
            graph,
            shape,
            settings,
            at,
            slot,
            node == k,
            returns,
            rank,
            min(TILE, shape.action_block),
        )


@triton.jit
def _fit_policy(
    graph: tl.tuple,
    shape: tl.tuple,
    settings: tl.tuple,
    at: tl.tensor,
    slot: tl.tensor,
    member: tl.tensor,
    returns: tl.tensor,
    rank: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    A: tl.constexpr = shape.actions
    count, nodes = tl.sum(member.to(tl.int64)), graph.nodes
    best = tl.max(tl.where(member, returns, -float("inf")))
    worst = tl.min(tl.where(member, returns, float("inf")))
    tie = best - worst <= tl.abs(best) * _TIE
    share = tl.maximum(count * settings.elite_ratio_fixed_point >> _ELITE_BITS, _MIN_ELITES)
    elites = tl.where(tie, count, tl.minimum(share, count))
    elite = member & (rank < elites)
    weight = tl.where(elite, tl.where(tie, 1.0, returns - worst), 0.0)
    weight /= tl.sum(weight)
    fitted = tl.where(2 * count > settings.expansion_threshold, A, 0)  # dimensions
    for first in range(0, A, TILE):
        a = first + tl.arange(0, TILE)[None, :]
        actions = tl.load(
            graph.samples.actions + slot[:, None] * A + a, member[:, None] & (a < A), 0.0
        )
        mean = tl.sum(weight[:, None] * actions, 0, keep_dims=True)
        gap = tl.where(elite[:, None], actions - mean, 0.0)
        prior = tl.load(graph.initial_std + a, a < A, 0.0)
        beta = settings.beta * prior * prior + tl.sum(gap * gap, 0, keep_dims=True) / 2
        std = tl.sqrt(beta / (settings.alpha + elites.to(tl.float32) / 2 - 1))
        std = tl.minimum(tl.maximum(std, _MIN_STD), _MAX_STD)
        tl.store(nodes.action_mean + at * A + a, mean, a < fitted)
        tl.store(nodes.action_std + at * A + a, std, a < fitted)
        if shape.top > 0:
            top = nodes.top_actions + (at * shape.top + rank[:, None]) * A + a
            tl.store(top, actions, (member & (rank < shape.top))[:, None] & (a < A))


@triton.jit
def _fit_states(
    graph: tl.tuple,
    shape: tl.tuple,
    at: tl.tensor,
    start: tl.tensor,
    slot: tl.tensor,
    stored: tl.tensor,
    member: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    F: tl.constexpr = shape.features
    of_layer = 0.0
    for first in range(0, F, TILE):
        f = first + tl.arange(0, TILE)[None, :]
        of_layer += tl.sum(_moments(graph.samples.features, start, slot, stored, f, F)[1]) / F
    floor = tl.where(of_layer * _FLOOR > 0, of_layer * _FLOOR, 1.0)
    for first in range(0, F, TILE):
        g = first + tl.arange(0, TILE)[None, :]
        mean, variance = _moments(graph.samples.features, start, slot, member, g, F)
        tl.store(graph.nodes.state_mean + at * F + g, mean, g < F)
        tl.store(graph.nodes.state_std + at * F + g, tl.sqrt(tl.maximum(variance, floor)), g < F)


@triton.jit
def _moments(
    features: tl.tensor,
    start: tl.tensor,
    slot: tl.tensor,
    chosen: tl.tensor,
    f: tl.tensor,
    F: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Measure from the layer's first state, so that identical states give identical nodes."""
    origin, count = tl.load(features + start * F + f, f < F, 0.0), tl.sum(chosen.to(tl.float32))
    there = chosen[:, None] & (f < F)
    x = tl.where(there, tl.load(features + slot[:, None] * F + f, there, 0.0) - origin, 0.0)
    mean = tl.sum(x, 0, keep_dims=True) / count
    return origin + mean, tl.sum(x * x, 0, keep_dims=True) / count - mean * mean


@triton.jit
def deepen(graph: tl.tuple, shape: tl.tuple, share: tl.float32, grew: tl.tensor) -> None:
    """Credit one layer a program. `grew` [B] may be None, for all roots."""
    at, j = tl.program_id(0).to(tl.int64), tl.arange(0, shape.slot_block)
    root, slot, there = at // shape.layers, at * shape.slots + j, j < shape.slots
    credit = tl.load(graph.worst_step + root) * share
    if grew is not None:
        credit = tl.where(tl.load(grew + root) != 0, credit, 0.0)
    returns = tl.load(graph.samples.returns + slot, there, 0.0)
    unfinished = tl.load(graph.samples.unfinished + slot, there, 0) != 0
    best = tl.load(graph.best.returns + root)
    owed = (at % shape.layers == 0) & (tl.load(graph.best.unfinished + root) != 0)
    tl.debug_barrier()
    tl.store(graph.samples.returns + slot, returns + credit, unfinished)
    tl.store(graph.best.returns + root, best + credit, owed)

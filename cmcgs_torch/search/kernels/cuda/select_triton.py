"""`select.choose` with the paper's bandit, inside a fused rollout. See `core/rollout/fused.py`."""

import triton
import triton.language as tl

from cmcgs_torch.core.rollout.stats_triton import clip, scale
from cmcgs_torch.search.adaptive.feedback import MOST_PUSH

_NODES, _FEATURES = tl.constexpr(16), tl.constexpr(32)  # that are compared at a time
_MOST_PUSH = tl.constexpr(MOST_PUSH)


@triton.jit
def choose(
    arguments: tl.tuple,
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
    graph, noise, visits, space, settings, shape, depth = arguments
    draw, real = (step * roots + root) * width + n, n < width
    there = (a < A) & real
    if proposed is None:
        action = tl.load(noise.uniform + draw * A + a, there, 0.0)
    else:
        action = scale(space, proposed, a, A)
    if step < depth:
        layer, visit = root * shape.layers + step, (root * depth + step) * width + n
        seen, ties = visits.features + visit * F, noise.node_ties + draw * shape.nodes
        node = _likeliest(graph, shape, layer, features + n * F, seen, ties, real, F)
        at = layer * shape.nodes + node
        normal = tl.load(noise.normal + draw * A + a, there, 0.0)
        chosen = tl.load(graph.nodes.action_mean + at * A + a, there, 0.0)
        if shape.feedback:
            centre, gain = graph.nodes.state_mean + at * F, graph.learned.gain + root * F * A
            chosen += _push(features + n * F, centre, gain, a, real, F, A)
        chosen += tl.load(graph.nodes.action_std + at * A + a, there, 0.0) * normal
        if shape.top > 0:
            count = tl.load(graph.nodes.counts + at)
            greedy = tl.load(noise.greedy + root * width + n, real, 0) != 0
            greedy &= 2 * count > settings.expansion_threshold
            rank = tl.load(noise.pick + draw, real, 0.0) * tl.minimum(count, shape.top)
            top = graph.nodes.top_actions + (at * shape.top + rank.to(tl.int32)) * A + a
            near = tl.load(top, there & greedy, 0.0) + 2 * settings.top_noise * normal
            chosen = tl.where(greedy, near, chosen)
        if proposed is not None:
            jitter = settings.policy_noise * tl.load(graph.initial_std + a, a < A, 0.0) * normal
            chosen = tl.where(
                tl.load(noise.guided + root * width + n, real, 0) != 0, action + jitter, chosen
            )
        chosen = tl.where(n >= width - noise.scripted, normal, chosen)
        tl.store(visits.actions + visit * A + a, chosen, there)
        tl.store(visits.node + visit, node, real)
        action = chosen
    return clip(space, action, a, A)


@triton.jit
def _push(
    features: tl.tensor,
    centre: tl.tensor,
    gain: tl.tensor,
    a: tl.tensor,
    real: tl.tensor,
    F: tl.constexpr,
    A: tl.constexpr,
) -> tl.tensor:
    """Compute `feedback.push`, as [A', M]."""
    total = tl.zeros([a.shape[0], real.shape[1]], tl.float32)
    for start in range(0, F, _FEATURES):
        f = start + tl.arange(0, _FEATURES)
        there, places = (f[:, None] < F) & real, f[:, None]
        x = tl.load(features + places, there, 0.0) - tl.load(centre + places, there, 0.0)
        weights = tl.load(gain + f[None, :] * A + a, (f[None, :] < F) & (a < A), 0.0)
        # Triton 3.6 would turn a sum over the middle axis into a product in TF32.
        total += tl.sum(weights[:, None, :] * tl.trans(x)[None, :, :], 2)
    return tl.where(total == total, tl.minimum(tl.maximum(total, -_MOST_PUSH), _MOST_PUSH), 0.0)


@triton.jit
def _likeliest(
    graph: tl.tuple,
    shape: tl.tuple,
    layer: tl.tensor,
    features: tl.tensor,
    seen: tl.tensor,
    ties: tl.tensor,
    real: tl.tensor,
    F: tl.constexpr,
) -> tl.tensor:
    """Find each trajectory's node [1, M], and copy its features to `seen`."""
    count = tl.load(graph.layers.num_nodes + layer)
    least, luck = tl.full(real.shape, float("inf"), tl.float32), tl.full(real.shape, -1, tl.float32)
    node = tl.zeros(real.shape, tl.int32)
    for first in range(0, shape.nodes, _NODES):
        k = first + tl.arange(0, _NODES)[:, None]
        cost = tl.zeros([_NODES, real.shape[1]], tl.float32)  # minus twice the log-likelihood
        for start in range(0, F, _FEATURES):
            f = start + tl.arange(0, _FEATURES)
            x = tl.load(features + f[:, None], (f[:, None] < F) & real, 0.0)
            tl.store(seen + f[:, None], x, (f[:, None] < F) & real)
            if shape.nodes > 1:
                at, there = (
                    (layer * shape.nodes + k) * F + f[None, :],
                    (k < count) & (f[None, :] < F),
                )
                mean = tl.load(graph.nodes.state_mean + at, there, 0.0)
                std = tl.load(graph.nodes.state_std + at, there, 1.0)
                z = (x[None, :, :] - mean[:, :, None]) * (1 / std)[:, :, None]
                cost += tl.sum(z * z, 1) + 2 * tl.sum(tl.log(std), 1)[:, None]
        if shape.nodes > 1:
            cost = tl.where((k < count) & (cost == cost), cost, float("inf"))
            lowest = tl.min(cost, 0, keep_dims=True)
            tie = tl.load(ties + k, (k < count) & real, -1.0)
            tie = tl.where(cost == lowest, tie, -1.0)
            best = tl.max(tie, 0, keep_dims=True)
            wins = (lowest < least) | ((lowest == least) & (best > luck))
            node = tl.where(
                wins, tl.min(tl.where(tie == best, k, shape.nodes), 0, keep_dims=True), node
            )
            least, luck = tl.where(wins, lowest, least), tl.where(wins, best, luck)
    return node

"""`select.choose` with the paper's bandit, as a kernel."""

import numpy as np

from cmcgs_jit.compiler import Floats1, Floats2, Floats3, Ints1, Ints2, helper, kernel
from cmcgs_jit.maths import log, padded
from cmcgs_jit.target import LANES
from cmcgs_jit.vectors import broadcast, load, splat, store
from cmcgs_torch.search.kernels.cpu.arrays import NodeArrays, NoiseArrays, VisitArrays
from cmcgs_torch.search.kernels.cpu.feedback import push
from cmcgs_torch.search.kernels.params import KernelParams


@helper
def _tabulate(mean: Floats2, std: Floats2, count: int, table: Floats3, offsets: Floats1) -> None:
    """Lay out a layer's means and inverse deviations [2, F, K], with its nodes side by side."""
    for k in range(count):
        for f in range(mean.shape[1]):
            table[0, f, k], table[1, f, k] = mean[k, f], 1 / std[k, f]
    for k in range(0, count, LANES):
        total = splat(0.0)
        for f in range(mean.shape[1]):
            total += log(load(table, (1, f, k)))
        store(offsets, (k,), -2 * total)


@helper
def _likeliest(x: Floats1, count: int, table: Floats3, cost: Floats2, ties: Floats1) -> int:
    """Find a state's likeliest node. `cost[0]` holds the offsets, and `cost[1]` is overwritten."""
    for k in range(0, count, LANES):
        total = splat(0.0)
        for f in range(len(x)):
            z = (broadcast(x, (f,)) - load(table, (0, f, k))) * load(table, (1, f, k))
            total += z * z
        store(cost, (1, k), total + load(cost, (0, k)))
    node = 0
    for k in range(1, count):
        candidate, least = cost[1, k], cost[1, node]
        if candidate < least or (candidate == least and ties[k] > ties[node]):
            node = k
    return node


@kernel
def choose(
    first: int,
    last: int,
    nodes: NodeArrays,
    num_nodes: Ints2,
    initial_std: Floats1,
    gain: Floats3,
    params: KernelParams,
    noise: NoiseArrays,
    layer: int,
    x: Floats3,
    proposed: Floats3,
    depth: Ints1,
    visits: VisitArrays,
    actions: Floats3,
) -> None:
    """Fill a layer of `visits`, and `actions`, for a range of roots. `proposed` may be empty."""
    (_, width, features), size = x.shape, actions.shape[2]
    table = np.ones((2, features, padded(nodes.counts.shape[2])), np.float32)
    cost = np.zeros((2, table.shape[2]), np.float32)
    steering = np.zeros((gain.shape[1], padded(size)), np.float32)
    pushed = np.zeros(padded(size), np.float32)
    feedback, zero = gain.shape[1] > 0, np.float32(0)
    top_noise, policy_noise = np.float32(2 * params.top_noise), np.float32(params.policy_noise)
    for b in range(first, last):
        count = num_nodes[b, layer]
        steering[:, :size] = gain[b]
        if count > 1:
            _tabulate(nodes.state_mean[b, layer], nodes.state_std[b, layer], count, table, cost[0])
        for n in range(width):
            node, row, seen = 0, x[b, n], visits.features[b, layer, n]
            for f in range(features):
                seen[f] = zero if np.isinf(row[f]) | (feedback & np.isnan(row[f])) else row[f]
            if count > 1:
                node = _likeliest(seen, count, table, cost, noise.node_ties[layer, b, n])
            samples, action = nodes.counts[b, layer, node], actions[b, n]
            normal = noise.normal[layer, b, n]
            if layer >= depth[b]:
                for a in range(size):
                    action[a] = (
                        proposed[b, n, a] if len(proposed) else noise.uniform[layer, b, n, a]
                    )
            elif n >= width - noise.scripted:
                for a in range(size):
                    action[a] = normal[a]
            elif len(proposed) and noise.guided[b, n]:
                for a in range(size):
                    action[a] = proposed[b, n, a] + policy_noise * initial_std[a] * normal[a]
            elif noise.greedy[b, n] and 2 * samples > params.expansion_threshold:
                rank = int(noise.pick[layer, b, n] * np.float32(min(samples, params.num_top)))
                for a in range(size):
                    action[a] = nodes.top_actions[b, layer, node, rank, a] + top_noise * normal[a]
            else:
                if feedback:
                    push(seen, nodes.state_mean[b, layer, node], steering, pushed)
                for a in range(size):
                    spread = nodes.action_std[b, layer, node, a] * normal[a]
                    action[a] = nodes.action_mean[b, layer, node, a] + pushed[a] + spread

            visits.node[b, layer, n] = node
            for a in range(size):
                visits.actions[b, layer, n, a] = action[a]

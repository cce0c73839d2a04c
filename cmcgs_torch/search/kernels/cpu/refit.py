"""`refit.refit` with the paper's bandit or the softmax, as kernels, in place."""

from typing import Any

import numpy as np

from cmcgs_jit.compiler import Doubles2, Floats1, Floats2, Ints1, Ints2, Ints3, helper, kernel
from cmcgs_jit.maths import padded
from cmcgs_jit.vectors import bits
from cmcgs_torch.core.weights_cpu import count_weighted, spread
from cmcgs_torch.search.graph import MIN_STATE_STD
from cmcgs_torch.search.kernels.cpu.arrays import GraphArrays
from cmcgs_torch.search.kernels.cpu.feedback import push
from cmcgs_torch.search.kernels.params import KernelParams
from cmcgs_torch.search.phases.refit import (
    ELITE_BITS,
    MAX_ACTION_STD,
    MIN_ACTION_STD,
    MIN_ELITES,
    ROUNDING,
)

_EPS, _SLOT = 2.0**-23, 2**32 - 1


def refit(first: int, last: int, graph: GraphArrays, params: KernelParams, *kernels: Any) -> None:
    """Run the `KERNELS` on a range of roots, around NumPy's sort, which is faster than Numba's."""
    write_keys, fit = kernels
    used = int(graph.layers.written[first:last].any(0).sum())
    keys = np.empty((last - first, used, len(graph.slot_ties)), np.int64)
    write_keys(first, graph, keys)
    keys.sort()
    fit(first, graph, params, keys)


@kernel
def _write_keys(first: int, graph: GraphArrays, keys: Ints3) -> None:
    """Write keys that sort by falling return, and then by place in `slot_ties`."""
    for b in range(len(keys)):
        for layer in range(keys.shape[1]):
            returns = graph.samples.returns[first + b, layer]
            for place, slot in enumerate(graph.slot_ties):
                cost = np.int64(bits(np.float32(0) - returns[slot]))
                keys[b, layer, place] = (cost ^ 0x7FFFFFFF if cost < 0 else cost) << 32 | place


@helper
def _group(node: Ints1, slot_ties: Ints1, keys: Ints1, counts: Ints1, out: Ints2) -> None:
    """Count each node's samples, and list their slots in `out[0]`: node by node, best first."""
    counts[:] = 0
    for k in node:
        if k >= 0:
            counts[k] += 1
    slots, ends, total = out[0], out[1], 0
    for k in range(len(counts)):
        ends[k], total = total, total + counts[k]
    for key in keys:
        slot = slot_ties[key & _SLOT]
        if node[slot] >= 0:
            slots[ends[node[slot]]] = slot
            ends[node[slot]] += 1


@helper
def _fit_policy(
    graph: GraphArrays, params: KernelParams, at: tuple[int, int, int], slots: Ints1, sums: Doubles2
) -> None:
    returns, actions = graph.samples.returns[at[:2]], graph.samples.actions[at[:2]]
    best, worst = returns[slots[0]], returns[slots[-1]]
    tie = best - worst <= ROUNDING * _EPS * abs(best)
    share = max(len(slots) * params.elite_ratio_fixed_point >> ELITE_BITS, MIN_ELITES)
    elites, weights = slots if tie else slots[:share], 0.0
    sums[:] = 0
    for slot in elites:
        weight = 1.0 if tie else np.float64(returns[slot]) - worst
        weights += weight
        for a in range(actions.shape[1]):
            action = np.float64(actions[slot, a])
            sums[0, a] += weight * action
            sums[1, a] += action
            sums[2, a] += action * action
    for a in range(actions.shape[1]):
        mean = sums[0, a] / weights
        scatter = max(sums[2, a] - 2 * mean * sums[1, a] + len(elites) * mean * mean, 0)
        beta = params.beta * np.float64(graph.initial_std[a]) ** 2 + scatter / 2
        std = np.sqrt(beta / (params.alpha + len(elites) / 2 - 1))
        graph.nodes.action_mean[at][a] = mean
        graph.nodes.action_std[at][a] = min(max(std, MIN_ACTION_STD), MAX_ACTION_STD)


@helper
def _fit_softmax(
    graph: GraphArrays,
    params: KernelParams,
    at: tuple[int, int, int],
    slots: Ints1,
    sums: Doubles2,
    gain: Floats2,
    pushed: Floats1,
) -> None:
    samples, nodes, limits = graph.samples, graph.nodes, graph.learned.limits
    returns, actions = samples.returns[at[:2]], samples.actions[at[:2]]
    best = np.float64(returns[slots[0]])
    slots = slots[: count_weighted(returns, slots)]
    unit, weights = params.temperature * spread(returns, slots), 0.0
    sums[:] = 0
    for slot in slots:
        weight = np.exp((returns[slot] - best) / unit)
        weights += weight
        push(samples.features[at[:2]][slot], nodes.state_mean[at], gain, pushed)
        for a in range(actions.shape[1]):
            sums[0, a] += weight * (actions[slot, a] - pushed[a])
    for a in range(actions.shape[1]):
        nodes.action_mean[at][a] = min(max(sums[0, a] / weights, limits[0, a]), limits[1, a])
        nodes.action_std[at][a] = min(max(nodes.action_std[at][a], MIN_ACTION_STD), MAX_ACTION_STD)


@helper
def _add(x: Floats1, origin: Floats1, total: np.ndarray, squares: np.ndarray) -> None:
    for f in range(len(x)):
        offset = np.float64(x[f]) - origin[f]
        total[f] += offset
        squares[f] += offset * offset


@helper
def _fit_states(graph: GraphArrays, b: int, layer: int, total: Doubles2, squares: Doubles2) -> None:
    x, counts = graph.samples.features[b, layer], graph.nodes.counts[b, layer]
    total[:], squares[:] = 0, 0
    for slot, k in enumerate(graph.samples.node[b, layer]):
        if k >= 0:
            _add(x[slot], x[0], total[k], squares[k])

    stored, of_layer = min(graph.layers.written[b, layer], len(x)), 0.0
    for f in range(x.shape[1]):
        mean = square = 0.0
        for k in range(graph.layers.num_nodes[b, layer]):
            mean, square = mean + total[k, f] / stored, square + squares[k, f] / stored
        of_layer += (square - mean * mean) / x.shape[1]
    floor = MIN_STATE_STD**2 * of_layer if of_layer > 0 else 1.0
    for k, count in enumerate(counts):
        for f in range(x.shape[1] if count else 0):
            mean = total[k, f] / count
            variance = squares[k, f] / count - mean * mean
            graph.nodes.state_mean[b, layer, k, f] = x[0, f] + mean
            graph.nodes.state_std[b, layer, k, f] = np.sqrt(max(variance, floor))


@kernel
def _refit(first: int, graph: GraphArrays, params: KernelParams, keys: Ints3) -> None:
    nodes, samples = graph.nodes, graph.samples
    grouped, size = np.empty((2, keys.shape[2]), np.int64), samples.actions.shape[3]
    moments, sums = np.empty((2, *nodes.state_mean.shape[2:])), np.empty((3, size))
    gain = np.zeros((graph.learned.gain.shape[1], padded(size)), np.float32)
    pushed = np.zeros(padded(size), np.float32)
    for b in range(first, first + len(keys)):
        gain[:, :size] = graph.learned.gain[b]
        for layer in range(keys.shape[1]):
            counts, start = nodes.counts[b, layer], 0
            _group(samples.node[b, layer], graph.slot_ties, keys[b - first, layer], counts, grouped)
            _fit_states(graph, b, layer, moments[0], moments[1])
            for k, count in enumerate(counts):
                slots, start = grouped[0, start : start + count], start + count
                if 2 * count > params.expansion_threshold and params.temperature:
                    _fit_softmax(graph, params, (b, layer, k), slots, sums, gain, pushed)
                elif 2 * count > params.expansion_threshold:
                    _fit_policy(graph, params, (b, layer, k), slots, sums)
                for rank, slot in enumerate(slots[: nodes.top_actions.shape[3]]):
                    for a in range(size):
                        nodes.top_actions[b, layer, k, rank, a] = samples.actions[b, layer, slot, a]


KERNELS = (_write_keys, _refit)

"""`backup.backup` as a kernel, in place."""

import numpy as np

from cmcgs_jit.compiler import Floats2, Floats3, Ints1, helper, kernel
from cmcgs_torch.search.kernels.cpu.arrays import GraphArrays, StatsArrays, VisitArrays


@helper
def _finite(visits: VisitArrays, b: int, layers: int, n: int) -> bool:
    finite = True
    for layer in range(layers):
        for f in range(visits.features.shape[3]):
            finite &= np.isfinite(visits.features[b, layer, n, f])
    return finite


@kernel
def backup(
    first: int,
    last: int,
    graph: GraphArrays,
    visits: VisitArrays,
    outcome: StatsArrays,
    rewards: Floats3,
    credits: Floats3,
    depth: Ints1,
    limits: Floats2,
) -> None:
    """Store a range of roots, with actions within `limits` [2, A]. `credits` may be empty."""
    samples, written, best = graph.samples, graph.layers.written, graph.best
    _, _, slots, size = samples.actions.shape
    for b in range(first, last):
        worst = np.inf
        for n in range(outcome.returns.shape[1]):
            layers, score = min(outcome.length[b, n], depth[b]), outcome.returns[b, n]
            if not layers or not np.isfinite(score) or not _finite(visits, b, layers, n):
                continue
            number, unfinished = written[b, 0] + 1, outcome.unfinished[b, n]
            for layer in range(layers):
                slot = written[b, layer] % slots
                written[b, layer] += 1
                for f in range(visits.features.shape[3]):
                    samples.features[b, layer, slot, f] = visits.features[b, layer, n, f]
                for a in range(size):
                    action = max(visits.actions[b, layer, n, a], limits[0, a])
                    samples.actions[b, layer, slot, a] = min(action, limits[1, a])
                samples.returns[b, layer, slot] = credits[b, layer, n] if len(credits) else score
                samples.rewards[b, layer, slot] = rewards[b, layer, n]
                samples.unfinished[b, layer, slot] = unfinished
                samples.node[b, layer, slot] = visits.node[b, layer, n]
                samples.trajectory[b, layer, slot] = number

            if score > best.returns[b]:
                best.returns[b], best.unfinished[b] = score, unfinished
                for layer in range(written.shape[1]):
                    for a in range(size):
                        action = samples.actions[b, layer, (written[b, layer] - 1) % slots, a]
                        best.actions[b, layer, a] = action if layer < layers else 0
            if unfinished:
                worst = min(worst, outcome.last_reward[b, n])
        if np.isfinite(worst):
            graph.worst_step[b] = worst

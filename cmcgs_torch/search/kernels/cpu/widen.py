"""The two halves of `widen.py` as kernels, in place. Ward runs between them."""

import numpy as np

from cmcgs_jit.compiler import Bools2, Ints1, Ints2, kernel
from cmcgs_torch.search.kernels.cpu.arrays import GraphArrays
from cmcgs_torch.search.kernels.params import KernelParams


@kernel
def mark_due(graph: GraphArrays, params: KernelParams, depth: Ints1, mask: Bools2) -> bool:
    """Set `mask` [B × L, S] for the samples of the due layers. Returns whether there are any."""
    (roots, layers, capacity), any_due = graph.nodes.counts.shape, False
    for b in range(roots):
        for layer in range(1, layers if depth[b] else 0):
            written = graph.layers.written[b, layer]
            stored = min(written, mask.shape[1])
            earned = min(stored // params.expansion_threshold, capacity)
            waiting = written < graph.layers.retry_at[b, layer]
            if graph.layers.num_nodes[b, layer] < earned and not waiting:
                mask[b * layers + layer, :stored] = any_due = True
    return any_due


@kernel
def apply_clusters(graph: GraphArrays, params: KernelParams, labels: Ints2) -> None:
    """Take the clusters as nodes. `labels` [B × L, S] are -1 in a layer that was not due."""
    layers, nodes, threshold = graph.layers, graph.nodes, params.expansion_threshold
    sizes = np.empty(nodes.counts.shape[2], np.int64)
    for problem in range(len(labels)):
        b, layer = divmod(problem, nodes.counts.shape[1])
        if labels[problem, 0] < 0:
            continue
        sizes[:] = 0
        for label in labels[problem]:
            if label >= 0:
                sizes[label] += 1
        approved = True
        for size in sizes[: layers.num_nodes[b, layer] + 1]:
            approved &= 2 * size >= threshold
        if not approved:
            layers.retry_at[b, layer] = layers.written[b, layer] + (threshold + 1) // 2
            continue
        layers.num_nodes[b, layer] += 1
        for slot, label in enumerate(labels[problem]):
            graph.samples.node[b, layer, slot] = label
        for k in range(len(sizes)):
            for a, std in enumerate(graph.initial_std):
                nodes.action_mean[b, layer, k, a], nodes.action_std[b, layer, k, a] = 0, std

"""Width expansion: try one more node in every layer that has earned it."""

import torch
from torch import Tensor

from cmcgs_torch.clustering.methods import Cluster
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph


def widen(
    graph: Graph, config: CMCGSConfig, cluster: Cluster, space: ActionSpace, depth: Tensor | None
) -> tuple[Graph, bool]:
    """The graph, and whether it has new nodes, which need a refit."""
    capacity, threshold = graph.nodes.counts.shape[-1], config.expansion_threshold
    if capacity == 1:
        return graph, False
    layers, samples = graph.layers, graph.samples
    stored = layers.written.clamp(max=config.buffer_size)
    due = layers.num_nodes < (stored // threshold).clamp(max=capacity)
    due &= layers.written >= layers.retry_at
    due[:, 0] = False  # all its states are the root
    if depth is not None:
        due &= depth[:, None] > 0
    at = due.nonzero(as_tuple=True)
    if not len(at[0]):
        return graph, False

    wanted, old = layers.num_nodes[at] + 1, samples.node[at]
    labels = cluster(samples.features[at], wanted, old >= 0)
    nodes = torch.arange(capacity, device=labels.device)
    sizes = (labels[:, None] == nodes[:, None]).sum(-1)
    large = ((2 * sizes >= threshold) | (nodes >= wanted[:, None])).all(-1)
    approved = torch.zeros_like(due).index_put(at, large)

    retry_at = layers.written + (threshold + 1) // 2
    renewed = approved[..., None, None]  # these nodes are new, and inherit no policy
    graph = graph._replace(
        samples=samples._replace(
            node=samples.node.index_put(at, torch.where(large[:, None], labels, old))
        ),
        nodes=graph.nodes._replace(
            action_mean=graph.nodes.action_mean.masked_fill(renewed, 0),
            action_std=torch.where(renewed, space.initial_std, graph.nodes.action_std),
        ),
        layers=layers._replace(
            num_nodes=layers.num_nodes + approved,
            retry_at=torch.where(due & ~approved, retry_at, layers.retry_at),
        ),
    )
    return graph, bool(large.any())

"""Width expansion: try one more node in every layer that has earned it."""

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph


def due_layers(config: CMCGSConfig, graph: Graph, depth: Tensor | None) -> tuple[Tensor, ...]:
    """Find the due layers [B, L], the nodes that each would have, and their samples [B, L, S]."""
    layers, capacity = graph.layers, graph.nodes.counts.shape[-1]
    earned = layers.written.clamp(max=config.buffer_size) // config.expansion_threshold
    due = (layers.num_nodes < earned.clamp(max=capacity)) & (layers.written >= layers.retry_at)
    due = due & (torch.arange(due.shape[1], device=due.device) > 0)  # all root states are equal
    if depth is not None:
        due = due & (depth[:, None] > 0)
    return due, layers.num_nodes + 1, (graph.samples.node >= 0) & due[..., None]


def apply_clusters(config: CMCGSConfig, graph: Graph, due: Tensor, labels: Tensor) -> Graph:
    """Take a due layer's clusters [B, L, S] as its nodes, unless one is too small."""
    layers, samples, threshold = graph.layers, graph.samples, config.expansion_threshold
    nodes = torch.arange(graph.nodes.counts.shape[-1], device=labels.device)
    sizes = (labels[:, :, None] == nodes[:, None]).sum(-1)
    approved = due & ((2 * sizes >= threshold) | (nodes > layers.num_nodes[..., None])).all(-1)

    retry_at = layers.written + (threshold + 1) // 2
    renewed = approved[..., None, None]  # these nodes are new, and inherit no policy
    return replaced(
        graph,
        samples=replaced(samples, node=torch.where(approved[..., None], labels, samples.node)),
        nodes=replaced(
            graph.nodes,
            action_mean=graph.nodes.action_mean.masked_fill(renewed, 0),
            action_std=torch.where(renewed, graph.initial_std, graph.nodes.action_std),
        ),
        layers=replaced(
            layers,
            num_nodes=layers.num_nodes + approved,
            retry_at=torch.where(due & ~approved, retry_at, layers.retry_at),
        ),
    )

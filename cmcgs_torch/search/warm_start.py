"""Warm start: each layer of a new graph starts where the next one of the last graph ended.

Only the mean is carried over. Replaying the elites or keeping the clusters measured worse.
"""

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.phases.refit import ranking


def top_actions(graph: Graph, config: CMCGSConfig) -> tuple[Tensor, Tensor]:
    """Tell which of each layer's `num_top` best samples exist [B, L, M], and give their actions."""
    slots = ranking(graph.samples.returns, graph.slot_ties)[1][:, :, : config.num_top]
    actions = graph.samples.actions.take_along_dim(slots[..., None], dim=2)
    return graph.samples.node.gather(2, slots) >= 0, actions


def elite_means(graph: Graph, config: CMCGSConfig) -> Tensor:
    """Average each layer's `num_top` best actions, as [B, L, A]. An empty one keeps its mean.

    Unclipped, over many decisions the mean would drift out of the noise's reach of a bound.
    """
    stored, actions = top_actions(graph, config)
    total = (actions.clamp(*graph.learned.limits.unbind()) * stored[..., None]).sum(2)
    count = stored.sum(2, keepdim=True)
    return (total / count).where(count > 0, graph.nodes.action_mean[:, :, 0])


def start_from(graph: Graph, means: Tensor) -> Graph:
    """Move the policy of each layer's first node to `means` [L, B, 1, A], at the same deviation."""
    first, others = means.transpose(0, 1), graph.nodes.action_mean[:, :, 1:]
    return replaced(graph, nodes=replaced(graph.nodes, action_mean=torch.cat([first, others], 2)))

"""Warm start: each layer of a new graph starts where the next one of the last graph ended.

Only the mean is carried over. Replaying the elites or keeping the clusters measured worse.
"""

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.phases.refit import ranking


def elite_means(graph: Graph, config: CMCGSConfig, space: ActionSpace) -> Tensor:
    """Average each layer's `num_top` best actions, as [L, B, 1, A].

    Unclipped, over many decisions the mean would drift out of the noise's reach of a bound.
    """
    slots = ranking(graph.samples.returns, graph.slot_ties)[1][:, :, : config.num_top, None]
    actions = graph.samples.actions.take_along_dim(slots, dim=2)
    stored = graph.samples.node[..., None].gather(2, slots) >= 0
    total = (space.within(actions, 0) * stored).sum(2, True)
    return (total / stored.sum(2, keepdim=True).clamp(min=1)).transpose(0, 1)


def start_from(graph: Graph, means: Tensor) -> Graph:
    """Move the policy of each layer's first node to `means` [L, B, 1, A], at the same deviation."""
    first, others = means.transpose(0, 1), graph.nodes.action_mean[:, :, 1:]
    return replaced(graph, nodes=replaced(graph.nodes, action_mean=torch.cat([first, others], 2)))

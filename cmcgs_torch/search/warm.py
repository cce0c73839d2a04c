"""Warm start: each layer of a new graph starts where the next one of the last graph ended.

Only the mean is carried over. Replaying the elites or keeping the clusters measured worse.
"""

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import ranking
from cmcgs_torch.search.graph import Graph


def elite_means(graph: Graph, config: CMCGSConfig, space: ActionSpace) -> Tensor:
    """[L, B, 1, A]: the mean of each layer's `num_top` best actions.

    Clipped, or from decision to decision it would drift out of the noise's reach of a bound.
    """
    slots = ranking(graph.samples.returns, graph.slot_ties)[1][:, :, : config.num_top, None]
    actions = graph.samples.actions.take_along_dim(slots, dim=2)
    stored = graph.samples.node[..., None].gather(2, slots) >= 0
    total = (space.within(actions, 0) * stored).sum(2, True)
    return (total / stored.sum(2, keepdim=True).clamp(min=1)).transpose(0, 1)


def start_from(graph: Graph, means: Tensor) -> Graph:
    """Move the policies of a new graph, which keep their deviation. Only a first node has one."""
    first, others = means.transpose(0, 1), graph.nodes.action_mean[:, :, 1:]
    return replaced(graph, nodes=replaced(graph.nodes, action_mean=torch.cat([first, others], 2)))

"""Warm start: each layer of a new graph starts where the next one of the last graph ended.

Only the mean is carried over. Replaying the elites or keeping the clusters measured worse.
"""

from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import best_first
from cmcgs_torch.search.graph import Graph


def harvest(graph: Graph, config: CMCGSConfig, space: ActionSpace, slot_ties: Tensor) -> Tensor:
    """[L, B, 1, A]: the mean of each layer's `num_top` best actions.

    Clipped, or from decision to decision it would drift out of the noise's reach of a bound.
    """
    _, actions, node = (x[:, :, : config.num_top] for x in best_first(graph.samples, slot_ties))
    stored = (node >= 0)[..., None]
    total = (space.within(actions, 0) * stored).sum(2, True)
    return (total / stored.sum(2, keepdim=True).clamp(min=1)).transpose(0, 1)


def start_from(graph: Graph, means: Tensor | None, first: int) -> Graph:
    """Move the policies of the layers from `first` on, which are new and keep their deviation."""
    old = graph.nodes.action_mean
    if means is None or first == old.shape[1]:
        return graph
    new = old.clone()
    new[:, first:, :1] = means[first : old.shape[1]].transpose(0, 1)
    return graph._replace(nodes=graph.nodes._replace(action_mean=new))

"""What a finished graph gives the caller: an action, and a view of itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import best_first, tied
from cmcgs_torch.search.graph import Graph, Samples


@dataclass(frozen=True)
class GraphView:
    """B roots, L layers, K nodes, S slots. Node k exists where k < `num_nodes`."""

    num_nodes: Tensor  # [B, L]; 0 in a layer that holds no sample
    counts: Tensor  # [B, L, K] samples
    state_mean: Tensor  # [B, L, K, F]
    state_std: Tensor  # [B, L, K, F]
    action_mean: Tensor  # [B, L, K, A] in the model's units; it may lie outside the bounds
    action_std: Tensor  # [B, L, K, A]
    sample_node: Tensor  # [B, L, S]; -1 in an empty slot
    sample_features: Tensor  # [B, L, S, F]
    sample_actions: Tensor  # [B, L, S, A] before clipping
    sample_returns: Tensor  # [B, L, S]
    sample_trajectory: Tensor  # [B, L, S]: equal for the samples of one trajectory


def final_action(graph: Graph, config: CMCGSConfig, slot_ties: Tensor) -> Tensor:
    if config.final_action == "best":
        return graph.best.action
    root = Samples(*(part[:, :1] for part in graph.samples))
    returns, actions, node = (part[:, 0] for part in best_first(root, slot_ties))
    worst = returns.masked_fill(node < 0, torch.inf).amin(1, keepdim=True)
    top = torch.arange(config.buffer_size, device=node.device) < config.num_top
    chosen = ((node >= 0) & (top | tied(returns[:, :1], worst)))[..., None]
    return (actions * chosen).sum(1) / chosen.sum(1)


def view(graph: Graph, space: ActionSpace) -> GraphView:
    nodes, samples = graph.nodes, graph.samples
    return GraphView(
        num_nodes=graph.layers.num_nodes * (graph.layers.written > 0),
        counts=nodes.counts,
        state_mean=nodes.state_mean,
        state_std=nodes.state_std,
        action_mean=space.unscale(nodes.action_mean),
        action_std=space.half_range * nodes.action_std,
        sample_node=samples.node,
        sample_features=samples.features,
        sample_actions=space.unscale(samples.actions),
        sample_returns=samples.returns,
        sample_trajectory=samples.trajectory,
    )

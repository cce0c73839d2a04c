"""Selection: walk every trajectory through the graph, one model call a layer."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.states import State, describe
from cmcgs_torch.trajectories import Trajectories

Features = Callable[[State], Tensor]


class Visits(NamedTuple):
    features: Tensor  # [B, L, N, F]
    actions: Tensor  # [B, L, N, A]
    node: Tensor  # [B, L, N]


def select(
    graph: Graph,
    config: CMCGSConfig,
    trajectories: Trajectories,
    features: Features,
    noise: Noise,
    depth: Tensor | None,
) -> Visits:
    """Roots whose `depth` [B] is less than L begin their rollout here."""
    nodes = graph.nodes
    roots, layers, capacity = nodes.counts.shape
    root = torch.arange(roots, device=nodes.counts.device)[:, None]
    unused = torch.arange(capacity, device=root.device) >= graph.layers.num_nodes[..., None]
    # Minus twice the log-likelihood is the squared z-score plus this.
    offset = (2 * nodes.state_std.log().sum(-1)).masked_fill(unused, torch.inf)
    precision = nodes.state_std.reciprocal()
    visits = []
    for layer in range(layers):
        x = checked_features(features, trajectories.state, roots * trajectories.shape[1])
        x = x.to(offset.dtype, copy=True).unflatten(0, trajectories.shape)
        if layer == 0 or capacity == 1:
            node = root.new_zeros(trajectories.shape)
        else:
            z = (x[:, :, None] - nodes.state_mean[:, layer, None]).mul_(precision[:, layer, None])
            misfit = z.mul_(z).sum(-1).add_(offset[:, layer, None])
            likeliest = (misfit == misfit.amin(-1, keepdim=True)) & ~unused[:, layer, None]
            node = torch.where(likeliest, noise.node_ties[layer], -1).argmax(-1)

        at = (root, layer, node)
        action = nodes.action_mean[at] + nodes.action_std[at] * noise.normal[layer]
        if config.epsilon < 1:
            count = nodes.counts[at]
            rank = (noise.pick[layer] * count.clamp(max=config.num_top)).long()
            top = nodes.top_actions[(*at, rank)] + 2 * config.top_noise * noise.normal[layer]
            greedy = noise.greedy & (2 * count > config.expansion_threshold)
            action = torch.where(greedy[..., None], top, action)
        if depth is not None:
            action = torch.where((layer < depth)[:, None, None], action, noise.uniform[layer])

        trajectories.step(action)
        visits.append((x, action, node))
    return Visits(*(torch.stack(part, dim=1) for part in zip(*visits, strict=True)))


def checked_features(features: Features, state: State, rows: int) -> Tensor:
    x = features(state)
    if not isinstance(x, Tensor) or x.ndim != 2 or x.shape[0] != rows or not x.shape[1]:
        raise ValueError(f"features returned shape {describe(x)}; expected a tensor [{rows}, F]")
    return x

"""Selection: walk every trajectory through the graph, one model call a layer."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.states import Features, checked_features
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search.ablations import FullCovariance
from cmcgs_torch.search.bandit import Bandit, Visit
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise

Misfit = Callable[[int, Tensor], Tensor]  # a layer and its states [B, N, F] to [B, N, K]


class Visits(NamedTuple):
    features: Tensor  # [B, L, N, F]
    actions: Tensor  # [B, L, N, A]
    node: Tensor  # [B, L, N]


def select(
    graph: Graph,
    config: CMCGSConfig,
    bandit: Bandit,
    trajectories: Trajectories,
    features: Features,
    noise: Noise,
    depth: Tensor | None,
) -> Visits:
    """Roots whose `depth` [B] is less than L begin their rollout here."""
    roots, layers, capacity = graph.nodes.counts.shape
    root = torch.arange(roots, device=graph.nodes.counts.device)[:, None]
    unused = torch.arange(capacity, device=root.device) >= graph.layers.num_nodes[..., None]
    misfit_of = FullCovariance(graph) if config.covariance == "full" else _diagonal(graph)
    visits = []
    for layer in range(layers):
        x = checked_features(features, trajectories.state, roots * trajectories.shape[1])
        x = x.to(graph.nodes.state_mean.dtype, copy=True).unflatten(0, trajectories.shape)
        if layer == 0 or capacity == 1:
            node = root.new_zeros(trajectories.shape)
        else:
            absent = unused[:, layer, None]
            misfit = misfit_of(layer, x).masked_fill_(absent, torch.inf)
            likeliest = (misfit == misfit.amin(-1, keepdim=True)) & ~absent
            node = torch.where(likeliest, noise.node_ties[layer], -1).argmax(-1)

        visit = Visit(graph, noise, (root, layer, node))
        action = bandit.sample(visit, config)
        if config.epsilon < 1:
            greedy = noise.greedy & (2 * visit.count > config.expansion_threshold)
            action = torch.where(greedy[..., None], bandit.greedy(visit, config), action)
        beyond = None
        if trajectories.problem.policy:
            beyond = trajectories.proposals()
            jitter = config.policy_noise * trajectories.space.initial_std * visit.normal
            action = torch.where(noise.guided[..., None], beyond + jitter, action)
        if depth is not None:
            beyond = visit.uniform if beyond is None else beyond
            action = torch.where((layer < depth)[:, None, None], action, beyond)

        trajectories.step(action, may_end=depth is not None)
        visits.append((x, action, node))
    return Visits(*(torch.stack(part, dim=1) for part in zip(*visits, strict=True)))


def _diagonal(graph: Graph) -> Misfit:
    """Minus twice the log-likelihood: the squared z-score, plus an offset."""
    mean, std = graph.nodes.state_mean, graph.nodes.state_std
    offset, precision = 2 * std.log().sum(-1), std.reciprocal()

    def misfit(layer: int, x: Tensor) -> Tensor:
        z = (x[:, :, None] - mean[:, layer, None]).mul_(precision[:, layer, None])
        return z.mul_(z).sum(-1).add_(offset[:, layer, None])

    return misfit

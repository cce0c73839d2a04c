"""The bandits and the state distribution that the paper tried, and did not choose."""

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import MIN_STATE_STD, Graph
from cmcgs_torch.search.rules import Bandit, History, NodeContext, Softmax


class UniformStart(Bandit):
    """Uniform actions until a node has the samples for a fit."""

    def sample(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        fitted = 2 * visit.count > config.expansion_threshold
        return torch.where(fitted[..., None], super().sample(visit, config), visit.uniform)


class UniformExploration(Bandit):
    """A share of the policy's actions is uniform throughout."""

    def sample(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        explores = visit.coin < config.uniform_share
        return torch.where(explores[..., None], visit.uniform, super().sample(visit, config))


class EliteVariance(Bandit):
    """CEM's variance, without a prior."""

    def variance(self, history: History, mean: Tensor, config: CMCGSConfig) -> Tensor:
        return history.scatter(mean) / history.num_elites


class WeightedMean(Bandit):
    """The mean of all of a node's actions, weighted by return."""

    def mean(self, history: History, config: CMCGSConfig) -> Tensor:
        return history.weighted_mean(history.member)


class Voronoi(Bandit):
    """A greedy action lies in the best action's cell: on a random ray from it, before the edge."""

    def greedy(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        (_, layer, node), samples = visit.at, visit.graph.samples
        best = visit.graph.nodes.top_actions[:, :, :, 0][visit.at]
        direction = torch.nn.functional.normalize(visit.normal, dim=-1)
        offsets = samples.actions[:, layer, None] - best[:, :, None]  # [B, N, S, A]
        towards = (offsets * direction[:, :, None]).sum(-1)
        borders = (samples.node[:, layer, None] == node[..., None]) & (towards > 0)
        edge = torch.where(borders, offsets.square().sum(-1) / (2 * towards), torch.inf).amin(-1)
        # An outer cell has no edge. The root is what makes a ball's points uniform.
        size = best.shape[-1]
        reach = edge.clamp(max=size**0.5) * visit.coin ** (1 / size)
        return best + reach[..., None] * direction


BANDITS = {
    "gaussian": Bandit,
    "uniform-start": UniformStart,
    "uniform-exploration": UniformExploration,
    "elite-variance": EliteVariance,
    "weighted-mean": WeightedMean,
    "voronoi": Voronoi,
    "softmax": Softmax,
}


def full_neg_log_likelihood(graph: Graph, layer: int, x: Tensor) -> Tensor:
    """Compute minus twice the log-likelihood [B, N, K] of x, under full Gaussians."""
    nodes, samples = graph.nodes, graph.samples
    names = torch.arange(nodes.counts.shape[-1], device=x.device)[:, None]
    member = (samples.node[:, layer, None] == names)[..., None]
    mean, std = nodes.state_mean[:, layer, :, None], nodes.state_std[:, layer, :, None]
    z = torch.where(member, (samples.features[:, layer, None] - mean) / std, 0)
    with full_precision(z.device):
        correlation = z.mT @ z / nodes.counts[:, layer, :, None, None].clamp(min=1)
    # The diagonal stays that of the plain nodes, and no direction gets thinner than its floor.
    eye = torch.eye(z.shape[-1], dtype=torch.bool, device=z.device)
    root = torch.linalg.cholesky_ex(((1 - MIN_STATE_STD**2) * correlation).masked_fill(eye, 1)).L
    offset = 2 * (root.diagonal(0, -2, -1) * std[:, :, 0]).log().sum(-1)
    white = torch.linalg.solve_triangular(root, ((x[:, None] - mean) / std).mT, upper=False)
    return white.square().sum(2).mT + offset[:, None]

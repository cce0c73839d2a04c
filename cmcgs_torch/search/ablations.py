"""The bandits and the state distribution that the paper tried, and did not choose."""

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.search.bandit import Bandit, History, Visit
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import MIN_STATE_STD
from cmcgs_torch.search.graph import Graph


class UniformStart(Bandit):
    """Uniform actions until a node has the samples for a fit."""

    def sample(self, visit: Visit, config: CMCGSConfig) -> Tensor:
        fitted = 2 * visit.count > config.expansion_threshold
        return torch.where(fitted[..., None], super().sample(visit, config), visit.uniform)


class UniformExploration(Bandit):
    """A share of the policy's actions is uniform throughout."""

    def sample(self, visit: Visit, config: CMCGSConfig) -> Tensor:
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

    def greedy(self, visit: Visit, config: CMCGSConfig) -> Tensor:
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
}


class FullCovariance:
    """Minus twice the log-likelihood of states, under a full Gaussian for each node."""

    def __init__(self, graph: Graph) -> None:
        nodes, samples = graph.nodes, graph.samples
        names = torch.arange(nodes.counts.shape[-1], device=nodes.counts.device)[:, None]
        member = (samples.node[:, :, None] == names)[..., None]
        self._mean, self._std = nodes.state_mean[:, :, :, None], nodes.state_std[:, :, :, None]
        z = torch.where(member, (samples.features[:, :, None] - self._mean) / self._std, 0)
        with full_precision(z.device):
            correlation = z.mT @ z / nodes.counts.clamp(min=1)[..., None, None]
        # The diagonal stays that of the plain nodes, and no direction gets thinner than its floor.
        eye = torch.eye(z.shape[-1], dtype=torch.bool, device=z.device)
        correlation = ((1 - MIN_STATE_STD**2) * correlation).masked_fill(eye, 1)
        self._root = torch.linalg.cholesky_ex(correlation).L
        self._offset = 2 * (self._root.diagonal(0, -2, -1) * nodes.state_std).log().sum(-1)

    def __call__(self, layer: int, x: Tensor) -> Tensor:
        z = (x[:, None] - self._mean[:, layer]) / self._std[:, layer]  # [B, K, N, F]
        white = torch.linalg.solve_triangular(self._root[:, layer], z.mT, upper=False)
        return white.square().sum(2).mT + self._offset[:, layer, None]

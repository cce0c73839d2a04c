"""What a researcher replaces: a node's bandit, the credit of a step, and the actions' noise.

Editing or overriding any of these takes effect on every path; see `shipped.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.weights import softmax_weights
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise

Credit = Callable[[Tensor], Tensor]
NoiseRule = Callable[[tuple[int, ...], torch.Generator], Tensor]


def whole_return(rewards: Tensor) -> Tensor:
    """Give every step its whole trajectory's return, as the paper does.

    Args:
        rewards: [B, T, N], each step's part of the return: discounted, 0 after the end, and with
            any value added to the last. A trajectory that was not finite has zeros.

    Returns:
        [B, T, N], the return that layer t stores.
    """
    return rewards.sum(1, keepdim=True).expand_as(rewards)


def white_noise(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw independent standard normal numbers [T, B, N, A], for the actions of an iteration."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


class History(NamedTuple):
    """The samples of every layer, best first. Actions are scaled to [-1, 1], and not clipped.

    With feedback, they are without what it added for their state's offset from their node's centre.
    """

    actions: Tensor  # [B, L, S, A]
    member: Tensor  # [B, L, K, S]: whether a sample is the node's
    elite: Tensor  # [B, L, K, S]: 1 for the node's elites, and 0 otherwise
    num_elites: Tensor  # [B, L, K, 1]
    advantage: Tensor  # [B, L, K, S]: return above the node's worst, or 1 where all are equal
    initial_std: Tensor  # [A]
    returns: Tensor  # [B, L, S] as credited; 0 in an empty slot
    rewards: Tensor  # [B, L, S] of the step itself
    previous_mean: Tensor  # [B, L, K, A] of the policy that this fit replaces
    previous_std: Tensor  # [B, L, K, A]
    limits: Tensor  # [2, A]: the bounds

    def weighted_mean(self, chosen: Tensor) -> Tensor:
        """[B, L, K, A]: the mean of the `chosen` [B, L, K, S] actions, by their advantage."""
        weight = chosen * self.advantage
        return (weight / weight.sum(-1, keepdim=True)) @ self.actions

    def scatter(self, mean: Tensor) -> Tensor:
        """[B, L, K, A]: the sum of the elites' squared distances to `mean`."""
        both = torch.cat([self.actions, self.actions.square()], dim=-1)
        total, squares = (self.elite @ both).chunk(2, dim=-1)
        return (squares - 2 * mean * total + self.num_elites * mean.square()).clamp(min=0)


@dataclass
class NodeContext:
    """N trajectories of each root in one layer. `nodes.anything[visit.at]` is theirs."""

    graph: Graph
    noise: Noise
    at: tuple[Tensor, int, Tensor]  # root [B, 1], layer, and node [B, N]
    push: Tensor | None = None  # [B, N, A]: what any feedback adds to the node's mean

    @property
    def mean(self) -> Tensor:
        own = self.graph.nodes.action_mean[self.at]
        return own if self.push is None else own + self.push

    @property
    def std(self) -> Tensor:
        return self.graph.nodes.action_std[self.at]

    @property
    def count(self) -> Tensor:
        return self.graph.nodes.counts[self.at]

    @property
    def normal(self) -> Tensor:
        return self.noise.normal[self.at[1]]

    @property
    def uniform(self) -> Tensor:
        return self.noise.uniform[self.at[1]]

    @property
    def coin(self) -> Tensor:
        """[B, N] in [0, 1). A step is either greedy or not, and each may use it."""
        return self.noise.pick[self.at[1]]


class Bandit:
    """The paper's Gaussian bandit. Subclass it, and override any of the four methods.

    Take random numbers from the visit, so that the planner's seed holds.
    """

    def mean(self, history: History, config: CMCGSConfig) -> Tensor:
        """[B, L, K, A]. Only nodes with enough samples keep the result; others may give NaN."""
        return history.weighted_mean(history.elite)

    def variance(self, history: History, mean: Tensor, config: CMCGSConfig) -> Tensor:
        """[B, L, K, A]: the mean of the inverse-gamma posterior."""
        beta = config.beta * history.initial_std.square() + history.scatter(mean) / 2
        return beta / (config.alpha + history.num_elites.to(mean.dtype) / 2 - 1)

    def sample(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        """[B, N, A] from the node's policy."""
        return visit.mean + visit.std * visit.normal

    def greedy(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        """[B, N, A] near one of the node's top actions."""
        rank = (visit.coin * visit.count.clamp(max=config.num_top)).long()
        top = visit.graph.nodes.top_actions[(*visit.at, rank)]
        return top + 2 * config.top_noise * visit.normal


class Softmax(Bandit):
    """Weighs all of a node's actions by a softmax of their returns, and keeps its deviation."""

    def mean(self, history: History, config: CMCGSConfig) -> Tensor:
        returns = torch.where(history.member, history.returns[:, :, None], -torch.inf)
        weights = softmax_weights(returns, config.bandit_temperature)
        return (weights @ history.actions).clamp(history.limits[0], history.limits[1])

    def variance(self, history: History, mean: Tensor, config: CMCGSConfig) -> Tensor:
        return history.previous_std.square()


class WithChoices(Bandit):
    """Another bandit, with a categorical distribution for each discrete part of an action.

    Those parts are one-hot, so the other bandit's mean of them is their fitted chances.
    """

    def __init__(self, bandit: Bandit, layout: Any) -> None:
        self._bandit, self._layout = bandit, layout
        self.mean, self.variance = bandit.mean, bandit.variance  # type: ignore[method-assign]

    def sample(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        return self._layout.sample(self._bandit.sample(visit, config), visit.mean, visit.normal)

    def greedy(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        return self._layout.snap(self._bandit.greedy(visit, config))

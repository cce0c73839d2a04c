"""What a researcher replaces: a node's bandit, and the credit of a step.

Rules work on actions scaled to [-1, 1], and `graph.py` names the axes. A phase with a rule of your
own runs in torch, and `planner.kernels` says so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.clustering.methods import Cluster
from cmcgs_torch.core.states import Features
from cmcgs_torch.core.weights import softmax_weights
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise

# `credit(rewards)` returns [B, T, N], of which layer t stores row t. `rewards` [B, T, N] are each
# step's part of the return: discounted, 0 after the end, and with any value added to the last. A
# trajectory that was not finite has zeros. Without a rule, each layer stores the whole return.
Credit = Callable[[Tensor], Tensor]


class History(NamedTuple):
    """What a `Bandit` fits its policies to: the samples of every layer, best first.

    The axes are B roots, L layers, K nodes, S slots for samples, and A action dimensions.

    Attributes:
        actions: [B, L, S, A], scaled to [-1, 1] and not clipped. What feedback added is taken off.
        member: [B, L, K, S], whether a sample belongs to a node.
        elite: [B, L, K, S], 1 for a node's elites and 0 for all other samples.
        num_elites: [B, L, K, 1].
        advantage: [B, L, K, S], the return above the node's worst, or 1 if all are equal.
        initial_std: [A], the deviation of a new node's policy.
        returns: [B, L, S], as credited; 0 in an empty slot.
        rewards: [B, L, S], of the step itself.
        previous_mean: [B, L, K, A], of the policy that this fit replaces.
        previous_std: [B, L, K, A], of that policy.
        limits: [2, A], the bounds, scaled.
    """

    actions: Tensor
    member: Tensor
    elite: Tensor
    num_elites: Tensor
    advantage: Tensor
    initial_std: Tensor
    returns: Tensor
    rewards: Tensor
    previous_mean: Tensor
    previous_std: Tensor
    limits: Tensor

    def weighted_mean(self, chosen: Tensor) -> Tensor:
        """Average some of each node's actions, weighted by their advantage.

        Args:
            chosen: [B, L, K, S], such as `elite` or `member`.

        Returns:
            The means [B, L, K, A].
        """
        weight = chosen * self.advantage
        return (weight / weight.sum(-1, keepdim=True)) @ self.actions

    def scatter(self, mean: Tensor) -> Tensor:
        """Sum the squared distances of each node's elites from a mean.

        Args:
            mean: [B, L, K, A].

        Returns:
            The sums [B, L, K, A].
        """
        both = torch.cat([self.actions, self.actions.square()], dim=-1)
        total, squares = (self.elite @ both).chunk(2, dim=-1)
        return (squares - 2 * mean * total + self.num_elites * mean.square()).clamp(min=0)


@dataclass
class NodeContext:
    """What a `Bandit` acts from: N trajectories of each of B roots, in the nodes of one layer.

    Attributes:
        graph: The search's graph. `graph.nodes.anything[visit.at]` is each trajectory's own.
        noise: The iteration's random numbers.
        at: The root [B, 1], the layer, and the node [B, N].
        push: [B, N, A], what feedback adds to the node's mean, if there is feedback.
    """

    graph: Graph
    noise: Noise
    at: tuple[Tensor, int, Tensor]
    push: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        """The mean [B, N, A] of each trajectory's policy, with any feedback."""
        mean = self.graph.nodes.action_mean[self.at]
        return mean if self.push is None else mean + self.push

    @property
    def std(self) -> Tensor:
        """The deviation [B, N, A] of each trajectory's policy."""
        return self.graph.nodes.action_std[self.at]

    @property
    def count(self) -> Tensor:
        """The number of samples [B, N] in each trajectory's node."""
        return self.graph.nodes.counts[self.at]

    @property
    def normal(self) -> Tensor:
        """Standard normal noise [B, N, A] for this step."""
        return self.noise.normal[self.at[1]]

    @property
    def uniform(self) -> Tensor:
        """Uniform noise [B, N, A] in [-1, 1) for this step."""
        return self.noise.uniform[self.at[1]]

    @property
    def coin(self) -> Tensor:
        """Uniform noise [B, N] in [0, 1). Both `sample` and `greedy` may use it."""
        return self.noise.pick[self.at[1]]


class Bandit:
    """The paper's Gaussian bandit: how a node's policy is fitted, and how it acts.

    Subclass it, override any of the four methods, and pass an instance as `CMCGS(bandit=...)`.
    It replaces the config's `bandit`, so to vary that of `auto`, subclass `search.rules.Softmax`.
    Take random numbers from the visit, so that the planner's seed holds.
    """

    def mean(self, history: History, config: CMCGSConfig) -> Tensor:
        """Fit each policy's mean, to its node's elites weighted by their return.

        Args:
            history: The samples of all nodes.
            config: The planner's settings.

        Returns:
            [B, L, K, A]. Only nodes with enough samples keep it, so the others may give NaN.
        """
        return history.weighted_mean(history.elite)

    def variance(self, history: History, mean: Tensor, config: CMCGSConfig) -> Tensor:
        """Fit each policy's variance, as the mean of an inverse-gamma posterior.

        Args:
            history: The samples of all nodes.
            mean: What the method `mean` returned.
            config: The planner's settings.

        Returns:
            [B, L, K, A]. The search then keeps the deviation between 0.01 and 1.
        """
        beta = config.beta * history.initial_std.square() + history.scatter(mean) / 2
        return beta / (config.alpha + history.num_elites.to(mean.dtype) / 2 - 1)

    def sample(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        """Draw an action from each trajectory's policy.

        Args:
            visit: The trajectories' nodes and noise.
            config: The planner's settings.

        Returns:
            [B, N, A], scaled to [-1, 1]. The model gets them clipped.
        """
        return visit.mean + visit.std * visit.normal

    def greedy(self, visit: NodeContext, config: CMCGSConfig) -> Tensor:
        """Draw an action near one of the node's best. It is called if `epsilon` is below 1.

        Args:
            visit: The trajectories' nodes and noise.
            config: The planner's settings.

        Returns:
            [B, N, A], scaled to [-1, 1].
        """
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


class Recipe(NamedTuple):
    """All that a user chooses about the phases of a search."""

    config: CMCGSConfig
    features: Features
    cluster: Cluster
    bandit: Bandit
    credit: Credit | None

    @property
    def usual_choice(self) -> bool:
        """Whether nodes and actions are chosen as in the paper."""
        return self.config.covariance == "diagonal" and self._inherits(Bandit, "sample", "greedy")

    @property
    def usual_fit(self) -> bool:
        """Whether policies are fitted as in the paper, or by the softmax if the config says so."""
        usual = Softmax if self.config.bandit == "softmax" else Bandit
        return self._inherits(usual, "mean", "variance")

    def _inherits(self, kind: type[Bandit], *names: str) -> bool:
        methods = ((getattr(self.bandit, name), getattr(kind, name)) for name in names)
        return all(getattr(method, "__func__", None) is usual for method, usual in methods)

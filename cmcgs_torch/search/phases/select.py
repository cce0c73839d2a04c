"""Selection: the likeliest node of every state in a layer, and an action from it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.states import Features
from cmcgs_torch.search.ablations import full_neg_log_likelihood
from cmcgs_torch.search.adaptive.feedback import push
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.rules import Bandit, NodeContext


class Visits(NamedTuple):
    """Where the trajectories of an iteration were in each layer, and what they did there."""

    features: Tensor  # [B, L, N, F]
    actions: Tensor  # [B, L, N, A]
    node: Tensor  # [B, L, N]

    def padded(self, layers: int) -> "Visits":
        """Fill up to that many layers."""
        return Visits(*(with_layers(part, layers) for part in self))

    def along(self, lineage: Tensor) -> "Visits":
        """Give each trajectory the visits of the rows [B, T, N] that made its steps."""
        makers = lineage[:, : self.node.shape[1]]
        features, actions = (x.gather(2, makers[..., None].expand_as(x)) for x in self[:2])
        return Visits(features, actions, self.node.gather(2, makers))


class Chooser(Protocol):
    """Makes and collects the choices of one iteration, in torch or on a kernel."""

    def choose(self, layer: int, features: Tensor, proposed: Tensor | None) -> Tensor:
        """Return actions [B, N, A] for features [B × N, F], given those that a policy proposes."""

    def visits(self) -> Visits:
        """Return the choices of all layers."""


def select(
    chooser: Chooser,
    features: Features,
    trajectories: Trajectories,
    layers: int,
    branch: Callable[[int], None] | None = None,
) -> Visits:
    """Take every trajectory through the graph, with one model call a layer.

    After each layer, `branch` may put the trajectories on other rows' states.
    """
    for layer in range(layers):
        x = trajectories.features(features)
        trajectories.step(chooser.choose(layer, x, trajectories.proposals()))
        if branch:
            branch(layer)
        if trajectories.over:
            break
    return chooser.visits()


class TorchChooser:
    """The `Chooser` that calls `choose` below, which comes bound to a graph and its noise."""

    def __init__(self, choose: Callable[..., Visits], layers: int, depth: Tensor) -> None:
        self._choose, self._visits = choose, list[Visits]()
        self._inside = torch.arange(layers, device=depth.device)[:, None] < depth

    def choose(self, layer: int, features: Tensor, proposed: Tensor | None) -> Tensor:
        """Choose for one layer, and return the actions."""
        x = features.unflatten(0, (self._inside.shape[1], -1))
        self._visits.append(self._choose(layer, x, proposed, self._inside[layer]))
        return self._visits[-1].actions

    def visits(self) -> Visits:
        """Return the choices of all layers so far."""
        return stacked(self._visits)


def stacked(visits: list[Visits]) -> Visits:
    """Join the visits of single layers along the axis L."""
    return Visits(*(torch.stack(part, dim=1) for part in zip(*visits, strict=True)))


def with_layers(x: Tensor, layers: int) -> Tensor:
    """Cut axis 1 to that many, or repeat its first: shapes then do not depend on the depth."""
    if x.shape[1] == layers:
        return x
    first = x[:, :1].expand(-1, max(0, layers - x.shape[1]), *x.shape[2:])
    return torch.cat([x[:, :layers], first], dim=1)


def choose(
    config: CMCGSConfig,
    bandit: Bandit,
    graph: Graph,
    noise: Noise,
    layer: int,
    x: Tensor,
    proposed: Tensor | None,
    inside: Tensor,
) -> Visits:
    """Choose a node and an action for features x [B, N, F]. The visits lack the axis L.

    `proposed` are a policy's actions. Roots that are not `inside` [B] their graph roll out here.
    """
    # An infinity is a constant mask, or else its trajectory loses anyway. This also makes a copy,
    # which is needed because a model may write its next state into the same tensors.
    # To feedback, a NaN is a feature that says nothing.
    x = x.to(graph.nodes.state_mean.dtype).nan_to_num(0 if config.feedback else torch.nan, 0, 0)
    node = _likeliest(graph, config, layer, x, noise.node_ties[layer])
    at = (torch.arange(len(x), device=x.device)[:, None], layer, node)
    pushed = push(x - graph.nodes.state_mean[at], graph.learned.gain) if config.feedback else None
    visit = NodeContext(graph, noise, at, pushed)
    action = bandit.sample(visit, config)
    if config.epsilon < 1:
        greedy = noise.greedy & (2 * visit.count > config.expansion_threshold)
        action = torch.where(greedy[..., None], bandit.greedy(visit, config), action)
    if proposed is not None:
        jitter = config.policy_noise * graph.initial_std * visit.normal
        action = torch.where(noise.guided[..., None], proposed + jitter, action)
    if noise.scripted:
        free = torch.arange(x.shape[1], device=x.device) < x.shape[1] - noise.scripted
        action = action.where(free[:, None], visit.normal)
    beyond = visit.uniform if proposed is None else proposed
    return Visits(x, torch.where(inside[:, None, None], action, beyond), node)


def _likeliest(graph: Graph, config: CMCGSConfig, layer: int, x: Tensor, ties: Tensor) -> Tensor:
    """Find each state's likeliest node [B, N]. Among equals, the largest of `ties` wins."""
    full = config.covariance == "full"
    cost = (full_neg_log_likelihood if full else _neg_log_likelihood)(graph, layer, x)
    nodes = torch.arange(ties.shape[-1], device=x.device)
    absent = nodes >= graph.layers.num_nodes[:, layer, None, None]
    cost = cost.masked_fill(absent, torch.inf)
    likeliest = (cost == cost.amin(-1, keepdim=True)) & ~absent
    return torch.where(likeliest, ties, -1).argmax(-1)


def _neg_log_likelihood(graph: Graph, layer: int, x: Tensor) -> Tensor:
    """Compute minus twice the log-likelihood [B, N, K] of each state in each node."""
    mean, std = graph.nodes.state_mean[:, layer, None], graph.nodes.state_std[:, layer, None]
    x, mean, std = torch.broadcast_tensors(x[:, :, None], mean, std)  # so that it is one kernel
    return (((x - mean) / std).square() + 2 * std.log()).sum(-1)

"""The search graphs of all roots, as one set of arrays.

Axes:
    B  roots                  N  trajectories of a root, in one iteration
    L  layers                 T  steps of a trajectory: L, then the rollout
    K  nodes of a layer       F  features of a state
    S  slots of a layer       A  action dimensions, scaled to [-1, 1]

K and S are capacities: counts and masks say what is in use. L grows with the deepest root. No
phase changes an array in place, so that an iteration is a pure function that can be compiled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import map_state
from cmcgs_torch.search.config import CMCGSConfig


class Samples(NamedTuple):
    """A ring buffer per layer."""

    features: Tensor  # [B, L, S, F] of the state that the action was taken in
    actions: Tensor  # [B, L, S, A] as sampled, not clipped
    returns: Tensor  # [B, L, S] of the whole trajectory
    unfinished: Tensor  # [B, L, S]: the trajectory met its horizon, not a terminal state
    node: Tensor  # [B, L, S]; -1 in an empty slot
    trajectory: Tensor  # [B, L, S]: its number, the same in every layer


class Nodes(NamedTuple):
    counts: Tensor  # [B, L, K] samples
    state_mean: Tensor  # [B, L, K, F]
    state_std: Tensor  # [B, L, K, F]
    action_mean: Tensor  # [B, L, K, A]
    action_std: Tensor  # [B, L, K, A]
    top_actions: Tensor  # [B, L, K, num_top, A], best first; empty where nothing is greedy


class Layers(NamedTuple):
    num_nodes: Tensor  # [B, L]
    written: Tensor  # [B, L] samples ever stored
    retry_at: Tensor  # [B, L]: no clustering until `written` has reached this


class Best(NamedTuple):
    """The best trajectory so far, which the root's ring may have dropped."""

    action: Tensor  # [B, A]
    returns: Tensor  # [B]
    unfinished: Tensor  # [B]


class Graph(NamedTuple):
    samples: Samples
    nodes: Nodes
    layers: Layers
    best: Best
    worst_step: Tensor  # [B]: the lowest reward that the last iteration saw at its horizon


def take_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Rows [B, L, S] of each layer's values [B, L, N, X]. Several times faster than `gather`."""
    roots, layers, count, size = values.shape
    starts = count * torch.arange(roots * layers, device=rows.device).view(roots, layers, 1)
    return values.reshape(-1, size).index_select(0, (rows + starts).flatten()).view(*rows.shape, -1)


def node_capacity(config: CMCGSConfig) -> int:
    earned = max(1, config.buffer_size // config.expansion_threshold)
    return min(earned, config.max_nodes or earned)


def top_capacity(config: CMCGSConfig) -> int:
    return min(config.num_top, config.buffer_size) if config.epsilon < 1 else 0


def empty_graph(
    config: CMCGSConfig, space: ActionSpace, roots: int, layers: int, features: int
) -> Graph:
    """One node a layer, each with the initial policy."""
    zeros, actions = space.centre.new_zeros, len(space.centre)
    slots, nodes = (roots, layers, config.buffer_size), (roots, layers, node_capacity(config))
    per_layer = zeros(roots, layers, dtype=torch.long)
    return Graph(
        Samples(
            features=zeros(*slots, features),
            actions=zeros(*slots, actions),
            returns=zeros(slots) - torch.inf,
            unfinished=zeros(slots, dtype=torch.bool),
            node=zeros(slots, dtype=torch.long) - 1,
            trajectory=zeros(slots, dtype=torch.long),
        ),
        Nodes(
            counts=zeros(nodes, dtype=torch.long),
            state_mean=zeros(*nodes, features),
            state_std=zeros(*nodes, features) + 1,
            action_mean=zeros(*nodes, actions),
            action_std=zeros(*nodes, actions) + space.initial_std,
            top_actions=zeros(*nodes, top_capacity(config), actions),
        ),
        Layers(num_nodes=per_layer + 1, written=per_layer, retry_at=per_layer.clone()),
        Best(zeros(roots, actions), zeros(roots) - torch.inf, zeros(roots, dtype=torch.bool)),
        worst_step=zeros(roots),
    )


def deepen(
    graph: Graph, config: CMCGSConfig, space: ActionSpace, layers: int, grew: Tensor | bool
) -> Graph:
    """Depth expansion, for the roots that `grew`.

    Their next trajectories are a step longer than the stored ones. So that the length decides no
    ranking, whatever the rewards' sign, each stored one is credited with one more, poor step.
    """
    if grew is False:
        return graph
    credit, samples, best = graph.worst_step * config.discount * grew, graph.samples, graph.best
    samples = samples._replace(returns=samples.returns + credit[:, None, None] * samples.unfinished)
    best = best._replace(returns=best.returns + credit * best.unfinished)
    roots, current, _, features = samples.features.shape
    parts = (samples, graph.nodes, graph.layers)
    if layers > current:
        new = empty_graph(config, space, roots, layers - current, features)[:3]
        parts = map_state(lambda old, added: torch.cat([old, added], dim=1), parts, new)
    return Graph(*parts, best, graph.worst_step)

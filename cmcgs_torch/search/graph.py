"""The search graphs of all roots, as one set of arrays.

Axes:
    B  roots                  N  trajectories of a root, in one iteration
    L  layers                 T  steps of a trajectory: layers, then the rollout
    K  nodes of a layer       F  features of a state
    S  slots of a layer       A  action dimensions, scaled to [-1, 1]

L, K and S are capacities: counts and masks say what is in use. No torch phase changes an array in
place, so each is a pure function of fixed shapes, which can be compiled.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.states import map_state
from cmcgs_torch.search.config import CMCGSConfig

MIN_STATE_STD = 0.1  # of a node, in RMS deviations of its layer


class Samples(NamedTuple):
    """A ring buffer per layer."""

    features: Tensor  # [B, L, S, F] of the state that the action was taken in
    actions: Tensor  # [B, L, S, A] as sampled, not clipped
    returns: Tensor  # [B, L, S]: the credit, which by default is the whole trajectory's return
    unfinished: Tensor  # [B, L, S]: the trajectory met its horizon, not a terminal state
    node: Tensor  # [B, L, S]; -1 in an empty slot
    trajectory: Tensor  # [B, L, S]: its number, the same in every layer
    rewards: Tensor  # [B, L, S] of the step itself


class Nodes(NamedTuple):
    """Each node's Gaussian over states, and its Gaussian policy."""

    counts: Tensor  # [B, L, K] samples
    state_mean: Tensor  # [B, L, K, F]
    state_std: Tensor  # [B, L, K, F]
    action_mean: Tensor  # [B, L, K, A]
    action_std: Tensor  # [B, L, K, A]
    top_actions: Tensor  # [B, L, K, num_top, A], best first; empty where nothing is greedy


class Layers(NamedTuple):
    """The counts that decide when a layer widens."""

    num_nodes: Tensor  # [B, L]
    written: Tensor  # [B, L] samples ever stored
    retry_at: Tensor  # [B, L]: no clustering until `written` has reached this


class Best(NamedTuple):
    """The best trajectory so far, which the root's ring may have dropped."""

    actions: Tensor  # [B, L, A]; 0 where it had left the graph
    returns: Tensor  # [B]
    unfinished: Tensor  # [B]


class Learned(NamedTuple):
    """What a root's earlier decisions have taught it; see `adaptive/`."""

    gain: Tensor  # [B, F, A]; [B, 0, A] without feedback
    credit: Tensor  # [B, T, T]: a layer's share of each reward; empty without foresight
    scale: Tensor  # [B, A]: the share of the whole noise that most trajectories get
    least_scale: Tensor  # [B]
    calm: Tensor  # [B]: the share of the recent trajectories that met no ending
    doubt: Tensor  # [B], from 0 for a model that foresees each root to 1
    limits: Tensor  # [2, A]: the bounds


class Graph(NamedTuple):
    """All that the search knows."""

    samples: Samples
    nodes: Nodes
    layers: Layers
    best: Best
    worst_step: Tensor  # [B]: the lowest reward that the last iteration saw at its horizon
    slot_ties: Tensor  # [S], a permutation: the order of equal returns
    initial_std: Tensor  # [A] of a new node's policy
    learned: Learned

    def layer(self, index: int) -> Any:
        """Cut out one layer's nodes, as if it were the only layer. Choosing needs no more."""
        nodes, layers = map_state(
            lambda part: part[:, index : index + 1], (self.nodes, self.layers)
        )
        return Graph._make([None, nodes, layers, None, None, None, self.initial_std, self.learned])


def node_capacity(config: CMCGSConfig) -> int:
    """Compute K, the most nodes that a full buffer can earn."""
    earned = max(1, config.buffer_size // config.expansion_threshold)
    return min(earned, config.max_nodes or earned)


def top_capacity(config: CMCGSConfig) -> int:
    """Count the top actions that a node keeps for greedy trajectories, if there are any."""
    return min(config.num_top, config.buffer_size) if config.epsilon < 1 else 0


def empty_graph(
    config: CMCGSConfig, space: ActionSpace, roots: int, layers: int, features: int
) -> Graph:
    """Make a graph with one node a layer, each with the initial policy."""
    new, zeros, actions = space.centre.new_full, space.centre.new_zeros, len(space.centre)
    slots, nodes = (roots, layers, config.buffer_size), (roots, layers, node_capacity(config))
    return Graph(
        Samples(
            features=zeros(*slots, features),
            actions=zeros(*slots, actions),
            returns=new(slots, -torch.inf),
            unfinished=zeros(slots, dtype=torch.bool),
            node=new(slots, -1, dtype=torch.long),
            trajectory=zeros(slots, dtype=torch.long),
            rewards=zeros(slots),
        ),
        Nodes(
            counts=zeros(nodes, dtype=torch.long),
            state_mean=zeros(*nodes, features),
            state_std=new((*nodes, features), 1),
            action_mean=zeros(*nodes, actions),
            action_std=space.initial_std.repeat(*nodes, 1),
            top_actions=zeros(*nodes, top_capacity(config), actions),
        ),
        Layers(*(new((roots, layers), start, dtype=torch.long) for start in (1, 0, 0))),
        Best(
            zeros(roots, layers, actions), new((roots,), -torch.inf), zeros(roots, dtype=torch.bool)
        ),
        worst_step=zeros(roots),
        slot_ties=torch.arange(config.buffer_size, device=space.centre.device),
        initial_std=space.initial_std,
        learned=Learned(
            gain=zeros(roots, features * config.feedback, actions),
            credit=zeros(roots, 0, 0),
            scale=new((roots, actions), 1),
            least_scale=zeros(roots),
            calm=zeros(roots),
            doubt=zeros(roots),
            limits=space.limits(0),
        ),
    )


def deepen(graph: Graph, share: float, grew: Tensor | bool) -> Graph:
    """Expand the depth of the roots that `grew`.

    Their next trajectories are a step longer than the stored ones. So that the length decides no
    ranking, whatever the rewards' sign, each stored one is credited with a share of a poor step.
    """
    credit, samples, best = graph.worst_step * share * grew, graph.samples, graph.best
    samples = replaced(
        samples, returns=samples.returns + credit[:, None, None] * samples.unfinished
    )
    best = replaced(best, returns=best.returns + credit * best.unfinished)
    return replaced(graph, samples=samples, best=best)

"""Continuous Monte Carlo Graph Search: Algorithm 1 of the paper, for B roots at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.ward import ward_bytes
from cmcgs_torch.core import memory
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.planner import (
    Decision,
    Plan,
    Planner,
    count_roots,
    require_finite,
    state_bytes,
)
from cmcgs_torch.core.states import Features, State, checked_features, flatten, map_state
from cmcgs_torch.core.trajectories import Head, Model, Trajectories
from cmcgs_torch.search import warm
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.backup import store
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.budget import Budget, depth_bound, search_width
from cmcgs_torch.search.compiled import Compiled
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import refit
from cmcgs_torch.search.graph import Graph, deepen, empty_graph, node_capacity, top_capacity
from cmcgs_torch.search.noise import Noise, draw
from cmcgs_torch.search.result import final_action, view
from cmcgs_torch.search.rollout import roll_out
from cmcgs_torch.search.select import select
from cmcgs_torch.search.widen import widen


class CMCGS(Planner[CMCGSConfig]):
    """`features(state) -> [N, F]` is what gets clustered: by default, all floating leaves.

    `cluster` and `bandit` take the place of the ones that the config names.
    """

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: CMCGSConfig = CMCGSConfig(),
        features: Features | None = None,
        value: Head | None = None,
        policy: Head | None = None,
        cluster: methods.Cluster | None = None,
        bandit: Bandit | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed, value, policy)
        self.features = features or flatten
        if bandit is not None and not isinstance(bandit, Bandit):
            raise ValueError(f"bandit is {bandit!r}; expected an instance of a Bandit class")
        self._bandit = bandit or BANDITS[config.bandit]()
        self._cluster = methods.checked(cluster) if cluster else methods.by_name(config.clustering)
        self._compiled = Compiled(self._iterate)

    def _plan(self, decision: Decision) -> Plan:
        config, (problem, roots, random, clock) = self.config, decision
        space, widest = problem.space, search_width(config)
        features = checked_features(self.features, map_state(lambda x: x[:1], roots), 1).shape[1]
        _require_memory(config, roots, space, widest, features)
        iterate, width = self._paced(problem.model, widest)
        budget = Budget(config, width())
        means, _ = self._carry.recall(depth_bound(config), decision.num_roots, space.centre)
        graph = empty_graph(config, space, decision.num_roots, budget.layers, features)
        graph = warm.start_from(graph, means, 0)
        with clock.running():
            while True:
                noise = draw(random, graph, config, budget.width)
                graph, live = iterate(graph, roots, space, noise, budget.depth)
                clock.lap()
                budget.charge(live, width())
                if budget.spent:
                    break
                clock.check()
                layers = graph.nodes.counts.shape[1]
                graph = warm.start_from(self._grow(graph, space, noise, budget), means, layers)
        require_finite(graph.best.returns, clock)
        action = graph.nodes.action_mean[:, 0, 0]
        if clock.scored:
            action = final_action(graph, config, noise.slot_ties)
        if config.warm_start:
            self._carry.keep(warm.harvest(graph, config, space, noise.slot_ties))
        steps = (
            torch.zeros(decision.num_roots, dtype=torch.long, device=action.device) + budget.steps
        )
        return Plan(action, steps, view(graph, space))

    def _paced(self, timed: Model, widest: int) -> tuple[Callable[..., Any], Callable[[], int]]:
        """The iteration and its width. A compiled one has fixed shapes, and reads no clock."""
        if self.config.compile or self.config.time_limit is None:
            return self._compiled if self.config.compile else self._iterate, lambda: widest
        return partial(self._iterate, model=timed), partial(self._clock.width, widest)

    def _grow(self, graph: Graph, space: ActionSpace, noise: Noise, budget: Budget) -> Graph:
        """Widen and deepen."""
        config = self.config
        with self._clock.chore() as time_for_it:
            if time_for_it:
                graph, wider = widen(graph, config, self._cluster, space, budget.depth)
                if wider:
                    graph = refit(graph, config, self._bandit, space, noise.slot_ties)
        if self.value:  # it already stands for the steps that a shorter trajectory lacks
            graph = graph._replace(worst_step=(1 - config.value_weight) * graph.worst_step)
        return deepen(graph, config, space, budget.layers, budget.grew)

    def _iterate(
        self,
        graph: Graph,
        roots: State,
        space: ActionSpace,
        noise: Noise,
        depth: Tensor | None,
        model: Model | None = None,
    ) -> tuple[Graph, Tensor | None]:
        """Select, roll out and back up. Reads nothing back, and no shape depends on data."""
        config, problem = self.config, self._problem(model or self.model, space)
        trajectories = Trajectories(problem, roots, noise.greedy.shape[1])
        visits = select(graph, config, self._bandit, trajectories, self.features, noise, depth)
        outcome = roll_out(config, trajectories, noise, depth)
        visits = visits._replace(actions=space.within(visits.actions, config.clip_margin))
        graph = store(graph, visits, outcome, depth)
        graph = refit(graph, config, self._bandit, space, noise.slot_ties)
        return graph, outcome.live if outcome.terminates else None


def _require_memory(
    config: CMCGSConfig, roots: State, space: ActionSpace, width: int, features: int
) -> None:
    """A rough estimate of the search's own tensors, with their temporaries."""
    layers, nodes, slots = depth_bound(config), node_capacity(config), config.buffer_size
    actions, steps = len(space.centre), layers + config.rollout_length
    sample = features + actions + 6
    values = (
        layers * slots * (4 * sample + 6 * nodes)
        + layers * nodes * (2 * top_capacity(config) * actions + 6 * sample)
        + width * (layers * (2 * sample + nodes) + steps * (2 * actions + 12) + nodes * features)
    )
    if config.covariance == "full":
        values += 3 * layers * nodes * features * (slots + features)
    if config.bandit == "voronoi":
        values += 3 * width * slots * (actions + 1)
    per_root = values * space.centre.element_size() + 4 * width * state_bytes(roots)
    ward = ward_bytes(count_roots(roots) * (layers - 1), slots, features) if nodes > 1 else 0
    way_out = "lower buffer_size, num_trajectories or max_depth, or plan for fewer roots at once"
    memory.require(count_roots(roots) * per_root + ward, space.centre.device, way_out)

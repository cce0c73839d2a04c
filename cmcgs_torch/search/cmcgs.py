"""Continuous Monte Carlo Graph Search: Algorithm 1 of the paper, for B roots at once."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.ward import prepare_ward, ward_labels
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.planner import Decision, Plan, Planner
from cmcgs_torch.core.problem import Head, Model, Problem
from cmcgs_torch.core.states import Features, checked_features, flatten, map_state
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search import warm
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.budget import Budget, depth_bound, search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, deepen, empty_graph, node_capacity
from cmcgs_torch.search.noise import draw
from cmcgs_torch.search.phases import Phases
from cmcgs_torch.search.result import final_plan, view
from cmcgs_torch.search.rollout import roll_out
from cmcgs_torch.search.size import require_memory


class CMCGS(Planner[CMCGSConfig]):
    """`features(state) -> [N, F]` is what gets clustered: by default, all floating leaves.

    `cluster` and `bandit` take the place of the ones that the config names.
    """

    _kernels = ("search.phases_cpu",)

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

    def _plan(self, decision: Decision) -> Plan:
        config, space, clock = self.config, decision.problem.space, decision.clock
        phases, graph = self._phases(decision.problem), self._start(decision)
        iterate, widest = partial(self._iterate, phases), search_width(config)
        budget = Budget(config, clock.width(widest))
        with clock.running():
            while True:
                sizes = (budget.depth, budget.layers, budget.width)
                graph, length = decision.replayed("iteration", iterate, graph, *sizes)
                clock.lap()
                budget.charge(length, clock.width(widest))
                if budget.spent:
                    break
                clock.check()
                graph = self._grow(decision, phases, graph, budget)
        graph = phases.refit(graph)
        sequence, expected = final_plan(graph, config, budget.layers)
        if config.warm_start:
            self._carry.keep(warm.harvest(graph, config, space))
        steps = torch.zeros_like(graph.layers.written[:, 0]) + budget.steps
        shown = view(graph, space, budget.layers)
        return Plan(sequence[:, 0], steps, shown, sequence=sequence, expected_return=expected)

    def _start(self, decision: Decision) -> Graph:
        config, space, roots = self.config, decision.problem.space, decision.roots
        features = checked_features(self.features, map_state(lambda x: x[:1], roots), 1).shape[1]
        require_memory(config, roots, space, features)
        graph = empty_graph(config, space, decision.num_roots, depth_bound(config), features)
        means, _ = self._carry.recall(depth_bound(config), decision.num_roots, space.centre)
        return graph if means is None else warm.start_from(graph, means)

    def _iterate(
        self,
        phases: Phases,
        decision: Decision,
        graph: Graph,
        depth: Tensor | None,
        layers: int,
        width: int,
    ) -> tuple[Graph, Tensor | None]:
        """Select, roll out and back up. Also gives the trajectories' lengths, if they can end."""
        config, problem = self.config, decision.problem
        noise = draw(decision.random, graph, config, layers, width)
        horizon = None if depth is None else (depth + config.rollout_length) * (depth > 0)
        shrink = config.num_trajectories is None  # a number that was set is one to rely on
        trajectories = Trajectories(
            problem, decision.roots, width, config.discount, horizon, shrink=shrink
        )
        depth = (
            graph.layers.written.new_full((len(noise.greedy),), layers) if depth is None else depth
        )
        visits = phases.select(graph, trajectories, noise, depth)
        roll_out(trajectories, noise)
        outcome = trajectories.outcome()
        graph = phases.back_up(graph._replace(slot_ties=noise.slot_ties), visits, outcome, depth)
        return graph, outcome.length if problem.terminates else None

    def _grow(self, decision: Decision, phases: Phases, graph: Graph, budget: Budget) -> Graph:
        """Widen, refit and deepen."""
        config = self.config
        # A value already stands for the steps that a shorter trajectory lacks.
        share = config.discount * (1 - config.value_weight if self.value else 1)

        def grow(_: Decision, graph: Graph, wider: bool, depth: Tensor | None, grew: Any) -> Graph:
            graph = phases.refit(phases.widen(graph, depth) if wider else graph)
            return graph if grew is False else deepen(graph, share, grew)

        with decision.clock.chore() as time_for_it:
            wider = time_for_it and node_capacity(config) > 1
            return decision.replayed("widening", grow, graph, wider, budget.depth, budget.grew)

    def _phases(self, problem: Problem) -> Any:
        """Kernels serve the paper's choices, and torch everything."""
        usual = type(self._bandit) is Bandit and self.config.covariance == "diagonal"
        if problem.on_kernels and usual and self._cluster is ward_labels:
            from cmcgs_torch.search.phases_cpu import CpuPhases

            return CpuPhases(self.config, problem.space, self.features)
        accelerator = problem.accelerator if usual else None
        rules = (self.features, self._bandit, self._cluster)
        return Phases(self.config, problem.space, *rules, accelerator)

    def _load_kernels(self, space: ActionSpace) -> bool:
        prepare_ward(space.low.device)
        return super()._load_kernels(space)

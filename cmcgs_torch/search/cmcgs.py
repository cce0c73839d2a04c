"""Continuous Monte Carlo Graph Search: Algorithm 1 of the paper, for B roots at once."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.merging_cuda import MOST_POINTS
from cmcgs_torch.clustering.ward import prepare_ward, ward_labels
from cmcgs_torch.core import fused
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.planner import Decision, Plan, Planner
from cmcgs_torch.core.problem import Head, Model, Problem
from cmcgs_torch.core.states import Features, checked_features, flatten, map_state
from cmcgs_torch.search import warm
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.budget import Budget, depth_bound, depths, search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, empty_graph, node_capacity
from cmcgs_torch.search.noise import Noise, draw, draw_ahead
from cmcgs_torch.search.phases import Phases
from cmcgs_torch.search.phases_cuda import CudaPhases
from cmcgs_torch.search.result import final_plan, view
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
        config, problem, clock = self.config, decision.problem, decision.clock
        phases, widest = self._phases(problem), search_width(config)
        graph, budget = self._start(decision, phases), Budget(config, clock.width(widest))
        iterate, ahead = partial(self._iterate, phases), self._noise_ahead(decision, graph)
        with clock.running():
            while True:
                sizes = (budget.depth, budget.layers, budget.width)
                graph, length = decision.replayed("iteration", iterate, graph, next(ahead), *sizes)
                clock.lap()
                budget.charge(length, clock.width(widest))
                if budget.spent:
                    break
                clock.check()
                graph = self._grow(decision, phases, graph, budget)
        graph = phases.refit(graph)
        sequence, expected = decision.in_few_launches("plan", partial(final_plan, config), graph)
        if config.warm_start:
            self._carry.keep(warm.harvest(graph, config, problem.space))
        steps = budget.steps
        steps = (
            steps
            if isinstance(steps, Tensor)
            else torch.full_like(expected, steps, dtype=torch.long)
        )
        sequence, shown = sequence[:, : budget.layers], view(graph, problem.space, budget.layers)
        return Plan(sequence[:, 0], steps, shown, sequence=sequence, expected_return=expected)

    def _start(self, decision: Decision, phases: Phases) -> Graph:
        config, space, roots = self.config, decision.problem.space, decision.roots
        features = checked_features(self.features, map_state(lambda x: x[:1], roots), 1).shape[1]
        require_memory(config, roots, space, features)
        sizes = (decision.num_roots, depth_bound(config), features)
        graph = phases.empty(partial(empty_graph, config, space), *sizes)
        means, _ = self._carry.recall(depth_bound(config), decision.num_roots, space.centre)
        return graph if means is None else warm.start_from(graph, means)

    def _noise_ahead(self, decision: Decision, graph: Graph) -> Iterator[Noise | None]:
        """Beside a fused rollout, drawing for each iteration would be most of the launches."""
        config = self.config
        if not decision.problem.fused or config.noise_exponent or config.time_limit:
            return repeat(None)
        return draw_ahead(decision.random, graph, config, depths(config), search_width(config))

    def _iterate(
        self,
        phases: Phases,
        decision: Decision,
        graph: Graph,
        noise: Noise | None,
        depth: Tensor | None,
        layers: int,
        width: int,
    ) -> tuple[Graph, Tensor | None]:
        """Select, roll out and back up. Also gives the trajectories' lengths, if they can end."""
        problem, noise = (
            decision.problem,
            noise or draw(decision.random, graph, self.config, layers, width),
        )
        visits, outcome = phases.simulate(problem, decision.roots, graph, noise, depth)
        depth = phases.full_depth(graph, layers) if depth is None else depth
        graph = phases.back_up(graph._replace(slot_ties=noise.slot_ties), visits, outcome, depth)
        return graph, outcome.length if problem.terminates else None

    def _grow(self, decision: Decision, phases: Phases, graph: Graph, budget: Budget) -> Graph:
        """Widen, refit and deepen."""
        config = self.config
        # A value already stands for the steps that a shorter trajectory lacks.
        share = config.discount * (1 - config.value_weight if self.value else 1)

        def grow(_: Decision, graph: Graph, wider: bool, depth: Tensor | None, grew: Any) -> Graph:
            graph = phases.refit(phases.widen(graph, depth) if wider else graph)
            return graph if grew is False else phases.deepen(graph, share, grew)

        with decision.clock.chore() as time_for_it:
            wider = time_for_it and node_capacity(config) > 1
            return decision.replayed("widening", grow, graph, wider, budget.depth, budget.grew)

    def _phases(self, problem: Problem) -> Phases:
        """Kernels serve the paper's choices, and torch everything."""
        accelerator = problem.accelerator if self._is_usual() else None
        given = (
            self.config,
            problem.space,
            self.features,
            self._bandit,
            self._cluster,
            accelerator,
        )
        if problem.twins and self.config.buffer_size <= MOST_POINTS:
            return CudaPhases(*given, problem.twins)
        if problem.on_kernels and self._is_usual() and self._cluster is ward_labels:
            from cmcgs_torch.search.phases_cpu import CpuPhases

            return CpuPhases(*given)
        return Phases(*given)

    def _is_usual(self) -> bool:
        return type(self._bandit) is Bandit and self.config.covariance == "diagonal"

    def _fused_rollout(self) -> fused.FusedRollout | None:
        served = self._is_usual() and self.config.buffer_size <= MOST_POINTS
        return fused.offered(self.model, self.features, self.policy) if served else None

    def _load_kernels(self, space: ActionSpace) -> bool:
        if space.low.dtype != torch.float32:  # which has Ward inside its own kernels
            prepare_ward(space.low.device)
        return super()._load_kernels(space)

"""Continuous Monte Carlo Graph Search, as a planner. `algorithm.py` has the search itself."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.ward import prepare_ward, ward_labels
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.rollout.safe_action import Choice, SafeActionSelector
from cmcgs_torch.core.runtime.backend import Backend
from cmcgs_torch.core.states import Features, Head, Model, checked_features, flatten, map_state
from cmcgs_torch.search import rules, warm_start
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.adaptive.adaptation import (
    Adaptation,
    apply_adaptation,
    layer_policies,
    update_adaptation,
)
from cmcgs_torch.search.algorithm import Search
from cmcgs_torch.search.budget import depth_bound
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernels.choice import ChosenPhases, can_fuse
from cmcgs_torch.search.memory import require_memory
from cmcgs_torch.search.noise import NoiseRule, NoiseSource
from cmcgs_torch.search.result import final_plan, view


class CMCGS(Planner[CMCGSConfig]):
    """Plans with a layered graph of state clusters, each with a Gaussian policy of its own.

    `planner(state)` gives actions [B, A] for B root states, and `planner.plan(state)` says more.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings. The default is the paper's for PlaNet.
        features: `features(state) -> [N, F]`, what gets clustered. By default all floating leaves.
        value: `value(state) -> [N]`, the return after the horizon.
        policy: `policy(state) -> [N, A]`, actions for some trajectories to follow.
        cluster: A function like `ward_cluster`, in place of the config's `clustering`.
        bandit: A `Bandit`, in place of the config's: how a node is fitted, and how it acts.
        credit: `credit(rewards [B, T, N]) -> [B, T, N]`, the return that each layer stores. By
            default the whole trajectory's.
        noise: `noise(shape, generator) -> [T, B, N, A]`, the standard noise of an iteration's
            actions. By default white and normal.
        constraint: `constraint(next_state, action) -> [N]` or `[N, C]`; at most 0 is allowed.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes_start = _takes_choices = True
    _cpu_kernels = "cmcgs_torch.search.kernels.cpu.phases"
    _episode_settings = (*Planner._episode_settings, "feedback")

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
        bandit: rules.Bandit | None = None,
        credit: rules.Credit | None = None,
        noise: NoiseRule | None = None,
        constraint: Constraint | None = None,
        seed: int | None = None,
    ) -> None:
        if bandit is not None and not isinstance(bandit, rules.Bandit):
            raise ValueError(f"bandit is {bandit!r}; expected an instance of a Bandit class")
        for name, rule in (("credit", credit), ("noise", noise)):
            if rule is not None and not callable(rule):
                raise ValueError(f"{name} is {rule!r}; expected a function, or None")
        self.features, self._cluster = features or flatten, cluster and methods.checked(cluster)
        self._bandit, self._credit, self._noise = bandit, credit, noise
        super().__init__(model, action_low, action_high, config, seed, value, policy, constraint)

    def _plan(self, decision: Decision) -> Plan:
        config, problem = self.config, decision.problem
        first_root = map_state(lambda x: x[:1], decision.roots)
        features = checked_features(self.features, first_root, 1).shape[1]
        require_memory(config, problem, features)
        phases = ChosenPhases(self._recipe(), problem, features)
        noise, selector = NoiseSource(config, self._noise, decision), SafeActionSelector(problem)

        empty = phases.empty(problem.num_roots, depth_bound(config), features)
        graph, adaptation = self._first_graph(decision, empty)
        graph, budget = Search(config, phases, noise, selector).run(decision, graph)
        sequence, expected = self._finish(decision, graph, adaptation)

        steps, layers = budget.steps, budget.size.layers
        if not isinstance(steps, Tensor):
            steps = torch.full_like(expected, steps, dtype=torch.long)
        preferred = Choice(sequence[:, :layers], expected)
        if config.final_action == "best":
            choice = selector.choose(None, preferred)
        else:
            best = Choice(graph.best.actions[:, :layers], graph.best.returns)
            choice = selector.choose(preferred, best)
        return choice.plan(steps, view(graph, problem.space, layers))

    def _first_graph(self, decision: Decision, graph: Graph) -> tuple[Graph, Adaptation | None]:
        """Start an empty graph from what the episode carries: lines 2 and 3 of Algorithm 1."""
        config, problem, adaptation = self.config, decision.problem, None
        layers = graph.nodes.counts.shape[1]
        means, _ = problem.episode.recall(layers, problem.num_roots, problem.space.centre)
        if config.learns:
            adaptation = Adaptation.for_graph(problem.episode.adaptation, graph)
            apply = partial(apply_adaptation, config)
            graph, means = decision.compiled("start", apply, graph, adaptation, means)
        return graph if means is None else warm_start.start_from(graph, means), adaptation

    def _finish(
        self, decision: Decision, graph: Graph, adaptation: Adaptation | None
    ) -> tuple[Tensor, Tensor]:
        """Keep what the next decision starts from, and return a sequence with its return."""
        config, space, episode = self.config, decision.problem.space, decision.problem.episode
        if adaptation:
            update = partial(update_adaptation, config)
            episode.adaptation, expected = decision.compiled("update", update, graph, adaptation)
            policies = layer_policies(config, graph, space)
        if config.warm_start:
            episode.keep(policies if adaptation else warm_start.elite_means(graph, config, space))
        if config.final_action == "policy":
            return policies[:, :, 0, : len(space.centre)].transpose(0, 1), expected
        return decision.compiled("plan", partial(final_plan, config), graph)

    def _recipe(self) -> rules.Recipe:
        """Collect the rules: the user's own, and else those that the config names."""
        bandit = self._bandit or BANDITS[self.config.bandit]()
        if self._layout and self._layout.choices:
            bandit = rules.WithChoices(bandit, self._layout)
        cluster = self._cluster or methods.by_name(self.config.clustering)
        return rules.Recipe(self.config, self.features, cluster, bandit, self._credit)

    def _functions(self) -> tuple[Any, ...]:
        return *super()._functions(), self.features

    def _validate_config(self, config: Any) -> CMCGSConfig:
        config = super()._validate_config(config)
        if not self._cluster:
            methods.by_name(config.clustering)  # which refuses a method whose library is missing
        return config

    def _backend(self, space: ActionSpace) -> Backend:
        backend = super()._backend(space)
        if backend.kernels is None and self._recipe().cluster is ward_labels:
            prepare_ward(space.low.device)  # the torch phase's Ward may have a kernel to compile
        return backend

    def _fused_rollout(self, policy: Head | None) -> fused.FusedRollout | None:
        fuses = can_fuse(self._recipe())
        return fused.offered(self.model, self.features, policy) if fuses else None

"""Continuous Monte Carlo Graph Search, as a planner. `algorithm.py` has the search itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.ward import prepare_ward, ward_labels
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.call import Call
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.episode import EpisodeState, Sequences
from cmcgs_torch.core.nominal import Nominal
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.rollout.safe_action import Choice, SafeActionSelector
from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.states import Features, Head, Model, State, checked_features, flatten
from cmcgs_torch.core.targets import RootSamples
from cmcgs_torch.search import conclusion, rules, warm_start
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.adaptive.adaptation import (
    Adaptation,
    apply_adaptation,
)
from cmcgs_torch.search.adaptive.doubt import Doubt, Forecast
from cmcgs_torch.search.adaptive.feedback import Regression
from cmcgs_torch.search.adaptive.measures import Measured
from cmcgs_torch.search.algorithm import Search
from cmcgs_torch.search.budget import tryout_steps
from cmcgs_torch.search.conclusion import Conclusion, Proposal
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.depth.lookout import Lookout
from cmcgs_torch.search.depth.refuge import Refuge
from cmcgs_torch.search.depth.regulator import Regulator, Safety
from cmcgs_torch.search.depth.sweep import Means
from cmcgs_torch.search.depth.watch import Watch
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernels.choice import ChosenPhases, can_fuse
from cmcgs_torch.search.memory import require_memory
from cmcgs_torch.search.noise import NoiseRule, NoiseSource
from cmcgs_torch.search.result import view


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
        nominal: An action [A], or `nominal(state) -> [N, A]`, from which the search starts.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes_start = _takes_choices = True
    _cpu_kernels = "cmcgs_torch.search.kernels.cpu.phases"
    _episode_settings = (*Planner._episode_settings, "feedback")
    _carried_kinds = (
        *(Sequences, Adaptation, Regression, Measured, Forecast, Doubt),
        *(Watch, Refuge, Safety, Regulator),
    )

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
        nominal: Nominal = None,
        seed: int | None = None,
    ) -> None:
        if bandit is not None and not isinstance(bandit, rules.Bandit):
            raise ValueError(f"bandit is {bandit!r}; expected an instance of a Bandit class")
        for name, rule in (("credit", credit), ("noise", noise)):
            if rule is not None and not callable(rule):
                raise ValueError(f"{name} is {rule!r}; expected a function, or None")
        self.features, self._cluster = features or flatten, cluster and methods.checked(cluster)
        self._bandit, self._credit, self._noise = bandit, credit, noise
        super().__init__(
            model, action_low, action_high, config, seed, value, policy, constraint, nominal
        )

    def _plan(self, decision: Decision) -> Plan:
        config, problem = self.config, decision.problem
        roots = checked_features(self.features, decision.roots, problem.num_roots)
        require_memory(config, problem, roots.shape[1])
        phases = ChosenPhases(self._recipe(), problem, roots.shape[1])
        reserved = tryout_steps(config, problem.has_entrant, problem.constrained)
        decision.clock.reserve(config.plan_length + config.rollout_length if reserved else 0)
        noise = NoiseSource(config, self._noise, decision, reserved, phases.vary)
        search = Search(config, phases, noise, SafeActionSelector(problem))

        carried = problem.recall(config.plan_length)
        graph = phases.empty(problem.num_roots, config.plan_length, roots.shape[1])
        graph, adaptation = self._first_graph(decision, graph, roots, carried)
        means = Means(self.features, phases.choose_deep, phases.regroup)
        lookout = Lookout(config, decision, means, reserved)
        with lookout.leaving_time():
            graph, budget = search.run(decision, graph, reserved, lookout.spared_steps())
            layers, steps = budget.size.layers, budget.steps
            propose = partial(conclusion.propose, config)
            on_kernel = problem.backend.kernels == "cpu"
            proposal = decision.compiled("proposal", propose, graph, bool(reserved), on_kernel)
            concluded = None
            with decision.clock.closing() as in_time:
                if reserved and in_time:
                    inputs = (graph, proposal, carried, layers)
                    concluded, spent = self._try_out(decision, search, *inputs)
                    steps = steps + spent
        is_tried = bool(concluded)
        concluded = concluded or self._without_tryout(search, graph, proposal, layers)
        doubt = adaptation.doubt.usual[:, 0] if adaptation else graph.learned.doubt
        (choice, route, next_root), steps = lookout.review(concluded, steps, search.fell, doubt)

        if adaptation:
            problem.episode.adaptation = phases.learn(
                graph, adaptation, proposal.weights, next_root
            )
        if config.warm_start and route:
            kept = torch.cat(route, dim=2) if config.feedback else route.actions
            problem.episode.keep(kept.transpose(0, 1)[:, :, None])
        if not isinstance(steps, Tensor):
            steps = torch.full_like(choice.expected, steps, dtype=torch.long)
        shown = decision.compiled("view", partial(view, config), graph, problem.space, layers)
        weights = proposal.weights if config.bandit == "softmax" else None
        stored = (x if x is None else x[:, 0] for x in (*graph.samples[1:3], weights))
        samples = RootSamples._make([*stored, None, is_tried and not config.rollout_length])
        return choice._replace(sequence=choice.sequence[:, :layers]).plan(steps, samples, shown)

    def _decide(self, call: Call, space: ActionSpace) -> Plan:
        plan = super()._decide(call, space)
        self._episode.watch = self._episode.watch and self._episode.watch.read()
        return plan

    def _is_one_graph(self) -> bool:
        return super()._is_one_graph() and not (self._episode.watch and self._episode.watch.is_due)

    def _let_pass(self, episode: EpisodeState, elapsed: float) -> None:
        super()._let_pass(episode, elapsed)
        episode.adaptation = episode.adaptation and episode.adaptation.expecting(None, None)
        episode.refuge = episode.refuge and episode.refuge.after(round(elapsed) - 1)

    def _change_course(
        self, episode: EpisodeState, roots: Tensor, next_state: Callable[[], State] | None
    ) -> None:
        """Keep the other action from counting as an error of the model."""
        if episode.adaptation and self.config.doubt:
            features = next_state and checked_features(self.features, next_state(), len(roots))
            episode.adaptation = episode.adaptation.expecting(roots, features)

    def _first_graph(
        self, decision: Decision, graph: Graph, roots: Tensor, means: Tensor | None
    ) -> tuple[Graph, Adaptation | None]:
        """Start an empty graph from what the episode carries: lines 2 and 3 of Algorithm 1."""
        config, adaptation = self.config, None
        if config.learns:
            adaptation = Adaptation.for_graph(decision.problem.episode.adaptation, graph)
            apply = partial(apply_adaptation, config)
            graph, doubt, means = decision.compiled("start", apply, graph, adaptation, roots, means)
            adaptation = adaptation._replace(doubt=doubt)
        return graph if means is None else warm_start.start_from(graph, means), adaptation

    def _try_out(
        self,
        decision: Decision,
        search: Search,
        graph: Graph,
        proposal: Proposal,
        carried: Tensor | None,
        layers: int,
    ) -> tuple[Conclusion, Tensor]:
        """Play the proposal beside its rivals, and return the outcome with its steps [B]."""
        config, problem = self.config, decision.problem
        if not config.learns:
            start = problem.entrant(config.plan_length)
        elif carried is None:
            start = torch.zeros_like(proposal.sequence)
        else:
            start = carried[:, :, 0, : len(problem.space.centre)].transpose(0, 1)
        script, conclude = (partial(x, config) for x in (conclusion.script, conclusion.conclude))
        noise = decision.compiled("script", script, graph, proposal, start, layers)
        tried = decision.replayed("tryout", search.try_out, graph, noise)
        inputs = (search.last_returns, problem.constrained, problem.has_start or not config.learns)
        concluded: Any = decision.compiled("conclusion", conclude, graph, proposal, tried, *inputs)
        return concluded, tried[1].stats.length.sum(1)

    def _without_tryout(
        self, search: Search, graph: Graph, proposal: Proposal, layers: int
    ) -> Conclusion:
        """Take the proposal, or a tried trajectory where the proposal looks unsafe."""
        config, preferred = self.config, conclusion.untried_choice(graph, proposal, layers)
        if config.final_action == "best":
            choice = search.selector.choose(None, preferred)
        else:
            best = Choice(graph.best.actions[:, :layers], graph.best.returns)
            choice = search.selector.choose(preferred, best)
        route = conclusion.untried_route(config, graph) if config.warm_start else None
        return Conclusion(choice, route)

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

    def _decision(self, roots: Roots, space: ActionSpace, context: State | None) -> Decision:
        decision = super()._decision(roots, space, context)
        backend, by_evidence = decision.problem.backend, self.config.splitting == "evidence"
        in_torch = backend.kernels is None or (by_evidence and not backend.fused)
        if in_torch and self._recipe().cluster is ward_labels:
            with backend.checker.timed():  # the torch phase's Ward may have a kernel to compile
                prepare_ward(space.low.device)
        return decision

    def _fused_rollout(self, policy: Head | None) -> fused.FusedRollout | None:
        fuses = can_fuse(self._recipe())
        return fused.offered(self.model, self.features, policy) if fuses else None

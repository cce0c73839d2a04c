"""Continuous Monte Carlo Graph Search, as a planner. `algorithm.py` has the search itself."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.clustering import methods
from cmcgs_torch.clustering.ward import prepare_ward
from cmcgs_torch.core import fused
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.guard import Choice
from cmcgs_torch.core.planner import Decision, Plan, Planner
from cmcgs_torch.core.problem import Head, Model
from cmcgs_torch.core.states import Features, checked_features, flatten, map_state
from cmcgs_torch.search import lessons, rules, warm
from cmcgs_torch.search.ablations import BANDITS
from cmcgs_torch.search.budget import depth_bound
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.execution import Execution, fast_paths, triton_serves
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.lessons import Lessons
from cmcgs_torch.search.phases import Recipe
from cmcgs_torch.search.result import final_plan, view
from cmcgs_torch.search.size import require_memory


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
        bandit: rules.Bandit | None = None,
        credit: rules.Credit | None = None,
        noise: rules.NoiseRule | None = None,
        constraint: Constraint | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed, value, policy, constraint)
        if bandit is not None and not isinstance(bandit, rules.Bandit):
            raise ValueError(f"bandit is {bandit!r}; expected an instance of a Bandit class")
        for name, rule in (("credit", credit), ("noise", noise)):
            if rule is not None and not callable(rule):
                raise ValueError(f"{name} is {rule!r}; expected a function, or None")
        self.features, self._credit, self._noise = features or flatten, credit, noise
        self._bandit = bandit or BANDITS[self.config.bandit]()
        self._cluster = (
            methods.checked(cluster) if cluster else methods.by_name(self.config.clustering)
        )

    def _plan(self, decision: Decision) -> Plan:
        config, problem = self.config, decision.problem
        execution = Execution(self._recipe(), problem)
        graph, known = self._start(decision, execution)
        graph, budget = execution.run(decision, graph)
        sequence, expected = self._finish(decision, graph, known)
        steps, layers = budget.steps, budget.size.layers
        if not isinstance(steps, Tensor):
            steps = torch.full_like(expected, steps, dtype=torch.long)
        own = Choice(sequence[:, :layers], expected)
        if config.final_action == "best":
            choice = execution.guard.choose(None, own)
        else:
            best = Choice(graph.best.actions[:, :layers], graph.best.returns)
            choice = execution.guard.choose(own, best)
        return choice.plan(steps, view(graph, problem.space, layers))

    def _start(self, decision: Decision, execution: Execution) -> tuple[Graph, Lessons | None]:
        """Make the first graph: lines 2 and 3 of Algorithm 1."""
        config, problem, layers = self.config, decision.problem, depth_bound(self.config)
        first = map_state(lambda x: x[:1], decision.roots)
        features = checked_features(self.features, first, 1).shape[1]
        require_memory(config, problem, features)
        graph = execution.kernels.empty(problem.num_roots, layers, features)
        means, _ = problem.warm_start.recall(layers, problem.num_roots, problem.space.centre)
        known = Lessons.recall(problem.warm_start, graph) if config.learns else None
        if known:
            apply = partial(lessons.apply, config)
            graph, means = decision.in_few_launches("start", apply, graph, known, means)
        return graph if means is None else warm.start_from(graph, means), known

    def _finish(
        self, decision: Decision, graph: Graph, known: Lessons | None
    ) -> tuple[Tensor, Tensor]:
        """Keep what the next decision starts from. Returns a sequence and its expected return."""
        config, space, warm_start = self.config, decision.problem.space, decision.problem.warm_start
        if known:
            draw = partial(lessons.draw, config)
            known, expected = decision.in_few_launches("lessons", draw, graph, known)
            known.keep(warm_start)
            policies = lessons.carried(config, graph, space)
        if config.warm_start:
            warm_start.keep(policies if known else warm.elite_means(graph, config, space))
        if config.final_action == "policy":
            return policies[:, :, 0, : len(space.centre)].transpose(0, 1), expected
        return decision.in_few_launches("plan", partial(final_plan, config), graph)

    def _recipe(self) -> Recipe:
        credit, noise = self._credit or rules.whole_return, self._noise or rules.white_noise
        chooses = self._layout and self._layout.choices
        bandit = rules.WithChoices(self._bandit, self._layout) if chooses else self._bandit
        return Recipe(self.config, self.features, self._cluster, bandit, credit, noise)

    def _fused_rollout(self) -> fused.FusedRollout | None:
        served = triton_serves(self.config) and "simulate" in fast_paths(self._recipe())
        return fused.offered(self.model, self.features, self.policy) if served else None

    def _load_kernels(self, space: ActionSpace) -> bool:
        device, usual = space.low.device, space.low.dtype == torch.float32
        if gpu.serves(device) and not (usual and "widen" in fast_paths(self._recipe())):
            prepare_ward(device)  # which otherwise is a part of the widening's kernels
        return super()._load_kernels(space)

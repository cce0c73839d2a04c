"""Run Algorithm 1: each phase on its kernel or in torch, under a deadline, and as CUDA graphs."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat
from typing import Any

from torch import Tensor

from cmcgs_torch.clustering.merging_cuda import MOST_POINTS
from cmcgs_torch.clustering.ward import ward_labels
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.guard import Guard, Tried, with_mean_first
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout_stats import RolloutStats
from cmcgs_torch.search import algorithm, shipped
from cmcgs_torch.search.algorithm import Phases
from cmcgs_torch.search.budget import Budget, Size, depths, search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, node_capacity
from cmcgs_torch.search.noise import Noise, draw, draw_ahead, scaled
from cmcgs_torch.search.phases import Recipe, TorchPhases
from cmcgs_torch.search.phases_cuda import CudaPhases


def fast_paths(recipe: Recipe) -> set[str]:
    """The formulas that are as shipped, so that a kernel or a shortcut may stand in for them."""
    soft = recipe.config.bandit == "softmax"
    found = shipped.unchanged(recipe.bandit, recipe.credit, recipe.noise, soft)
    if recipe.config.feedback and not (soft and recipe.config.epsilon == 1):
        found.discard("refit")
    if recipe.config.covariance != "diagonal":
        found.discard("simulate")
    if recipe.cluster is not ward_labels:
        found.discard("widen")
    return found


def triton_serves(config: CMCGSConfig) -> bool:
    return config.buffer_size <= MOST_POINTS


class Execution:
    """One decision's search."""

    def __init__(self, recipe: Recipe, problem: Problem) -> None:
        self._recipe, self._fast = recipe, fast_paths(recipe)
        plain = TorchPhases(recipe, problem, self._fast)
        self.kernels = _kernels_for(recipe, problem)(recipe, problem, self._fast)
        sources = (self.kernels if name in self._fast else plain for name in Phases._fields)
        self.phases = Phases(*map(getattr, sources, Phases._fields))
        self.guard = Guard(problem)

    def run(self, decision: Decision, graph: Graph) -> tuple[Graph, Budget]:
        """Search until the budget or the time is spent, and fit the last samples."""
        config, clock = self._recipe.config, decision.clock
        budget = Budget(config, partial(clock.width, search_width(config)))
        iterate = partial(self._iterate, decision, self._noise_ahead(decision, graph))
        with clock.running():
            for latest in algorithm.search(graph, budget, iterate, partial(self._grow, decision)):
                graph = latest
        return self.phases.refit(graph), budget

    def _iterate(
        self, decision: Decision, ahead: Iterator[Noise | None], graph: Graph, size: Size
    ) -> tuple[Graph, Tensor | None]:
        given = (graph, next(ahead), size, self.guard.wary)
        graph, stats, tried = decision.replayed("iteration", self._iteration, *given)
        decision.clock.lap()
        if tried:
            self.guard.see(tried)
        if decision.problem.trace is not None:
            nodes = graph.layers.num_nodes * (graph.layers.written > 0)
            played = stats.length.new_full((), size.width)
            decision.record(stats.returns, played, nodes)
        return graph, stats.length if decision.problem.terminates else None

    def _iteration(
        self, decision: Decision, graph: Graph, noise: Noise | None, size: Size, wary: Tensor | None
    ) -> tuple[Graph, RolloutStats, Tried | None]:
        config, rule = self._recipe.config, None if "noise" in self._fast else self._recipe.noise
        noise = noise or draw(decision.random, graph, config, size.layers, size.width, rule)
        normal = with_mean_first(noise.normal, wary)
        if config.noise_factor != 1 or config.adaptive_noise:
            normal = scaled(normal, graph.learned.noise, decision.problem.layout)
        noise = noise._replace(normal=normal)
        graph = graph._replace(slot_ties=noise.slot_ties)
        graph, visits, outcome = algorithm.iterate(self.phases, decision, graph, noise, size.depth)
        stats, _, _, first = outcome
        if first is None:
            return graph, stats, None
        actions = visits.actions.transpose(1, 2)
        return graph, stats, Tried(actions, stats.returns, stats.length, first)

    def _grow(self, decision: Decision, graph: Graph, depth: Tensor | None, grew: Any) -> Graph:
        decision.clock.check()
        with decision.clock.optional_work() as time_for_it:
            wider = time_for_it and node_capacity(self._recipe.config) > 1
            return decision.replayed("widening", self._growth, graph, wider, depth, grew)

    def _growth(self, _: Decision, graph: Graph, wider: bool, *given: Any) -> Graph:
        phases = self.phases if wider else self.phases._replace(widen=lambda graph, _: graph)
        return algorithm.grow(phases, graph, *given)

    def _noise_ahead(self, decision: Decision, graph: Graph) -> Iterator[Noise | None]:
        """Beside a fused rollout, drawing for each iteration would be most of the launches."""
        config = self._recipe.config
        white = "noise" in self._fast and config.has_white_noise
        if not decision.problem.fused or not white or config.time_limit:
            return repeat(None)
        return draw_ahead(decision.random, graph, config, depths(config), search_width(config))


def _kernels_for(recipe: Recipe, problem: Problem) -> type[TorchPhases]:
    if problem.twins and triton_serves(recipe.config):
        return CudaPhases
    if problem.on_kernels:
        from cmcgs_torch.search.phases_cpu import CpuPhases

        return CpuPhases
    return TorchPhases

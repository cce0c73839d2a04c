"""The phases in torch, bound to a planner's settings. The subclasses have them on kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.clustering.methods import Cluster
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import Features
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search import algorithm, backup, fit, rollout, select, widen
from cmcgs_torch.search import graph as graphs
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.rollout import Outcome
from cmcgs_torch.search.rules import Bandit, Credit, NoiseRule
from cmcgs_torch.search.select import Visits


class Recipe(NamedTuple):
    """All that a user chooses about a search."""

    config: CMCGSConfig
    features: Features
    cluster: Cluster
    bandit: Bandit
    credit: Credit
    noise: NoiseRule


class TorchPhases:
    """`depth` [B] is the layers that each root uses, and 0 for one whose budget is spent.

    It is None while all roots use the layers that the iteration has noise for. Only the formulas
    that are `shipped` get compiled, since a user's own rule may be any Python.
    """

    def __init__(self, recipe: Recipe, problem: Problem, shipped: set[str]) -> None:
        self.recipe, self.config, self.space = recipe, recipe.config, problem.space
        self._accelerator, self._shipped = problem.accelerator, shipped
        self._constrained = problem.terms.constraint is not None
        # A value already stands for the steps that a shorter trajectory lacks.
        self._share = self.config.discount * (1 - self.config.value_weight if problem.value else 1)

    def empty(self, roots: int, layers: int, features: int) -> Graph:
        return graphs.empty_graph(self.config, self.space, roots, layers, features)

    def simulate(
        self, decision: Decision, graph: Graph, noise: Noise, depth: Tensor | None
    ) -> tuple[Visits, Outcome]:
        trajectories = rollout.start(self.config, decision.problem, decision.roots, noise, depth)
        walk = partial(self.select, self._depth(graph, len(noise.normal), depth))
        return algorithm.simulate(walk, rollout.roll_out, trajectories, graph, noise)

    def select(
        self, depth: Tensor, graph: Graph, trajectories: Trajectories, noise: Noise
    ) -> Visits:
        choose, layers = partial(self._choose, graph, noise), len(noise.normal)
        return select.walk(choose, self.recipe.features, trajectories, layers, depth)

    def credit(self, graph: Graph, outcome: Outcome) -> Outcome:
        if "credit" not in self._shipped:
            return rollout.credited(self.recipe.credit, outcome, self._constrained)
        if self.config.foresight:
            return rollout.discounted(graph.learned.credit, outcome, self._constrained)
        return outcome  # the whole returns are at hand

    def back_up(
        self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None
    ) -> Graph:
        layers, depth = graph.nodes.counts.shape[1], self._depth(graph, visits.node.shape[1], depth)
        visits = visits._replace(actions=self.space.within(visits.actions, self.config.clip_margin))
        stats, rewards, credits, _ = outcome
        credits = stats.returns[:, None] if credits is None else credits
        parts = [_with_layers(x, layers) for x in (*visits, rewards, credits)]
        given = (graph, Visits(*parts[:3]), Outcome(stats, *parts[3:]), depth)
        return self._region("back_up", "backup", backup.store, *given)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        due_layers, features = partial(widen.due_layers, self.config), graph.samples.features
        due, wanted, mask = self._region("widen", "due layers", due_layers, graph, depth)
        labels = self.recipe.cluster(*(part.flatten(0, 1) for part in (features, wanted, mask)))
        apply = partial(widen.apply_clusters, self.config)
        return self._region("widen", "new nodes", apply, graph, due, labels.view_as(mask))

    def refit(self, graph: Graph) -> Graph:
        refit = partial(fit.refit, self.config, self.recipe.bandit)
        return self._region("refit", "refit", refit, graph)

    def deepen(self, graph: Graph, grew: Tensor | bool) -> Graph:
        return graphs.deepen(graph, self._share, grew)

    def _depth(self, graph: Graph, layers: int, depth: Tensor | None) -> Tensor:
        full = graph.layers.written.new_full
        return full(graph.worst_step.shape, layers) if depth is None else depth

    def _choose(self, graph: Graph, noise: Noise, layer: int, *given: Any) -> Visits:
        if self._accelerator and "simulate" in self._shipped:
            # Every layer looks like the first, so that one region serves all.
            graph, noise, layer = graph.layer(layer), noise.layer(layer), 0
        choose = partial(select.choose, self.config, self.recipe.bandit)
        return self._region("simulate", "choice", choose, graph, noise, layer, *given)

    def _region(self, phase: str, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._accelerator and phase in self._shipped:
            return self._accelerator.region(name, function, *arguments)
        return function(*arguments)


def _with_layers(x: Tensor, layers: int) -> Tensor:
    """Cut axis 1 to that many, or repeat its first: shapes then do not depend on the depth."""
    first = x[:, :1].expand(-1, max(0, layers - x.shape[1]), *x.shape[2:])
    return torch.cat([x[:, :layers], first], dim=1)

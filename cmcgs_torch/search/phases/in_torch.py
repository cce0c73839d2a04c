"""Bind the phases in torch to a planner's settings. `algorithm.Phases` says what each does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.search import graph as graphs
from cmcgs_torch.search.adaptive import spread
from cmcgs_torch.search.adaptive.adaptation import Adaptation, update_adaptation
from cmcgs_torch.search.graph import Graph, Learned
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import backup, branch, refit, rollout, select, split, widen
from cmcgs_torch.search.phases.branch import Forks
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Chooser, Visits
from cmcgs_torch.search.presets import probes
from cmcgs_torch.search.rules import Recipe


class TorchPhases:
    """Runs each phase in torch. With `compile=True`, it compiles those without a user's rule."""

    def __init__(self, recipe: Recipe, problem: Problem) -> None:
        self.recipe, self.config, self.space = recipe, recipe.config, problem.space
        self.backend, self._accelerator = problem.backend, problem.backend.accelerator
        self._guided, self._reads = problem.policy is not None, problem.reads_are_free
        self._constrained = problem.constrained
        # A value already stands for the steps that a shorter trajectory lacks.
        without_value = 1 - problem.value_weight if problem.value else 1
        self.missing_step_share = self.config.discount * without_value

    def empty(self, roots: int, layers: int, features: int) -> Graph:
        """Make the first graph."""
        return graphs.empty_graph(self.config, self.space, roots, layers, features)

    def simulate(
        self,
        decision: Decision,
        graph: Graph,
        noise: Noise,
        depth: Tensor | None,
        chooser: Callable[[Graph, Noise, Tensor], Chooser] | None = None,
        forks: Callable[..., Forks | None] | None = None,
    ) -> tuple[Visits, Outcome]:
        """Select and roll out, with one model call a step. Kernels may bring the last two."""
        trajectories = rollout.start(self.config, decision.problem, decision.roots, noise, depth)
        (layers, _, width, _), falls = noise.normal.shape, list[Tensor]()
        choices = (chooser or self.chooser)(graph, noise, self.depth_or(layers, graph, depth))
        sizes = len(noise.uniform), probes(width) * self.config.adaptive_noise
        # The rows of a fused rollout cannot see each other, and this is its reference too.
        branches = self.config.branching and not noise.scripted and not self.backend.fused
        is_blind = branches and self._all_doubt(graph, branch.BLIND)

        def branch_off(layer: int) -> None:
            if not (can_end := decision.problem.can_end) and is_blind:
                return
            inputs = (graph.learned, *trajectories.standing(), noise.pick[layer], *sizes, can_end)
            if (chosen := (forks or self.forks)(*inputs)) and trajectories.branch(chosen.parents):
                falls.append(chosen.fell)

        after_step = branch_off if branches else None
        visits = select.select(choices, self.recipe.features, trajectories, layers, after_step)
        outcome = rollout.roll_out(trajectories, noise)
        if outcome.lineage is None:
            return visits, outcome
        return visits.along(outcome.lineage), outcome._replace(falls=torch.stack(falls).sum(0))

    def forks(self, *arguments: Any) -> Forks:
        """Choose the row from which each trajectory goes on."""
        return self._compiled("forks", branch.forks, *arguments)

    def vary(self, *arguments: Any) -> Tensor:
        """Give each row its own kind of noise."""
        return self._compiled("varied noise", spread.vary, *arguments)

    def adapt(
        self,
        graph: Graph,
        noise: Noise,
        outcome: Outcome,
        adapt_to: Callable[..., Any] | None = None,
    ) -> tuple[Graph, Outcome]:
        """Choose the next iteration's noise, and take the probes out of this one."""
        if not (self.config.adaptive_noise and probes(noise.normal.shape[2])):
            return graph, outcome
        stats, lineage, falls = outcome.stats, outcome.lineage, outcome.falls
        constant = self.backend.checker.constant
        led = noise.greedy | noise.guided if self._guided else noise.greedy
        if lineage is None or falls is None:
            falls, branched = (constant(torch.zeros_like, x) for x in (stats.length, led))
        else:
            branched = lineage[:, 0] != torch.arange(lineage.shape[2], device=lineage.device)
        evidence = spread.Evidence(stats.returns, stats.length, falls, branched, led)
        learned, returns = (adapt_to or self.adapt_to)(graph.learned, noise.normal, evidence)
        return graph._replace(learned=learned), outcome._replace(
            stats=stats._replace(returns=returns)
        )

    def adapt_to(self, *arguments: Any) -> tuple[Learned, Tensor]:
        """Weigh an iteration's evidence on the noise."""
        return self._compiled("next noise", spread.adapt, *arguments)

    def chooser(self, graph: Graph, noise: Noise, depth: Tensor) -> Chooser:
        """Make the chooser of one iteration."""
        return select.TorchChooser(partial(self._choose, graph, noise), len(noise.normal), depth)

    def credit(self, graph: Graph, outcome: Outcome) -> Outcome:
        """Apply the user's credit rule, or else any measured discount."""
        if self.recipe.credit:
            return rollout.credited(self.recipe.credit, outcome, self._constrained)
        if self.config.foresight:
            return rollout.discounted(graph.learned.credit, outcome, self._constrained)
        return outcome  # every layer then stores the whole return, as in the paper

    def backup(self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None) -> Graph:
        """Store an iteration, with its actions clipped to any margin."""
        layers = graph.nodes.counts.shape[1]
        depth = self.depth_or(visits.node.shape[1], graph, depth)
        visits = visits._replace(actions=self.space.within(visits.actions, self.config.clip_margin))
        stats, rewards, credits, *_ = outcome
        credits = stats.returns[:, None] if credits is None else credits
        parts = [select.with_layers(x, layers) for x in (*visits, rewards, credits)]
        inputs = (graph, Visits(*parts[:3]), Outcome(stats, *parts[3:]), depth)
        return self._compiled("backup", backup.backup, *inputs)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        """Cluster all due layers in one call."""
        if self.config.splitting == "evidence":
            return self._split(graph, depth)
        due_layers, features = partial(widen.due_layers, self.config), graph.samples.features
        due, wanted, mask = self._compiled("due layers", due_layers, graph, depth)
        labels = self.recipe.cluster(*(part.flatten(0, 1) for part in (features, wanted, mask)))
        apply = partial(widen.apply_clusters, self.config)
        return self._compiled("new nodes", apply, graph, due, labels.view_as(mask))

    def refit(self, graph: Graph) -> Graph:
        """Fit all nodes with the bandit."""
        fit = partial(refit.refit, self.config, self.recipe.bandit)
        return self._compiled("refit", fit, graph) if self.recipe.usual_fit else fit(graph)

    def deepen(self, graph: Graph, grew: Tensor | bool) -> Graph:
        """Credit the stored trajectories with the step that they lack."""
        return graphs.deepen(graph, self.missing_step_share, grew)

    def learn(self, *arguments: Any) -> Adaptation:
        """Learn from a finished search. It runs once a decision, so only a GPU compiles it."""
        update = partial(update_adaptation, self.config)
        on_gpu = self.backend.kernels == "gpu"
        return self._compiled("update", update, *arguments) if on_gpu else update(*arguments)

    def depth_or(self, layers: int, graph: Graph, depth: Tensor | None) -> Tensor:
        """Return each root's `depth` [B], which is `layers` while all roots go in step."""
        full = partial(torch.full_like, dtype=torch.long)
        if self.backend.kernels == "gpu":  # where that would be a launch in every iteration
            full = partial(self.backend.checker.constant, full)
        return full(graph.worst_step, layers) if depth is None else depth

    def _split(self, graph: Graph, depth: Tensor | None) -> Graph:
        """Split by evidence, unless the model is in doubt. A fused one is taken to be."""
        if self.backend.fused or self._all_doubt(graph, split.MOST_DOUBT):
            return graph
        slots, points, wanted, mask = self._compiled(
            "good samples", split.good_samples, graph, depth
        )
        labels = self.recipe.cluster(*(part.flatten(0, 1) for part in (points, wanted, mask)))
        return self._compiled(
            "groups", split.apply_groups, graph, slots, points, labels.view_as(mask)
        )

    def _all_doubt(self, graph: Graph, level: float) -> bool:
        """Tell whether every root's doubt is above a level, if reading that is free."""
        return self._reads and min(graph.learned.doubt.tolist()) > level

    def _choose(self, graph: Graph, noise: Noise, layer: int, *rest: Any) -> Visits:
        choose = partial(select.choose, self.config, self.recipe.bandit)
        if not (self._accelerator and self.recipe.usual_choice):
            return choose(graph, noise, layer, *rest)
        # Every layer looks like the first, so that one compiled region serves all.
        return self._compiled("choice", choose, graph.layer(layer), noise.layer(layer), 0, *rest)

    def _compiled(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._accelerator:
            return self._accelerator.region(name, function, *arguments)
        return function(*arguments)

"""Algorithm 1 of the paper, for N trajectories from each of B roots at once.

The numbers on the right are its lines. `phases/` has each phase in torch, and `graph.py` the axes.
"""

from typing import Protocol

from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.rollout.safe_action import Candidates, SafeActionSelector
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.search.budget import Budget, Size, search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, node_capacity
from cmcgs_torch.search.noise import Noise, NoiseSource
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits


class Phases(Protocol):
    """The steps of the search. Each is its torch code, or a kernel that has been held to it.

    `depth` [B] is the layers that each root uses, and 0 once its budget is spent. It is None while
    all roots go in step. A phase may overwrite the graph that it is given.
    """

    def simulate(
        self, decision: Decision, graph: Graph, noise: Noise, depth: Tensor | None, /
    ) -> tuple[Visits, Outcome]:
        """Select a node and an action in each layer, and then roll out beyond the graph."""

    def adapt(self, graph: Graph, noise: Noise, outcome: Outcome, /) -> tuple[Graph, Outcome]:
        """Choose the next iteration's noise from what this one's has earned."""

    def credit(self, graph: Graph, outcome: Outcome, /) -> Outcome:
        """Work out the return that each layer stores."""

    def backup(
        self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None, /
    ) -> Graph:
        """Write each finite trajectory into the buffers of the layers that it visited."""

    def widen(self, graph: Graph, depth: Tensor | None, /) -> Graph:
        """Cluster the states of each layer that has earned another node."""

    def refit(self, graph: Graph, /) -> Graph:
        """Fit every node's state distribution and policy to its samples."""

    def deepen(self, graph: Graph, grew: Tensor | bool, /) -> Graph:
        """Prepare the roots that `grew` a layer for trajectories that are a step longer."""


class Search:
    """The search of one decision.

    `iterate` and `grow` are pure functions of their arguments, so each can be one CUDA graph.
    So is `try_out`.
    """

    def __init__(
        self, config: CMCGSConfig, phases: Phases, noise: NoiseSource, selector: SafeActionSelector
    ) -> None:
        self.config, self.phases, self.noise, self.selector = config, phases, noise, selector
        self.last_returns: Tensor | None = None  # [B, N] of the latest iteration
        self.fell: Tensor | None = None  # [B]: the roots that have met a fall, once any may have

    def run(
        self, decision: Decision, graph: Graph, reserved: int, spared: Tensor | None = None
    ) -> tuple[Graph, Budget]:
        """Search from a first graph until the time is spent, or all steps but those `reserved`.

        Each root may have to leave some more, which are `spared` [B] for a sweep.
        """
        clock, width = decision.clock, search_width(self.config, reserved)
        budget = Budget(
            self.config, clock.width(width), reserved if spared is None else reserved + spared
        )
        with clock.running():
            while not budget.spent:  # 4
                inputs = (graph, self.noise.drawn_ahead(graph), budget.size, self.selector.cautious)
                graph, stats, tried, fell = decision.replayed("iteration", self.iterate, *inputs)
                self._take_note(decision, graph, stats, tried, fell)

                in_step = spared is None and not decision.problem.usage.terminates
                lengths = None if in_step else stats.length
                budget.charge(lengths, clock.width(width))  # 20: is the last layer due a successor?
                if budget.spent:
                    break
                clock.check()
                with clock.optional_work() as time_to_widen:
                    growth = (time_to_widen, budget.size.depth, budget.grew)
                    graph = decision.replayed("widening", self.grow, graph, *growth)
        return self.phases.refit(graph), budget

    def iterate(
        self,
        decision: Decision,
        graph: Graph,
        drawn: Noise | None,
        size: Size,
        cautious: Tensor | None,
    ) -> tuple[Graph, RolloutStats, Candidates | None, Tensor | None]:
        """Play N trajectories from each root, and store them."""
        noise = self.noise.for_iteration(decision.problem, graph, size, drawn, cautious)
        graph = graph._replace(slot_ties=noise.slot_ties)
        visits, outcome = self.phases.simulate(decision, graph, noise, size.depth)  # 5 to 7
        graph, samples = self.phases.adapt(graph, noise, outcome)
        samples = self.phases.credit(graph, samples)  # R
        graph = self.phases.backup(graph, visits, samples, size.depth)  # 8 and 30
        fell = outcome.fell() if self.config.sweep_depth and decision.problem.can_end else None
        return graph, outcome.stats, outcome.candidates(visits.actions), fell

    def grow(
        self, _: Decision, graph: Graph, widen: bool, depth: Tensor | None, grew: Tensor | bool
    ) -> Graph:
        """Finish the paper's Backup, once for all the trajectories of an iteration."""
        if widen and node_capacity(self.config) > 1:
            graph = self.phases.widen(graph, depth)  # 31 to 35
        graph = self.phases.refit(graph)  # 36 to 40
        return graph if grew is False else self.phases.deepen(graph, grew)  # 21

    def try_out(self, decision: Decision, graph: Graph, noise: Noise) -> tuple[Visits, Outcome]:
        """Play the final plans, which `noise` scripts. Like `adapt`, this is not the paper's."""
        return self.phases.simulate(decision, graph, noise, None)

    def _take_note(
        self,
        decision: Decision,
        graph: Graph,
        stats: RolloutStats,
        candidates: Candidates | None,
        fell: Tensor | None,
    ) -> None:
        """Show a finished iteration to the clock, to the choice of a safe action and to a trace."""
        decision.clock.lap()
        self.last_returns = stats.returns
        if fell is not None:
            self.fell = fell if self.fell is None else self.fell | fell
        if candidates:
            self.selector.see(candidates)
        if decision.problem.trace is not None:
            nodes = graph.layers.num_nodes * (graph.layers.written > 0)
            decision.record(stats.returns, stats.length.new_full((), stats.length.shape[1]), nodes)

"""Algorithm 1 of the paper, for N trajectories from each of B roots at once.

The numbers on the right are its lines. `execution.py` supplies the phases, and wraps the steps in
deadlines and captures.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from cmcgs_torch.search.budget import Budget
from cmcgs_torch.search.graph import Graph


class Phases(NamedTuple):
    """Each is the torch code in the file of its name, or a kernel that equals it."""

    simulate: Callable[..., Any]  # the function below, or a model's fused rollout
    credit: Callable[..., Any]
    back_up: Callable[..., Graph]
    widen: Callable[..., Graph]
    refit: Callable[..., Graph]
    deepen: Callable[..., Graph]


def search(graph: Graph, budget: Budget, iterate: Any, grow: Any) -> Iterator[Graph]:
    """Yield the graph after each step, so that a caller can stop at any time."""
    while not budget.spent:  # 4
        graph, lengths = iterate(graph, budget.size)  # 5 to 8
        budget.charge(lengths)  # 20: and is the last layer due a successor?
        yield graph
        if not budget.spent:
            graph = grow(graph, budget.size.depth, budget.grew)
            yield graph


def iterate(phases: Phases, decision: Any, graph: Graph, noise: Any, depth: Any) -> Any:
    """Play N trajectories from each root, and store them."""
    visits, outcome = phases.simulate(decision, graph, noise, depth)  # 5 to 7
    outcome = phases.credit(graph, outcome)  # R, for each layer
    return phases.back_up(graph, visits, outcome, depth), visits, outcome  # 8 and 30


def simulate(select: Any, roll_out: Any, trajectories: Any, graph: Graph, noise: Any) -> Any:
    """Follow the graph's nodes, and then the rollout policy. Those that have ended stand still."""
    visits = select(graph, trajectories, noise)  # 5, and 10 to 27
    return visits, roll_out(trajectories, noise)  # 6 and 7


def grow(phases: Phases, graph: Graph, depth: Any, grew: Any) -> Graph:
    """The rest of Backup, once for all the trajectories of an iteration."""
    graph = phases.widen(graph, depth)  # 31 to 35
    graph = phases.refit(graph)  # 36 to 40
    return graph if grew is False else phases.deepen(graph, grew)  # 21

"""The search's named tuples as its kernels get them: NumPy views of the same memory."""

from typing import Annotated, Any

import numba
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, empty_graph
from cmcgs_torch.search.noise import draw
from cmcgs_torch.search.phases.select import Visits

NOTHING = np.zeros((0, 0, 0), np.float32)  # stands for an argument that is None
STEP_COST = 16  # a step of these kernels takes about as long as so many multiplications


def views(parts: Any) -> Any:
    """View every tensor of nested named tuples as an array."""
    if isinstance(parts, Tensor):
        return parts.numpy()
    return type(parts)(*map(views, parts)) if isinstance(parts, tuple) else parts


class GraphViews:
    """Remembers the views of the last graph, since a phase replaces few of its parts."""

    def __init__(self) -> None:
        self._graph: Any = [None] * len(Graph._fields)
        self._arrays: Any = self._graph

    def of(self, graph: Graph) -> Any:
        """View a graph as arrays."""
        if graph is not self._graph:
            parts = zip(graph, self._graph, self._arrays, strict=True)
            self._arrays = Graph._make(old if new is was else views(new) for new, was, old in parts)
            self._graph = graph
        return self._arrays


def _types() -> list[Any]:
    """Find Numba's types of the named tuples, from small examples."""
    config, like = CMCGSConfig(buffer_size=2), torch.zeros(1, dtype=torch.float32, device="cpu")
    space = Bounds([0], [1], None).space(like.dtype, like.device)
    graph = empty_graph(config, space, roots=1, layers=1, features=1)
    noise = draw(Random(torch.Generator()), graph, config, layers=1, width=1)
    visits = Visits(graph.samples.features, graph.samples.actions, graph.samples.node)
    examples = (graph, graph.nodes, graph.learned, noise, visits, RolloutStats.start((1, 1), like))
    return [numba.typeof(views(example)) for example in examples]


_GRAPH, _NODES, _LEARNED, _NOISE, _VISITS, _STATS = _types()
GraphArrays = Annotated[Any, _GRAPH]
NodeArrays = Annotated[Any, _NODES]
LearnedArrays = Annotated[Any, _LEARNED]
NoiseArrays = Annotated[Any, _NOISE]
VisitArrays = Annotated[Any, _VISITS]
StatsArrays = Annotated[Any, _STATS]

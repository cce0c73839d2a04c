"""The search's named tuples as its kernels get them: NumPy views of the same memory."""

from typing import Annotated, Any

import numba
import torch
from torch import Tensor

from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.rollout_stats import RolloutStats
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import empty_graph
from cmcgs_torch.search.noise import draw
from cmcgs_torch.search.select import Visits


def views(parts: Any) -> Any:
    return parts.numpy() if isinstance(parts, Tensor) else type(parts)(*map(views, parts))


def _types() -> list[Any]:
    """Numba's, read off small examples."""
    config, like = CMCGSConfig(buffer_size=2), torch.zeros(1, dtype=torch.float32, device="cpu")
    space = Bounds([0], [1], None).space(like.dtype, like.device)
    graph = empty_graph(config, space, roots=1, layers=1, features=1)
    noise = draw(Random(torch.Generator()), graph, config, layers=1, width=1)
    visits = Visits(graph.samples.features, graph.samples.actions, graph.samples.node)
    examples = (graph, graph.nodes, noise, visits, RolloutStats.start((1, 1), like))
    return [numba.typeof(views(example)) for example in examples]


_GRAPH, _NODES, _NOISE, _VISITS, _STATS = _types()
GraphArrays = Annotated[Any, _GRAPH]
NodeArrays = Annotated[Any, _NODES]
NoiseArrays = Annotated[Any, _NOISE]
VisitArrays = Annotated[Any, _VISITS]
StatsArrays = Annotated[Any, _STATS]

"""Hold a Ward with float32 costs to the torch code, whose costs are float64.

Rounding can turn a tie between two merges the other way, and so change a layer's whole tree. Either
result is Ward's, so a check must not take that for a fault.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.states import map_state
from cmcgs_torch.search.graph import Graph

_NUDGES, _NUDGE = 4, 1e-6  # of each feature, to find the layers whose clusters hang on a tie
_UNEXPLAINED = 0.02  # of the layers, and one more, since the nudges can miss a tie

Widen = Callable[[Graph, Tensor | None], Graph]


def widen_but_for_ties(widen: Widen, result: Graph, graph: Graph, depth: Tensor | None) -> Graph:
    """Widen in torch, but take the layers that a tie explains from the kernel's `result`."""
    expected, generator = widen(graph, depth), torch.Generator(graph.slot_ties.device)

    def differing(other: Graph) -> Tensor:
        return (other.samples.node != expected.samples.node).any(2)

    def nudged(seed: int) -> Graph:
        x = graph.samples.features
        shift = torch.empty_like(x).normal_(generator=generator.manual_seed(seed))
        samples = replaced(graph.samples, features=x + _NUDGE * x.abs().amax(2, True) * shift)
        return widen(replaced(graph, samples=samples), depth)

    def either(theirs: Tensor, ours: Tensor) -> Tensor:
        return torch.where(excused.view(*excused.shape, *[1] * (ours.ndim - 2)), theirs, ours)

    unexplained = excused = differing(result)
    for seed in range(_NUDGES + 1):
        if unexplained.sum() <= 1 + _UNEXPLAINED * excused.numel():
            return Graph._make([*map_state(either, result[:3], expected[:3]), *expected[3:]])
        unexplained = unexplained & ~differing(nudged(seed))
    return expected

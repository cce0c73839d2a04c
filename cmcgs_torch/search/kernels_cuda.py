"""Launch the search's Triton kernels. Each returns what its twin in `TorchPhases` does."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.clustering import merging_cuda
from cmcgs_torch.core import fused
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernel_params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.rollout import Outcome
from cmcgs_torch.search.select import Visits

_VALUES = 16_384  # that a program holds at a time
_WARPS = 8


class Shape(NamedTuple):
    """A graph's capacities, and the powers of two that hold some of them."""

    layers: gpu.Constant
    slots: gpu.Constant
    nodes: gpu.Constant
    features: gpu.Constant
    actions: gpu.Constant
    top: gpu.Constant
    feedback: gpu.Constant
    layer_block: gpu.Constant
    slot_block: gpu.Constant
    action_block: gpu.Constant


def _described(graph: Graph) -> tuple[Graph, Shape]:
    _, layers, slots, features = graph.samples.features.shape
    nodes, top, actions = graph.nodes.top_actions.shape[2:]
    sizes = (layers, slots, nodes, features, actions, top, graph.learned.gain.shape[1] > 0)
    blocks = gpu.block(layers), gpu.block(slots, 32), gpu.block(actions)
    return map_state(Tensor.contiguous, graph), Shape(*map(gpu.Constant, sizes + blocks))


def _launch(kernel: str, programs: int, *arguments: Any, **constants: Any) -> None:
    gpu.launch(f"cmcgs_torch.search.{kernel}", programs, *arguments, **constants, num_warps=_WARPS)


def simulate(
    params: KernelParams,
    discount: float,
    problem: Problem,
    roots: State,
    graph: Graph,
    noise: Noise,
) -> tuple[Visits, Outcome]:
    (graph, shape), (depth, count, width, _) = _described(graph), noise.normal.shape
    new, rows = noise.normal.new_empty, (count, depth, width)
    node, noise = new(rows, dtype=torch.long), map_state(Tensor.contiguous, noise)
    visits = Visits(new(*rows, shape.features), new(*rows, shape.actions), node)
    given = (graph, noise, visits, problem.space, params, shape, depth)
    choose = gpu.Function("cmcgs_torch.search.select_triton:choose"), given
    played = fused.roll_out(problem, roots, width, len(noise.uniform), discount, choose)
    return visits, Outcome(played.stats, played.rewards)


def back_up(limits: Tensor, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor) -> Graph:
    (graph, shape), (_, visited, width) = _described(graph), visits.node.shape
    written = torch.empty_like(graph.layers.written)  # every layer's program reads the root's
    given = map_state(Tensor.contiguous, (visits, *outcome[:3], depth, limits))
    given = (graph, shape, *given, written, visited, outcome.rewards.shape[1], width)
    rows = min(256, max(1, _VALUES // shape.action_block))
    _launch("backup_triton:store", written.numel(), *given, ROWS=rows)
    return graph._replace(layers=graph.layers._replace(written=written))


def widen(params: KernelParams, graph: Graph, depth: Tensor | None) -> Graph:
    graph, shape = _described(graph)
    work = merging_cuda.work_for(graph.samples.features.flatten(0, 1))
    given = (work, graph, shape, params)
    merging_cuda.launch_begin("cmcgs_torch.search.widen_triton:mark_due", *given, depth)
    merging_cuda.launch_rounds("cmcgs_torch.search.widen_triton:apply_clusters", *given)
    return graph


def refit(params: KernelParams, graph: Graph) -> Graph:
    graph, shape = _described(graph)
    tile = min(32, _VALUES // shape.slot_block)
    _launch("fit_triton:refit", graph.nodes.counts.numel(), graph, shape, params, TILE=tile)
    return graph


def deepen(share: float, graph: Graph, grew: Tensor | bool) -> Graph:
    (graph, shape), some = _described(graph), grew if isinstance(grew, Tensor) else None
    _launch("fit_triton:deepen", graph.layers.written.numel(), graph, shape, float(share), some)
    return graph

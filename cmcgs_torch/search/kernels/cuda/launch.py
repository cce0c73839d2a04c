"""Launch the search's kernels on a GPU. Each returns what its reference in `TorchPhases` does.

A `program` is the kernel in CUDA C++. Without one, the Triton kernel runs.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Kernel, Program
from cmcgs_torch.clustering import merging_cuda
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.search.adaptive.adaptation import Adaptation
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernels.params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits

_VALUES = 16_384  # that a Triton program holds at a time
_WARPS = 8
_POINTS_A_BLOCK = 16  # in Ward. Further blocks would find nothing to search for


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
    gpu.launch(f"{__package__}.{kernel}", programs, *arguments, **constants, num_warps=_WARPS)


def simulate(
    variant: gpu.Variant | None,
    params: KernelParams,
    discount: float,
    problem: Problem,
    roots: State,
    graph: Graph,
    noise: Noise,
) -> tuple[Visits, Outcome]:
    """Launch the model's fused rollout, with the search's choice inside."""
    (graph, shape), (depth, count, width, _) = _described(graph), noise.normal.shape
    new, rows = noise.normal.new_empty, (count, depth, width)
    node, noise = new(rows, dtype=torch.long), map_state(Tensor.contiguous, noise)
    visits = Visits(new(*rows, shape.features), new(*rows, shape.actions), node)
    inputs = (graph, noise, visits, problem.space, params, shape, depth)
    choose = gpu.Function("cmcgs_torch.search.kernels.cuda.select_triton:choose"), inputs
    played = fused.roll_out(variant, problem, roots, width, len(noise.uniform), discount, choose)
    return visits, Outcome(played.stats, played.rewards)


def backup(
    program: Program | None,
    limits: Tensor,
    graph: Graph,
    visits: Visits,
    outcome: Outcome,
    depth: Tensor,
) -> Graph:
    """Launch the backup, with one block a layer."""
    (graph, shape), (_, visited, width) = _described(graph), visits.node.shape
    written = torch.empty_like(graph.layers.written)  # every layer's block reads the root's
    inputs = map_state(Tensor.contiguous, (visits, *outcome[:3], depth, limits))
    inputs = (graph, shape, *inputs, written, visited, outcome.rewards.shape[1], width)
    if program:
        gpu.launch(Kernel(program, "backup"), written.numel(), *inputs)
    else:
        rows = min(256, max(1, _VALUES // shape.action_block))
        _launch("backup_triton:backup", written.numel(), *inputs, ROWS=rows)
    return graph._replace(layers=graph.layers._replace(written=written))


def widen(
    program: Program | None, params: KernelParams, graph: Graph, depth: Tensor | None
) -> Graph:
    """Launch Ward and the update of the layers, whose due ones share the card."""
    graph, shape = _described(graph)
    if not program:
        work = merging_cuda.work_for(graph.samples.features.flatten(0, 1))
        inputs, module = (work, graph, shape, params), f"{__package__}.widen_triton"
        merging_cuda.launch_begin(f"{module}:mark_due", *inputs, depth)
        merging_cuda.launch_rounds(f"{module}:apply_clusters", *inputs)
        return graph
    layers, features = graph.layers, graph.samples.features
    problems, room = layers.written.numel(), gpu.card(features.device).multiprocessors
    blocks = max(problems, min(room, problems * shape.slots // _POINTS_A_BLOCK))
    mail = layers.written.new_zeros(problems, program["MAIL"])
    scratch = features.new_empty(0 if program["CENTRES_SHARED"] else blocks, program["POINTS"], 32)
    num_nodes, retry_at = torch.empty_like(layers.num_nodes), torch.empty_like(layers.retry_at)
    arguments = (graph, shape, params, depth, mail, scratch, num_nodes, retry_at, problems)
    gpu.launch(Kernel(program, "widen"), blocks, *arguments)
    return graph._replace(layers=layers._replace(num_nodes=num_nodes, retry_at=retry_at))


def refit(program: Program | None, params: KernelParams, graph: Graph) -> Graph:
    """Launch the refit: one block a layer in CUDA C++, and one program a node in Triton."""
    graph, shape = _described(graph)
    if program:
        unpushed = torch.empty_like(graph.samples.actions) if shape.feedback else None
        blocks = graph.layers.written.numel()
        gpu.launch(Kernel(program, "refit"), blocks, graph, shape, params, unpushed)
    else:
        tile = min(32, _VALUES // shape.slot_block)
        _launch("refit_triton:refit", graph.nodes.counts.numel(), graph, shape, params, TILE=tile)
    return graph


def deepen(program: Program | None, share: float, graph: Graph, grew: Tensor | bool) -> Graph:
    """Launch the deepening, with one block a layer."""
    (graph, shape), some = _described(graph), grew if isinstance(grew, Tensor) else None
    blocks, arguments = graph.layers.written.numel(), (graph, shape, float(share), some)
    if program:
        gpu.launch(Kernel(program, "deepen"), blocks, *arguments)
    else:
        _launch("refit_triton:deepen", blocks, *arguments)
    return graph


def learn(
    program: Program,
    config: CMCGSConfig,
    graph: Graph,
    old: Adaptation,
    weights: Tensor,
    next_root: tuple[Tensor, Tensor] | None,
) -> Adaptation:
    """Launch what a root learns from its search, with one block a root."""
    (graph, shape), old = _described(graph), map_state(Tensor.contiguous, old)
    fresh = map_state(torch.empty_like, old)
    new = fresh._replace(
        regression=(fresh if config.feedback else old).regression,
        measured=(fresh if config.measures else old).measured,
        doubt=old.doubt,
        calm=graph.learned.calm,
    )
    forecast = next_root if config.doubt and next_root else (None, None)
    inputs = map_state(Tensor.contiguous, (weights, *forecast))
    rewards, settings = (
        torch.empty_like(graph.samples.rewards),
        (config.feedback_ridge, config.noise_factor),
    )
    gpu.launch(
        Kernel(program, "learn"), len(weights), graph, shape, old, new, *inputs, rewards, *settings
    )
    return new

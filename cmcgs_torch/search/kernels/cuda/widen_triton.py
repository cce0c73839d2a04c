"""The two halves of `widen.py` as kernels, in place. Each includes a half of Ward."""

import triton
import triton.language as tl

from cmcgs_torch.clustering.merging_triton import begin, cut, rounds


@triton.jit
def mark_due(
    work: tl.tuple,
    graph: tl.tuple,
    shape: tl.tuple,
    settings: tl.tuple,
    depth: tl.tensor,
) -> None:
    """Begin Ward on one layer a program, with no points unless it is due. `depth` may be None."""
    at, layers = tl.program_id(0).to(tl.int64), graph.layers
    written = tl.load(layers.written + at)
    stored = tl.minimum(written, shape.slots)
    due = tl.load(layers.num_nodes + at) < tl.minimum(
        stored // settings.expansion_threshold, shape.nodes
    )
    due &= (written >= tl.load(layers.retry_at + at)) & (at % shape.layers > 0)
    if depth is not None:
        due &= tl.load(depth + at // shape.layers) > 0
    begin(work, at, graph.samples.features, tl.arange(0, work.block) < tl.where(due, stored, 0))


@triton.jit(do_not_specialize=["problems"])
def apply_clusters(
    work: tl.tuple, problems: tl.int32, graph: tl.tuple, shape: tl.tuple, settings: tl.tuple
) -> None:
    at, j, layers = (
        (tl.program_id(0) % problems).to(tl.int64),
        tl.arange(0, work.block),
        graph.layers,
    )
    if rounds(work, at, tl.program_id(0) // problems):
        written, wanted = tl.load(layers.written + at), tl.load(layers.num_nodes + at) + 1
        labels = cut(work, at, j < tl.minimum(written, shape.slots), wanted)
        smallest = written
        for k in range(wanted):
            smallest = tl.minimum(smallest, tl.sum((labels == k).to(tl.int64)))
        if 2 * smallest >= settings.expansion_threshold:
            tl.store(graph.samples.node + at * shape.slots + j, labels, j < shape.slots)
            tl.store(layers.num_nodes + at, wanted)
            a = tl.arange(0, shape.action_block)
            std = tl.load(graph.initial_std + a, a < shape.actions)
            for node in range(shape.nodes):  # these are new, and inherit no policy
                place = (at * shape.nodes + node) * shape.actions + a
                tl.store(graph.nodes.action_mean + place, 0.0, a < shape.actions)
                tl.store(graph.nodes.action_std + place, std, a < shape.actions)
        else:
            tl.store(layers.retry_at + at, written + (settings.expansion_threshold + 1) // 2)

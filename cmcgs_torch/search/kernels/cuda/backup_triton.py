"""`backup.backup` as a kernel, in place but for the layers' counts."""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["visited", "steps", "width"])
def backup(
    graph: tl.tuple,
    shape: tl.tuple,
    visits: tl.tuple,
    outcome: tl.tuple,
    rewards: tl.tensor,
    credits: tl.tensor,
    depth: tl.tensor,
    limits: tl.tensor,
    written: tl.tensor,
    visited: tl.int32,
    steps: tl.int32,
    width: tl.int32,
    ROWS: tl.constexpr,
) -> None:
    """Store one layer a program, of the `visited`, with its actions within `limits` [2, A]."""
    F: tl.constexpr = shape.features
    A: tl.constexpr = shape.actions
    at = tl.program_id(0).to(tl.int64)
    root, layer, samples = at // shape.layers, at % shape.layers, graph.samples
    count, number = tl.load(graph.layers.written + at), tl.load(graph.layers.written + at - layer)
    deepest, a = tl.load(depth + root), tl.arange(0, shape.action_block)[None, :]
    low, high = tl.load(limits + a, a < A, 0.0), tl.load(limits + A + a, a < A, 0.0)
    worst = float("inf")
    for first in range(0, tl.where(layer < deepest, width, 0), ROWS):
        n = first + tl.arange(0, ROWS)
        row, visit = root * width + n, root * visited * width + n
        layers = tl.minimum(tl.load(outcome.length + row, n < width, 0), deepest)
        returns = tl.load(outcome.returns + row, n < width, 0.0)
        unfinished = tl.load(outcome.unfinished + row, n < width, 0) != 0
        sound = (layers > 0) & (tl.abs(returns) < float("inf"))
        sound &= _finite(visits.features + visit * F, width * F, layers, deepest, F)

        # Of the samples that land on one slot, the last stays.
        keep = sound & (layer < layers)
        rank, added = tl.cumsum(keep.to(tl.int32), 0), tl.sum(keep.to(tl.int32))
        keep &= rank > added - shape.slots
        slot, source = at * shape.slots + (count + rank - 1) % shape.slots, visit + layer * width
        for start in range(0, F, 32):
            f = start + tl.arange(0, 32)[None, :]
            x = tl.load(visits.features + source[:, None] * F + f, keep[:, None] & (f < F))
            tl.store(samples.features + slot[:, None] * F + f, x, keep[:, None] & (f < F))
        action = tl.load(visits.actions + source[:, None] * A + a, keep[:, None] & (a < A), 0.0)
        action = tl.minimum(tl.maximum(action, low), high)
        tl.store(samples.actions + slot[:, None] * A + a, action, keep[:, None] & (a < A))
        step, credit = (root * steps + layer) * width + n, returns
        if credits is not None:
            credit = tl.load(credits + step, keep)
        tl.store(samples.returns + slot, credit, keep)
        tl.store(samples.rewards + slot, tl.load(rewards + step, keep), keep)
        tl.store(samples.unfinished + slot, unfinished, keep)
        tl.store(samples.node + slot, tl.load(visits.node + source, keep), keep)
        tl.store(samples.trajectory + slot, number + tl.cumsum(sound.to(tl.int32), 0), keep)
        count, number = count + added, number + tl.sum(sound.to(tl.int32))

        if layer == 0:
            returns = tl.where(sound, returns, -float("inf"))
            if tl.max(returns) > tl.load(graph.best.returns + root):
                best = n == tl.min(tl.where(returns == tl.max(returns), n, width))
                taken = visits.actions + _of(best, visit) * A
                _keep_actions(graph.best, shape, at, taken, width, _of(best, layers), low, high)
                tl.debug_barrier()  # every thread has read the old return
                tl.store(graph.best.returns + root, tl.max(returns))
                tl.store(graph.best.unfinished + root, _of(best, unfinished.to(tl.int32)) > 0)
        last = tl.load(outcome.last_reward + row, sound & unfinished, float("inf"))
        worst = tl.minimum(worst, tl.min(tl.where(last == last, last, float("inf"))))
        tl.debug_barrier()  # the next rows may land on the same slots
    tl.store(graph.worst_step + root, worst, (layer == 0) & (tl.abs(worst) < float("inf")))
    tl.store(written + at, count)


@triton.jit
def _of(one: tl.tensor, values: tl.tensor) -> tl.tensor:
    """Pick the value of the one row that is marked."""
    return tl.sum(tl.where(one, values, 0))


@triton.jit
def _keep_actions(
    best: tl.tuple,
    shape: tl.tuple,
    at: tl.tensor,
    taken: tl.tensor,
    width: tl.tensor,
    layers: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
) -> None:
    """Copy the best trajectory's actions, and zeros where it had left the graph."""
    A: tl.constexpr = shape.actions
    i, a = tl.arange(0, shape.layer_block)[:, None], tl.arange(0, shape.action_block)[None, :]
    action = tl.load(taken + i * width * A + a, (i < layers) & (a < A), 0.0)
    action = tl.where(i < layers, tl.minimum(tl.maximum(action, low), high), 0.0)
    tl.store(best.actions + (at + i) * A + a, action, (i < shape.layers) & (a < A))


@triton.jit
def _finite(
    features: tl.tensor, stride: tl.tensor, layers: tl.tensor, deepest: tl.tensor, F: tl.constexpr
) -> tl.tensor:
    """Tell whether each trajectory's features are finite in all of its `layers`."""
    total = tl.zeros([layers.shape[0], 32], tl.float32)
    for layer in range(deepest):
        for start in range(0, F, 32):
            f = start + tl.arange(0, 32)[None, :]
            there = (layer < layers)[:, None] & (f < F)
            total += 0 * tl.load(features[:, None] + layer * stride + f, there, 0.0)
    return tl.sum(total, 1) == 0

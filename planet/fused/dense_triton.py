"""PlaNet's layers, for the trajectories of one program. Twin: `networks.py`.

Matrices are [features, trajectories], so that the weights are the large operand of a tensor core.
They do not fit in a multiprocessor, and stream from the L2 cache in tiles. Triton cannot slice
registers, so a layer reads its input from the program's own scratch memory, and writes its output
there. Each ends with a barrier: all threads then see that output, and none still reads the input.
"""

import triton
import triton.language as tl

from planet.fused import triton_launch

ROWS = tl.constexpr(triton_launch.ROWS)
LINEAR, RELU, ELU = map(tl.constexpr, range(len(triton_launch.ACTIVATIONS)))


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    return 2 / (1 + tl.exp(-2 * x)) - 1


@triton.jit
def write(target: tl.tensor, i: tl.tensor, x: tl.tensor, size: tl.constexpr) -> None:
    """Features `i` [tile, 1] of scratch memory."""
    tl.store(target + i * ROWS + tl.arange(0, ROWS), x, i < size)


@triton.jit
def read(source: tl.tensor, i: tl.tensor, size: tl.constexpr) -> tl.tensor:
    return tl.load(source + i * ROWS + tl.arange(0, ROWS), i < size, 0.0)


@triton.jit
def dense(
    layer: tl.tuple, x: tl.tensor, y: tl.tensor, ACTIVATION: tl.constexpr, PRECISION: tl.constexpr
) -> None:
    k = tl.arange(0, layer.part)
    for first in range(0, layer.outputs, layer.tile):
        i = first + tl.arange(0, layer.tile)[:, None]
        there = i < layer.outputs
        total = tl.zeros([layer.tile, ROWS], tl.float32) + tl.load(layer.bias + i, there, 0.0)
        for start in tl.range(0, layer.inputs, layer.part, num_stages=layer.stages):
            weight = tl.load(layer.weight + start * layer.outputs + i * layer.part + k, there, 0.0)
            total = tl.dot(weight, read(x, start + k[:, None], layer.inputs), total, PRECISION)
        if ACTIVATION == RELU:
            total = tl.where(total < 0, 0.0, total)  # which keeps a NaN
        if ACTIVATION == ELU:
            total = tl.where(total < 0, tl.exp(tl.minimum(total, 0.0)) - 1, total)
        write(y, i, total, layer.outputs)
    tl.debug_barrier()


@triton.jit
def network(
    layers: tl.tuple,
    x: tl.tensor,
    y: tl.tensor,
    hidden: tl.tuple,
    ACTIVATION: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """The last layer is linear. The others take turns with the two `hidden` places."""
    for number in tl.static_range(len(layers) - 1):
        dense(layers[number], x, hidden[number % 2], ACTIVATION, PRECISION)
        x = hidden[number % 2]
    dense(layers[len(layers) - 1], x, y, LINEAR, PRECISION)


@triton.jit
def gru(
    weights: tl.tuple,
    x: tl.tensor,
    belief: tl.tensor,
    i: tl.tensor,
    exact: tl.tensor,
    size: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Features `i` of the next belief. `exact` is their old value, which was never rounded."""
    zeros = tl.zeros(exact.shape, tl.float32)
    reset, keep, old = _gates(weights.gru_belief, belief, i, zeros, zeros, size, PRECISION)
    reset, keep, new = _gates(weights.gru_input, x, i, reset, keep, size, PRECISION)
    candidate = tanh(new + old / (1 + tl.exp(-reset)))
    return candidate + (exact - candidate) / (1 + tl.exp(-keep))


@triton.jit
def _gates(
    layer: tl.tuple,
    x: tl.tensor,
    i: tl.tensor,
    reset: tl.tensor,
    keep: tl.tensor,
    size: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Adds to two gates, and gives the third."""
    k, there = tl.arange(0, layer.part), i < size
    reset += tl.load(layer.bias + i, there, 0.0)
    keep += tl.load(layer.bias + size + i, there, 0.0)
    third = tl.zeros(reset.shape, tl.float32) + tl.load(layer.bias + 2 * size + i, there, 0.0)
    for start in tl.range(0, layer.inputs, layer.part, num_stages=layer.stages):
        part = read(x, start + k[:, None], layer.inputs)
        weight = layer.weight + start * layer.outputs + i * layer.part + k
        reset = tl.dot(tl.load(weight, there, 0.0), part, reset, PRECISION)
        keep = tl.dot(tl.load(weight + size * layer.part, there, 0.0), part, keep, PRECISION)
        third = tl.dot(tl.load(weight + 2 * size * layer.part, there, 0.0), part, third, PRECISION)
    return reset, keep, third

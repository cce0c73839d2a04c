"""Linear layers for the step's kernel, on a tile of rows. KernelChecker: `Dense` and `Int8Dense`.

A layer is cut into panels of `LANES` outputs. Four rows meet one panel in registers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from cmcgs_jit.compiler import Floats2, Ints2, helper, inline
from cmcgs_jit.maths import ROUNDER, at_least, at_most, lowest
from cmcgs_jit.target import LANES
from cmcgs_jit.vectors import (
    Vector,
    broadcast,
    dot_bytes,
    load,
    reinterpret,
    splat,
    store,
    to_floats,
    true_lanes,
)
from planet.fused.int8 import BLOCK, LEVELS, SMALLEST, Int8Dense
from planet.fused.step import Dense

ROWS = 4
_BIAS, _SCALE, _SUM, _WEIGHTS = range(4)  # the lines of a panel


class Layers(NamedTuple):
    lines: Floats2  # [all panels' lines, LANES]; a line of int8 weights has four to a lane
    shapes: Ints2  # [layers, 5]: first line, lines a panel, inputs, outputs, whether in int8


class Bytes(NamedTuple):
    """A tile's input to an int8 layer: low + step × level."""

    levels: np.ndarray  # [rows, inputs] uint8
    low: np.ndarray  # [rows]
    step: np.ndarray  # [rows]


def pack(layers: Sequence[Dense | Int8Dense]) -> Layers:
    parts: list[np.ndarray] = []
    shapes = []
    for layer in layers:
        weight = layer[0].numpy()
        (outputs, inputs), rounded = weight.shape, isinstance(layer, Int8Dense)
        head = np.zeros((outputs, _WEIGHTS), np.float32)
        head[:, _BIAS] = layer.bias.numpy()
        if isinstance(layer, Int8Dense):
            head[:, _SCALE], head[:, _SUM] = layer.scale.numpy(), weight.sum(1)
            weight = np.pad(weight, [(0, 0), (0, -inputs % BLOCK)]).astype(np.int8, "C")
        # Moved as integers, since four bytes can look like a NaN.
        words = np.concatenate([head.view(np.int32), weight.view(np.int32)], axis=1)
        panels = np.pad(words, [(0, -outputs % LANES), (0, 0)]).reshape(-1, LANES, words.shape[1])
        shapes.append([sum(map(len, parts)), words.shape[1], inputs, outputs, rounded])
        parts.append(panels.transpose(0, 2, 1).reshape(-1, LANES))
    lines = torch.cat([torch.from_numpy(part) for part in parts])  # torch aligns to cache lines
    return Layers(lines.numpy().view(np.float32), np.array(shapes, np.int64))


@helper
def dense(layers: Layers, place: int, x: Floats2, y: Floats2, rows: int, work: Bytes) -> int:
    """Write a layer's outputs, and zeros up to a whole vector, to y. Returns their number."""
    first, length, inputs, outputs, rounded = layers.shapes[place]
    if rounded:
        for row in range(rows):
            _to_bytes(x, row, inputs, work)
    for column in range(0, outputs, LANES):
        panel = layers.lines[first : first + length]
        first += length
        if rounded:
            _int8_panel(panel, work, rows, y, column)
        else:
            _float_panel(panel, x, rows, y, column)
    return outputs


@helper
def _float_panel(panel: Floats2, x: Floats2, rows: int, y: Floats2, column: int) -> None:
    for row in range(0, rows, ROWS):
        a = b = c = d = load(panel, (_BIAS, 0))
        for k in range(len(panel) - _WEIGHTS):
            w = load(panel, (_WEIGHTS + k, 0))
            a, b = a + broadcast(x, (row, k)) * w, b + broadcast(x, (row + 1, k)) * w
            c, d = c + broadcast(x, (row + 2, k)) * w, d + broadcast(x, (row + 3, k)) * w
        for offset, total in enumerate((a, b, c, d)):
            store(y, (row + offset, column), total)


@helper
def _int8_panel(panel: Floats2, x: Bytes, rows: int, y: Floats2, column: int) -> None:
    for row in range(0, rows, ROWS):
        a = b = c = d = splat(0)
        for k in range((len(panel) - _WEIGHTS) // 2):
            w = reinterpret(load(panel, (_WEIGHTS + 2 * k, 0)))
            v = reinterpret(load(panel, (_WEIGHTS + 2 * k + 1, 0)))
            a, b = _add_block(a, x, row, k, w, v), _add_block(b, x, row + 1, k, w, v)
            c, d = _add_block(c, x, row + 2, k, w, v), _add_block(d, x, row + 3, k, w, v)
        for offset, total in enumerate((a, b, c, d)):
            at = (row + offset,)
            shift = broadcast(x.low, at) * load(panel, (_SUM, 0))
            product = (to_floats(total) * broadcast(x.step, at) + shift) * load(panel, (_SCALE, 0))
            store(y, (row + offset, column), product + load(panel, (_BIAS, 0)))


@inline
def _add_block(total: Vector, x: Bytes, row: int, block: int, w: Vector, v: Vector) -> Vector:
    first = reinterpret(broadcast(x.levels, (row, BLOCK * block)))
    second = reinterpret(broadcast(x.levels, (row, BLOCK * block + 4)))
    return dot_bytes(total, first, w, second, v)


@helper
def _to_bytes(x: Floats2, row: int, inputs: int, out: Bytes) -> None:
    """x must be zero from `inputs` up to a whole vector. A row that is not finite gives NaN."""
    low = high = broken = splat(0.0)
    for j in range(0, inputs, LANES):
        values = load(x, (row, j))
        low, high, broken = at_most(low, values), at_least(high, values), broken + 0 * values
    bottom, top = lowest(low), -lowest(0 - high)
    step = np.float32(max(top - bottom, SMALLEST)) / np.float32(LEVELS)
    finite = true_lanes(broken < 1) == (1 << LANES) - 1
    out.low[row], out.step[row] = bottom, step if finite else np.nan
    for j in range(0, inputs, LANES):
        store(
            out.levels, (row, j), reinterpret((load(x, (row, j)) - bottom) * (1 / step) + ROUNDER)
        )

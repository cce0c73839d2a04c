"""The whole step in one kernel. Its twins are `Step` and `NormalNoise.like`.

A tile of rows goes through all layers while it is in the cache. Every row of the scratch arrays has
room for a vector that begins at its last value.
"""

import math

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import Floats1, Floats2, helper, kernel
from cmcgs_jit.maths import at_least, at_most, erfinv, exp, padded, sigmoid, softplus
from cmcgs_jit.target import LANES
from cmcgs_jit.threads import in_threads
from cmcgs_jit.vectors import load, splat, store, where
from planet.fused.dense_cpu import ROWS, Bytes, Layers, dense, pack
from planet.fused.step import (
    EMBED,
    GAUSSIAN,
    GRU_BELIEF,
    GRU_INPUT,
    PRIOR,
    REWARD_BELIEF,
    REWARD_REST,
    REWARD_STATE,
    Step,
)
from planet.networks import MIN_STD
from planet.noise import EDGE, FIRST, SECOND, STEP

_TILE = 48


class CpuStep:
    def __init__(self, step: Step) -> None:
        self._layers, self._elu = pack(step.layers), step.spec.activation == "elu"
        self._cost = sum(layer[0].numel() for layer in step.layers)

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, counter: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The caller has checked the shapes. `counter` is where its noise begins."""
        given = [np.ascontiguousarray(x.numpy(force=True)) for x in (belief, state, action)]
        made = np.empty_like(given[0]), np.empty_like(given[1]), np.empty(len(given[0]), np.float32)
        in_threads(_step, len(made[2]), self._cost, self._layers, self._elu, counter, *given, *made)
        return torch.from_numpy(made[0]), torch.from_numpy(made[1]), torch.from_numpy(made[2])


@helper
def _copy(source: Floats1, target: Floats1) -> None:
    for j in range(min(len(source), len(target))):
        target[j] = source[j]


@helper
def _activate(x: Floats2, rows: int, size: int, elu: bool) -> None:
    for row in range(rows):
        for j in range(0, size, LANES):
            value = load(x, (row, j))
            store(x, (row, j), where(value < 0, exp(value) - 1 if elu else splat(0.0), value))


@helper
def _gru(new: Floats2, old: Floats2, belief: Floats2, rows: int, size: int) -> None:
    for row in range(rows):
        for j in range(0, size, LANES):
            reset = sigmoid(load(new, (row, j)) + load(old, (row, j)))
            keep = sigmoid(load(new, (row, size + j)) + load(old, (row, size + j)))
            total = load(new, (row, 2 * size + j)) + reset * load(old, (row, 2 * size + j))
            candidate = 2 * sigmoid(2 * total) - 1
            store(belief, (row, j), candidate + keep * (load(belief, (row, j)) - candidate))
        store(belief, (row, size), splat(0.0))


@helper
def _uniform(counter: int, number: int) -> np.float32:
    """In [-1, 1]: one half of a hash."""
    x = (counter + (number >> 1)) * STEP
    x = (x ^ (x >> 30)) * FIRST
    x = (x ^ (x >> 27)) * SECOND
    x ^= (x >> 31) & 0xFFFFFFFF
    return np.float32(np.int32(x >> 32 * (number & 1))) * np.float32(2.0**-31)


@helper
def _sample(head: Floats2, state: Floats2, rows: int, size: int, counter: int, first: int) -> None:
    for row in range(rows):
        for j in range(size):
            state[row, j] = _uniform(counter, (first + row) * size + j)
        for j in range(0, size, LANES):
            uniform = at_most(at_least(load(state, (row, j)), splat(-EDGE)), splat(EDGE))
            std = softplus(load(head, (row, size + j))) + MIN_STD
            store(state, (row, j), load(head, (row, j)) + std * (math.sqrt(2) * erfinv(uniform)))


@helper
def _add(x: Floats2, y: Floats2, rows: int, size: int) -> None:
    for row in range(rows):
        for j in range(0, size, LANES):
            store(x, (row, j), load(x, (row, j)) + load(y, (row, j)))


@kernel
def _step(
    first: int,
    last: int,
    layers: Layers,
    elu: bool,
    counter: int,
    beliefs: Floats2,
    states: Floats2,
    actions: Floats2,
    next_beliefs: Floats2,
    next_states: Floats2,
    rewards: Floats1,
) -> None:
    tile = min(_TILE, -(-(last - first) // ROWS) * ROWS)
    beliefs_size, state_size = beliefs.shape[1], states.shape[1]
    widest = 0
    for shape in layers.shapes:
        widest = max(widest, padded(max(shape[2], shape[3])) + LANES)
    belief = np.empty((tile, padded(beliefs_size) + LANES), np.float32)
    state = np.zeros((tile, padded(state_size + actions.shape[1])), np.float32)
    x, y = np.empty((tile, widest), np.float32), np.empty((tile, widest), np.float32)
    ranges = np.empty((2, tile), np.float32)
    work = Bytes(np.empty((tile, widest), np.uint8), ranges[0], ranges[1])
    for row in range(tile):  # what a vector may read past a layer's end is no stray denormal
        for shape in layers.shapes:
            store(x, (row, padded(shape[3])), splat(0.0))
            store(y, (row, padded(shape[3])), splat(0.0))

    for start in range(first, last, _TILE):
        count = min(_TILE, last - start)
        rows = -(-count // ROWS) * ROWS  # the last one is repeated
        for row in range(rows):
            source = start + min(row, count - 1)
            _copy(beliefs[source], belief[row])
            store(belief, (row, beliefs_size), splat(0.0))
            _copy(states[source], state[row])
            _copy(actions[source], state[row, state_size:])

        _activate(y, rows, dense(layers, EMBED, state, y, rows, work), elu)
        dense(layers, GRU_INPUT, y, x, rows, work)
        dense(layers, GRU_BELIEF, belief, y, rows, work)
        _gru(x, y, belief, rows, beliefs_size)

        _activate(y, rows, dense(layers, PRIOR, belief, y, rows, work), elu)
        dense(layers, GAUSSIAN, y, x, rows, work)
        _sample(x, state, rows, state_size, counter, start)

        dense(layers, REWARD_BELIEF, belief, x, rows, work)
        size = dense(layers, REWARD_STATE, state, y, rows, work)
        _add(x, y, rows, size)
        for place in range(REWARD_REST, len(layers.shapes)):
            _activate(x, rows, size, elu)
            size = dense(layers, place, x, y, rows, work)
            x, y = y, x

        for row in range(count):
            _copy(belief[row], next_beliefs[start + row])
            _copy(state[row], next_states[start + row])
            rewards[start + row] = x[row, 0]

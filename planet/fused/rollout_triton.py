"""The kernel that `rollout_cuda.py` launches. Importing this loads Triton.

One program takes a tile of one root's trajectories through all their steps. Only the inputs of the
matrix products are rounded: the belief, the state and all sums stay in float32.
"""

import triton
import triton.language as tl

from planet import networks
from planet.fused.dense_triton import RELU, ROWS, dense, gru, network, read, tanh, write
from planet.fused.noise_triton import advance, normal

_MIN_STD = tl.constexpr(networks.MIN_STD)


@triton.jit(do_not_specialize=["roots", "width", "steps"])
def roll_out(
    root_beliefs: tl.tensor,
    root_states: tl.tensor,
    weights: tl.tuple,
    sizes: tl.tuple,
    counters: tl.tuple,
    choose: tl.constexpr,
    for_choose: tl.tuple,
    score: tl.constexpr,
    for_score: tl.tuple,
    rewards: tl.tensor,
    states: tl.tensor,
    beliefs: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    roots: tl.int32,
    width: tl.int32,
    steps: tl.int32,
    ACTIVATION: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    H: tl.constexpr = sizes.belief
    S: tl.constexpr = sizes.state
    A: tl.constexpr = sizes.action
    program, tiles = tl.program_id(0).to(tl.int64), (width + ROWS - 1) // ROWS
    root, first = program // tiles, (program % tiles).to(tl.int32) * ROWS
    n = first + tl.arange(0, ROWS)[None, :]
    row, real, rows = root * width + n, n < width, roots.to(tl.int64) * width
    s, a = tl.arange(0, sizes.state_tile)[:, None], tl.arange(0, sizes.action_tile)[:, None]

    # The scratch memory: belief, state and action for this step and the next, and hidden layers.
    now = inputs + program * 2 * (H + S + A + sizes.hidden) * ROWS
    after = now + (H + S + A) * ROWS
    hidden = (now + 2 * (H + S + A) * ROWS, now + (2 * (H + S + A) + sizes.hidden) * ROWS)
    head = outputs + program * sizes.head * ROWS
    old, new = beliefs, beliefs + rows * H
    states += root * (steps + 1) * width * S
    rewards += root * steps * tiles * ROWS
    counter, used = tl.load(counters[0]), (rows * S + 1) // 2  # by a step of all programs

    for start in range(0, H, sizes.belief_tile):
        i = start + tl.arange(0, sizes.belief_tile)[:, None]
        belief = tl.load(root_beliefs + root * H + i, i < H, 0.0)
        tl.store(old + row * H + i, belief, (i < H) & real)
        write(now, i, belief, H)
    root_state = tl.load(root_states + root * S + s, s < S, 0.0)
    tl.store(states + n * S + s, root_state, (s < S) & real)
    write(now + H * ROWS, s, root_state, S)
    tl.debug_barrier()

    # What would be hoisted out of this loop does not fit in the registers.
    for step in tl.range(steps, num_stages=1, disable_licm=True):
        proposed = None
        if weights.policy is not None:
            network(weights.policy, now, head, hidden, RELU, PRECISION)
            proposed = tanh(read(head, a, A))
        action = choose(for_choose, step, root, roots, n, width, states, proposed, a, S, A)
        write(now + (H + S) * ROWS, a, action, A)
        tl.debug_barrier()

        dense(weights.embed, now + H * ROWS, hidden[0], ACTIVATION, PRECISION)
        for start in range(0, H, sizes.belief_tile):
            j = start + tl.arange(0, sizes.belief_tile)[:, None]
            exact = tl.load(old + row * H + j, (j < H) & real, 0.0)
            exact = gru(weights, hidden[0], now, j, exact, H, PRECISION)
            tl.store(new + row * H + j, exact, (j < H) & real)
            write(after, j, exact, H)
        tl.debug_barrier()

        network(weights.prior, after, head, hidden, ACTIVATION, PRECISION)
        raw = read(head + S * ROWS, s, S)
        std = tl.maximum(raw, 0.0) + tl.log(1 + tl.exp(-tl.abs(raw))) + _MIN_STD
        state = read(head, s, S) + std * normal(counter + step * used, row * S + s)
        states += width * S
        tl.store(states + n * S + s, state, (s < S) & real)
        write(after + H * ROWS, s, state, S)
        tl.debug_barrier()

        reward = rewards + step * tiles * ROWS + first
        network(weights.reward, after, reward, hidden, ACTIVATION, PRECISION)
        now, after, old, new = after, now, new, old

    score(for_score, steps, root, n, width, rewards, tiles * ROWS)
    advance(counters, counter + steps * used)

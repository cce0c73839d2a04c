"""The kernel that `triton_launch.py` launches. Importing this loads Triton.

One program takes a tile of one root's trajectories through all their steps. No step needs the last
one's reward, so helpers on other multiprocessors compute those while it goes on. Programs take
their roles in the order in which they start, so a helper waits only for a program that is running.

Only the inputs of the matrix products are rounded: the belief, the state and all sums are float32.
"""

import triton
import triton.language as tl

from planet import networks
from planet.fused.dense_triton import RELU, ROWS, dense, gru, network, read, tanh, write
from planet.fused.noise_triton import advance, normal

_MIN_STD = tl.constexpr(networks.MIN_STD)


@triton.jit(do_not_specialize=["roots", "width", "steps", "helpers"])
def roll_out(
    start: tl.tuple,
    weights: tl.tuple,
    sizes: tl.tuple,
    counters: tl.tuple,
    choose: tl.constexpr,
    for_choose: tl.tuple,
    score: tl.constexpr,
    for_score: tl.tuple,
    work: tl.tuple,
    roots: tl.int32,
    width: tl.int32,
    steps: tl.int32,
    helpers: tl.int32,
    ACTIVATION: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    H: tl.constexpr = sizes.belief
    S: tl.constexpr = sizes.state
    A: tl.constexpr = sizes.action
    # Triton makes a constant of every 1. Unless its tuple is assigned, 3.6 loses that in a loop.
    to_choose = for_choose
    ticket = tl.atomic_add(work.progress, 1, sem="relaxed").to(tl.int64)
    tl.store(work.progress, 0, ticket == tl.num_programs(0) - 1)
    tiles = (width + ROWS - 1) // ROWS  # of a root
    tile, helper = ticket % (roots * tiles), (ticket // (roots * tiles) - 1).to(tl.int32)
    root, first = tile // tiles, (tile % tiles).to(tl.int32) * ROWS
    n = first + tl.arange(0, ROWS)[None, :]
    imagined, helped = work.progress + 1 + 2 * tile, work.progress + 2 + 2 * tile
    latents = work.latents + tile * (steps + 1) * (H + S + A) * ROWS
    own = work.hidden + ticket * 2 * sizes.hidden * ROWS
    hidden = (own, own + sizes.hidden * ROWS)

    if helper < 0:
        row, real, rows = root * width + n, n < width, roots.to(tl.int64) * width
        s, a = tl.arange(0, sizes.state_tile)[:, None], tl.arange(0, sizes.action_tile)[:, None]
        head, states = (
            work.heads + tile * sizes.head * ROWS,
            work.states + root * (steps + 1) * width * S,
        )
        now, old, new = latents, work.beliefs, work.beliefs + rows * H
        counter, used = tl.load(counters[0]), (rows * S + 1) // 2  # by a step of all programs
        for lowest in range(0, H, sizes.belief_tile):
            i = lowest + tl.arange(0, sizes.belief_tile)[:, None]
            belief = tl.load(start[0] + root * H + i, i < H, 0.0)
            tl.store(old + row * H + i, belief, (i < H) & real)
            write(now, i, belief, H)
        root_state = tl.load(start[1] + root * S + s, s < S, 0.0)
        tl.store(states + n * S + s, root_state, (s < S) & real)
        write(now + H * ROWS, s, root_state, S)
        tl.debug_barrier()

        # What would be hoisted out of this loop does not fit in the registers.
        for step in tl.range(steps, num_stages=1, disable_licm=True):
            after, proposed = now + (H + S + A) * ROWS, None
            if weights.policy is not None:
                network(weights.policy, now, head, hidden, RELU, PRECISION)
                proposed = tanh(read(head, a, A))
            action = choose(to_choose, step, root, roots, n, width, states, proposed, a, S, A)
            write(now + (H + S) * ROWS, a, action, A)
            tl.debug_barrier()

            dense(weights.embed, now + H * ROWS, hidden[0], ACTIVATION, PRECISION)
            for lowest in range(0, H, sizes.belief_tile):
                j = lowest + tl.arange(0, sizes.belief_tile)[:, None]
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
            tl.atomic_xchg(imagined, step + 1, sem="release")
            now, old, new = after, new, old
        advance(counters, counter + steps * used, roots * tiles)
    else:
        rewards = work.rewards + root * steps * tiles * ROWS
        for step in tl.range(helper, steps, helpers, num_stages=1, disable_licm=True):
            while tl.atomic_add(imagined, 0, sem="acquire") <= step:
                pass
            tl.debug_barrier()
            latent, reward = (
                latents + (step + 1) * (H + S + A) * ROWS,
                rewards + step * tiles * ROWS,
            )
            network(weights.reward, latent, reward + first, hidden, ACTIVATION, PRECISION)
        if tl.atomic_add(helped, 1, sem="acq_rel") == helpers - 1:
            tl.debug_barrier()
            score(for_score, steps, root, n, width, rewards, tiles * ROWS)
            tl.store(imagined, 0)
            tl.store(helped, 0)

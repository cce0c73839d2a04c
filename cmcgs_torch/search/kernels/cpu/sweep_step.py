"""The two halves of `sweep_step.py` as kernels, which change the parts in place."""

from typing import NamedTuple

import numpy as np

from cmcgs_jit.compiler import (
    Bools1,
    Bools2,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
    helper,
    kernel,
)
from cmcgs_jit.maths import padded
from cmcgs_torch.search.kernels.cpu.feedback import push
from cmcgs_torch.search.phases.sweep_step import CALM_NOISE, COLOUR, CULLED_SHARE, KICK


class OrderArrays(NamedTuple):
    """`Orders`, viewed."""

    layers: Ints1
    proposal: Floats3
    bold: Bools1
    goal: Floats1
    actions: Floats3
    states: Floats3
    length: Floats1
    nominal: Floats3
    home: Floats3
    gain: Floats3
    safety: Floats3
    std: Floats1
    limits: Floats2


class DrawArrays(NamedTuple):
    """`Draws`, viewed."""

    noise: Floats4
    fresh: Floats4
    picks: Floats3


class PartArrays(NamedTuple):
    """`Parts`, viewed."""

    wild: Floats3
    follows: Ints2
    replaying: Bools2
    resting: Bools2
    arrived: Bools2
    made: Ints1
    rested: Ints1
    extinct: Bools1
    aided: Bools1


@kernel
def choose(
    orders: OrderArrays,
    draws: DrawArrays,
    parts: PartArrays,
    step: int,
    calm: int,
    states: Floats3,
    actions: Floats3,
) -> None:
    """Write the actions. The first `calm` rows are calm."""
    (roots, width, size), horizon = actions.shape, orders.proposal.shape[1]
    gain = np.zeros((orders.gain.shape[1] - 1, padded(size)), np.float32)
    pushed = np.zeros(padded(size), np.float32)
    for b in range(roots):
        gain[:, :size] = orders.gain[b, :-1]
        for n in range(width):
            replaying = parts.replaying[b, n]
            centre = orders.states[b, step] if replaying else orders.home[b, 0]
            push(states[b, n], centre, gain, pushed)
            for a in range(size):
                noise, nominal = draws.noise[step, b, n, a], orders.nominal[b, 0, a]
                parts.wild[b, n, a] = COLOUR * parts.wild[b, n, a] + KICK * noise
                if replaying:
                    action = orders.actions[b, step, a] + pushed[a]
                elif step < min(horizon, parts.follows[b, n]):
                    action = orders.proposal[b, step, a]
                elif parts.resting[b, n]:
                    action = nominal if n % 2 else orders.proposal[b, -1, a]
                elif n < calm:
                    jitter = CALM_NOISE * orders.std[a] * noise
                    action = nominal + pushed[a] + orders.gain[b, -1, a] + jitter
                else:
                    action = nominal + orders.std[a] * parts.wild[b, n, a]
                actions[b, n, a] = min(max(action, orders.limits[0, a]), orders.limits[1, a])


@helper
def _place(worth: Floats1, n: int) -> int:
    """Count the rows that a stable sort puts before row n."""
    place = 0
    for other in range(len(worth)):
        place += worth[other] <= worth[n] if other < n else worth[other] < worth[n]
    return place


@kernel
def regroup(
    orders: OrderArrays,
    draws: DrawArrays,
    parts: PartArrays,
    step: int,
    calm: int,
    sound: Bools2,
    ended: Bools2,
    reward: Floats2,
    worth: Floats2,
    counted: Bools2,
    fell: Bools2,
    parents: Ints2,
) -> None:
    """Write the fields of `Turn`. An empty `worth` stands for None."""
    width = sound.shape[1]
    arrived, lost = np.empty((2, width), np.bool_)
    ranked, donors = np.empty(width, np.float32), np.empty(width, np.int64)
    for b in range(len(sound)):
        went = parts.made[b] < orders.layers[b] and not parts.extinct[b]
        for n in range(width):
            arrives = ended[b, n] and reward[b, n] >= orders.goal[b]
            counted[b, n] = went and not parts.arrived[b, n]
            fell[b, n] = counted[b, n] and (not sound[b, n] or (ended[b, n] and not arrives))
            arrived[n] = parts.arrived[b, n] or (arrives and sound[b, n])
            if not len(worth) or n < calm or parts.resting[b, n] or arrived[n]:
                ranked[n] = np.inf
            else:
                ranked[n] = -np.inf if fell[b, n] else worth[b, n]
        parts.made[b] += went
        parts.rested[b] += went and parts.resting[b].any()
        parts.extinct[b] |= fell[b].all()

        count, goes_on = 0, went and not parts.extinct[b]
        for n in range(width):
            culled = ranked[n] < np.inf and _place(ranked, n) < CULLED_SHARE * width
            lost[n] = fell[b, n] or culled
            donors[count], count = n, count + (not lost[n] and not parts.replaying[b, n])
        if goes_on and not count:
            parts.aided[b] |= parts.replaying[b, 0]
            for n in range(width):
                donors[count], count = n, count + (not fell[b, n])

        for n in range(width):
            pick = int(draws.picks[step, b, n] * np.float32(count))
            parents[b, n] = donors[min(pick, count - 1)] if lost[n] and goes_on else n
            parts.arrived[b, n] = arrived[parents[b, n]]
            parts.replaying[b, n] &= not fell[b, n] and orders.length[b] > step + 1
            if parents[b, n] != n:
                parts.follows[b, n], parts.resting[b, n] = 0, False
                for a in range(parts.wild.shape[2]):
                    parts.wild[b, n, a] = draws.fresh[step, b, n, a]

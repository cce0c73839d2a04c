"""`spread.vary` and `spread.adapt` as kernels."""

import numpy as np

from cmcgs_jit.compiler import (
    Bools2,
    Doubles2,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
    helper,
    kernel,
)
from cmcgs_torch.core.constraints import LEAST_ALLOWED
from cmcgs_torch.core.noise import GOLDEN
from cmcgs_torch.search.adaptive.spread import (
    CALM_ENOUGH,
    CALMING,
    CORNER,
    HELD,
    INEXACT,
    JUMP,
    KNOTS,
    LEAST_CALM,
    LEAST_FACTOR,
    LEAST_SCALE,
    LEAST_WIDE,
    MOST_FACTOR,
    MOST_FALLS,
    NARROW,
    NARROWER,
    ROOM,
    ROUNDING,
    SHAPE_DECAY,
    SHAPE_RATE,
    SHAPES,
    SIZES,
    SMOOTH,
    SUCCESS,
    WIDE,
)
from cmcgs_torch.search.kernels.cpu.arrays import LearnedArrays

_TINY = np.finfo(np.float32).tiny


@helper
def drawn(pair: int, share: np.float32) -> bool:
    """Compute `spread.lottery`."""
    return bool(13 * pair % 21 >= np.float32(21) * (np.float32(1) - share))


@helper
def exactness(doubt: np.float32) -> np.float32:
    """Compute `spread.exactness`."""
    return np.float32(1) - doubt / np.float32(INEXACT)


@helper
def _size_class(pair: int, doubt: np.float32, calm: np.float32) -> int:
    allowed = pair % SIZES != NARROW or calm > CALM_ENOUGH
    return pair % SIZES if allowed and drawn(pair, np.float32(1) - doubt) else -1


@helper
def _shape(pair: int, doubt: np.float32) -> int:
    return pair % SHAPES if drawn(pair, exactness(doubt)) else -1


@helper
def _size(pair: int, kind: int, scale: float) -> float:
    rung = pair // SIZES * GOLDEN % 1
    if kind == WIDE:
        return max(scale, LEAST_WIDE) ** rung
    return scale * NARROWER ** (1 + rung) if kind == NARROW else scale


@kernel
def vary(
    learned: LearnedArrays,
    normal: Floats4,
    factor: float,
    paired: bool,
    shaped: bool,
    probes: int,
    out: Floats4,
) -> None:
    """Write the noise of every row."""
    layers, roots, width, size = normal.shape
    turns = np.arange(KNOTS) * (np.pi / 2 / KNOTS)
    cos, sin = np.cos(turns), np.sin(turns)
    for b in range(roots):
        for n in range(width):
            kind = _size_class(n // 2, learned.doubt[b], learned.calm[b])
            shape = _shape(n // 2, learned.doubt[b]) if shaped and layers > 1 else -1
            source = n - n % 2 if paired else n
            for a in range(size):
                unit = factor * _size(n // 2, kind, learned.scale[b, a]) * (n >= probes)
                unit, x = unit if source == n else -unit, normal[:, b, source, a]
                held = CORNER * np.sign(x[0]) if kind == WIDE else x[0]
                for step in range(layers):
                    value = held if shape == HELD else x[step]
                    if shape == SMOOTH:
                        knot, turn = divmod(step, KNOTS)
                        value = cos[turn] * x[knot] + sin[turn] * x[knot + 1]
                    out[step, b, n, a] = unit * value


@helper
def _reshaping(
    scale: Floats1, noise: Floats3, returns: Floats1, counted: Ints1, work: Doubles2
) -> None:
    """Write the logarithms of `spread._reshaping`, plus a constant, into `work[0]`."""
    top, gaps, energy, good, total = -np.inf, 0.0, work[0], work[1], work[2]
    for n in counted:
        top = max(top, returns[n])
    for n in counted:
        gaps += top - returns[n]
    work[:] = 0
    for n in counted:
        energy[:] = 0
        for step in range(len(noise)):
            for a in range(len(scale)):
                energy[a] += (noise[step, n, a] / scale[a]) ** 2
        whole = energy.sum()
        weight = np.exp(-2 * len(counted) * (top - returns[n]) / gaps) if gaps > 0 else 1.0
        for a in range(len(scale) if whole > 0 else 0):
            good[a] += weight * energy[a] / whole
            total[a] += energy[a] / whole
    for a in range(len(scale)):
        ratio = np.log(good[a] / total[a]) if good[a] > 0 else 0.0
        work[0, a] = SHAPE_RATE * ratio - SHAPE_DECAY * np.log(scale[a])


@kernel
def adapt(
    learned: LearnedArrays,
    noise: Floats4,
    returns: Floats2,
    length: Ints2,
    falls: Ints2,
    branched: Bools2,
    led: Bools2,
    probes: int,
) -> None:
    """Overwrite what each root has learned if it has played, and the returns that are left out."""
    counted, work = np.empty(returns.shape[1], np.int64), np.empty((3, noise.shape[3]))
    for b, scale in enumerate(learned.scale):
        if not length[b, 0]:
            continue
        first, second = returns[b, 0], returns[b, 1]
        doubt, known = learned.doubt[b], learned.calm[b]
        chance = abs(first - second) if np.isfinite(first - second) else np.float32(0)
        bar = min(first, second) - chance
        rounding = np.float32(ROUNDING) * abs(bar) if np.isfinite(bar) else np.float32(0)
        usual = clean = matches = fallen = steps = finite = 0
        for n in range(probes, len(counted)):
            if _size_class(n // 2, doubt, known) in (WIDE, NARROW) or led[b, n]:
                continue
            usual, fallen, steps = usual + 1, fallen + falls[b, n], steps + length[b, n]
            counted[finite], finite = n, finite + (returns[b, n] > -np.inf)
            clean += not falls[b, n] and length[b, n] >= length[b, 0]
            matches += returns[b, n] > bar + (rounding if branched[b, n] else -rounding - _TINY)

        calm, success = clean / max(usual, 1), matches / max(usual, 1) / SUCCESS
        calm = max(min(calm, known + CALMING) if known > 0 else calm, LEAST_CALM)
        lasts = length[b, 0] >= len(noise) and first > LEAST_ALLOWED
        factor = min(LEAST_FACTOR + (1 - LEAST_FACTOR) * success, MOST_FACTOR)
        has_room = scale.max() > np.float32(ROOM) or factor > 1
        factor = factor if lasts and has_room else factor ** (calm**2)
        factor = factor if fallen <= np.float32(MOST_FALLS) * np.float32(steps) else 0.5
        _reshaping(scale, noise[:, b], returns[b], counted[:finite], work)
        factor /= np.exp(work[0].mean())

        row = int(np.argmax(returns[b]))
        leads = _size_class(row // 2, doubt, known) == WIDE and not branched[b, row]
        leads = leads and returns[b, row] > max(first, second) + chance + rounding
        for a in range(len(scale)):
            new = max(
                scale[a] * factor * np.exp(work[0, a]),
                JUMP * leads * _size(row // 2, WIDE, scale[a]),
            )
            scale[a] = max(min(max(new, LEAST_SCALE), 1), learned.least_scale[b])
        learned.calm[b] = calm
        if known == 0 and abs(first - second) > rounding:
            learned.doubt[b] = max(doubt, INEXACT)
            for n in range(len(counted)):
                if _shape(n // 2, doubt) in (SMOOTH, HELD):
                    returns[b, n] = -np.inf

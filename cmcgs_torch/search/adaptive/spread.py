"""Find each root's noise: its size in every dimension, and its shape along time.

Two probes play the mean without noise. The noise shrinks until about a tenth of the usual rows do
as well, and grows where more do. A few rows stay wide and a few go narrow, so that a search can
jump to another size at once. Some have smooth noise, and some hold theirs throughout.

All this is bold, and finds whatever errors a model has. So the share of the rows that keep the
usual size is the root's doubt, which also sets a floor under that size. Shaped noise strays
furthest from a model's data, and is the first to go.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.noise import GOLDEN
from cmcgs_torch.search.graph import Learned
from cmcgs_torch.search.presets import probes

# A pair's number, modulo these periods, gives its shape and its size.
SHAPES, SMOOTH, HELD = 5, 1, 4
SIZES, NARROW, WIDE = 7, 2, 4
KNOTS = 4  # steps from one knot of smooth noise to the next
CORNER = 1.5  # deviations, of noise that is both held and wide
NARROWER, LEAST_WIDE = 0.2, 0.05
CALM_ENOUGH = 0.5  # for narrow rows. Among endings, they would only repeat the mean's
INEXACT = 0.25  # the doubt at which no row is shaped or eager any more

SUCCESS = 0.15  # the share of the usual rows that should match the probes
LEAST_SCALE, LEAST_FACTOR, MOST_FACTOR = 1e-3, 0.23, 4.0
MOST_FALLS = 0.8  # a step. Below that, branching copes, and wide noise finds more ways
CALMING, LEAST_CALM = 0.03, 0.01  # endings are forgotten slowly, since more may lie ahead
ROOM = 0.2  # the scale that is left among endings, to find a way round the next
JUMP = 0.7  # the share of a wide row's size that the others take when it has won
SHAPE_RATE, SHAPE_DECAY = 0.7, 0.03
ROUNDING = 2.0**-20


class Roles(NamedTuple):
    """What each row is for. The masks are [B, N, 1]."""

    smooth: Tensor
    held: Tensor
    wide: Tensor
    usual: Tensor
    size: Tensor  # [B, N, A], as a share of the whole noise


class Evidence(NamedTuple):
    """How the rows of an iteration fared. Each field is [B, N]."""

    returns: Tensor
    length: Tensor
    falls: Tensor  # how often the row branched because it had ended or broken a constraint
    branched: Tensor  # whether it has another row's past
    led: Tensor  # whether a policy head or a top action chose for it


def lottery(pair: Tensor, share: Tensor) -> Tensor:
    """Pick a `share` of the pairs, evenly spread, and the same ones as long as it does not fall."""
    return 13 * pair % 21 >= 21 * (1 - share)


def exactness(learned: Learned) -> Tensor:
    """Give the share [B] of the rows that may count on an exact model. Below 0, none may."""
    return 1 - learned.doubt / INEXACT


def roles(learned: Learned, width: int) -> Roles:
    """Deal out the rows. The two of a pair are alike."""
    row = torch.arange(width, device=learned.scale.device)[:, None]
    pair, noisy, scale = row // 2, row >= probes(width), learned.scale[:, None]
    bold = noisy & lottery(pair, 1 - learned.doubt[:, None, None])
    wide = bold & (pair % SIZES == WIDE)
    narrow = bold & (pair % SIZES == NARROW) & (learned.calm[:, None, None] > CALM_ENOUGH)
    shaped = noisy & lottery(pair, exactness(learned)[:, None, None])
    smooth, held = (shaped & (pair % SHAPES == x) for x in (SMOOTH, HELD))
    rung = (pair // SIZES).to(scale.dtype) * GOLDEN % 1
    size = (scale * NARROWER ** (1 + rung)).where(narrow, scale * noisy)
    size = (scale.clamp(min=LEAST_WIDE) ** rung).where(wide, size)
    return Roles(smooth, held, wide, noisy & ~wide & ~narrow, size)


def vary(learned: Learned, normal: Tensor, factor: float, paired: bool, shaped: bool) -> Tensor:
    """Give standard noise [L, B, N, A] each row's size, and if it is to be `shaped` its shape."""
    (layers, _, width, _), device = normal.shape, normal.device
    rows = roles(learned, width)
    if paired:
        row = torch.arange(width, device=device)
        normal = normal[:, :, row - row % 2] * (1 - 2 * (row % 2))[:, None]
    if shaped and layers > 1:
        step = torch.arange(layers, device=device)
        knot, turn = step // KNOTS, (step % KNOTS).to(normal.dtype) * (torch.pi / 2 / KNOTS)
        turn = turn[:, None, None, None]
        smooth = turn.cos() * normal[knot] + turn.sin() * normal[knot + 1]
        held = (CORNER * normal[0].sign()).where(rows.wide, normal[0])
        normal = held.where(rows.held, smooth.where(rows.smooth, normal))
    return (factor * rows.size * normal).float()


def adapt(learned: Learned, noise: Tensor, evidence: Evidence) -> tuple[Learned, Tensor]:
    """Choose the next scale from an iteration's `noise` [L, B, N, A], and what it earned.

    Also returns the iteration's returns, with -inf for the rows that must stay out of the fit.
    The probes would dominate it wherever noise is costly.
    """
    (returns, length, falls, branched, led), scale = evidence, learned.scale
    rows = roles(learned, returns.shape[1])
    usual, bar = rows.usual[..., 0] & ~led, _bar(returns)
    rounding = (ROUNDING * bar.abs()).nan_to_num(0, 0)
    # A copy of a probe's past ties with it, and says nothing for the noise that it has lost.
    matches = returns > bar + rounding.where(branched, -rounding - torch.finfo(bar.dtype).tiny)

    clean = usual & (falls == 0) & (length >= length[:, :1])
    counts = (usual, clean, matches & usual, falls * usual, length * usual)
    in_all, in_clean, matched, fallen, steps = (_count(x).to(scale.dtype) for x in counts)
    calm, success = in_clean / in_all.clamp(min=1), matched / in_all.clamp(min=1) / SUCCESS
    known = learned.calm[:, None]  # 0 in a root's first iteration
    calm = calm.minimum(known + CALMING).where(known > 0, calm).clamp(min=LEAST_CALM)
    factor = (LEAST_FACTOR + (1 - LEAST_FACTOR) * success).clamp(max=MOST_FACTOR)
    # Endings slow the change, unless the mean keeps clear of them and only wants refining.
    lasts = (length[:, :1] >= len(noise)) & allowed(returns[:, :1], True)
    has_room = (scale.amax(1, keepdim=True) > ROOM) | (factor > 1)
    factor = factor.where(lasts & has_room, factor ** calm.square())
    factor = factor.where(fallen <= MOST_FALLS * steps, 0.5)
    new = scale * factor * _reshaping(scale, noise, returns, usual & (returns > -torch.inf))

    top, row = returns.max(1, keepdim=True)
    leads = (rows.wide[..., 0] & ~branched).gather(1, row) & (top > _bar(returns, -1) + rounding)
    new = new.maximum(JUMP * rows.size.take_along_dim(row[..., None], dim=1)[:, 0] * leads)
    new = new.clamp(LEAST_SCALE, 1).maximum(learned.least_scale[:, None])

    played = length[:, :1] > 0  # or else the root's budget was spent
    calm = calm[:, 0].where(played[:, 0], learned.calm)
    # A new root has no doubt yet, but probes that differ show at once that the model is inexact.
    chancy = (known == 0) & played & ((returns[:, :1] - returns[:, 1:2]).abs() > rounding)
    doubt = learned.doubt.maximum(INEXACT * chancy[:, 0])
    probe = torch.arange(returns.shape[1], device=row.device) < probes(returns.shape[1])
    left_out = probe | (chancy & (rows.smooth | rows.held)[..., 0])
    learned = replaced(learned, scale=new.where(played, scale), calm=calm, doubt=doubt)
    return learned, returns.masked_fill(left_out, -torch.inf)


def _bar(returns: Tensor, side: int = 1) -> Tensor:
    """Give the least return [B, 1] that the mean may have by chance, or with -1 the most."""
    first, second = side * returns[:, :1], side * returns[:, 1:2]
    return side * (first.minimum(second) - (first - second).abs().nan_to_num(0, 0))


def _reshaping(scale: Tensor, noise: Tensor, returns: Tensor, counted: Tensor) -> Tensor:
    """Compute factors [B, A] that give a dimension less noise if the better rows had less in it."""
    energy = noise.square().sum(0) / scale[:, None].square()
    parts = (energy / energy.sum(2, keepdim=True)).nan_to_num(0, 0).where(counted[..., None], 0)
    gaps = (returns.where(counted, -torch.inf).amax(1, keepdim=True) - returns).where(counted, 0)
    weights = (-2 * _count(counted) * gaps / _count(gaps)).exp()
    ratio = ((weights[..., None] * parts).sum(1) / parts.sum(1)).log().nan_to_num(0, 0, 0)
    change = SHAPE_RATE * ratio - SHAPE_DECAY * scale.log()
    return (change - change.mean(1, keepdim=True)).exp()


def _count(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)

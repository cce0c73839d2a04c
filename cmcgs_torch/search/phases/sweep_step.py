"""One step of a sweep: each row's action, and the row from which it goes on.

`depth/sweep.py` says what a sweep is for. Its rows have these parts:

    replaying  row 0 plays the plan that lasted last time, and is the others' last resort
    calm       the next few follow the regulator
    wild       most play smooth noise, and the least safe of them make room for others
    resting    two play the search's proposal, and then the nominal action or the last one

G are the features that feedback uses, and D the steps of the deepest sweep.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.search.adaptive.feedback import push
from cmcgs_torch.search.phases.branch import one_of

CALM_SHARE, CULLED_SHARE = 0.2, 0.25  # of the rows
COLOUR = 0.95  # the correlation of a wild row's noise, from one step to the next
KICK, CALM_NOISE = (1 - COLOUR**2) ** 0.5, 0.05


class Orders(NamedTuple):
    """What the rows of a sweep play."""

    layers: Tensor  # [B]; 0 for a root that does not sweep
    proposal: Tensor  # [B, H, A]
    bold: Tensor  # [B]: whether the calm and the wild rows begin with it
    goal: Tensor  # [B]: an ending that pays this much is no fall
    actions: Tensor  # [B, D, A], of the plan that lasted
    states: Tensor  # [B, D, G], from which it took them
    length: Tensor  # [B], of that plan
    nominal: Tensor  # [B, 1, A]
    home: Tensor  # [B, 1, G], at which the regulator holds the body
    gain: Tensor  # [B, G + 1, A], the regulator's
    safety: Tensor  # [B, G, 1]
    std: Tensor  # [A], of the noise
    limits: Tensor  # [2, A], the bounds


class Draws(NamedTuple):
    """The random numbers of all steps."""

    noise: Tensor  # [T, B, N, A]
    fresh: Tensor  # [T, B, N, A]: the smooth noise of a row that has branched
    picks: Tensor  # [T, B, N], uniform


class Parts(NamedTuple):
    """Where a sweep stands. The first fields are [B, N], and from `made` on they are [B]."""

    wild: Tensor  # [B, N, A], the smooth noise
    follows: Tensor  # the steps for which a row plays the proposal
    replaying: Tensor
    resting: Tensor
    arrived: Tensor  # at a goal
    made: Tensor  # the layers that were played
    rested: Tensor  # the layers that a resting row lasted
    extinct: Tensor  # whether all rows fell at once
    aided: Tensor  # whether they needed the plan that lasted last time


class Fates(NamedTuple):
    """What a step has brought each row [B, N]."""

    sound: Tensor  # whether it is finite and allowed
    ended: Tensor
    reward: Tensor
    worth: Tensor | None  # in a step that culls: the rows of the least make room for others


class Turn(NamedTuple):
    """How the rows [B, N] go on."""

    counted: Tensor  # whether the step was made
    fell: Tensor
    parents: Tensor


def calm_rows(rows: int) -> int:
    """Count the first rows, which have feedback."""
    return round(CALM_SHARE * rows)


def going(orders: Orders, parts: Parts) -> Tensor:
    """Mark the roots [B] whose sweep has more steps to make."""
    return (parts.made < orders.layers) & ~parts.extinct


def choose(
    orders: Orders, draws: Draws, parts: Parts, step: int, states: Tensor
) -> tuple[Parts, Tensor]:
    """Give each row the action [B, N, A] of its part, in its `states` [B, N, G]."""
    row = torch.arange(states.shape[1], device=states.device)[:, None]
    noise, replaying = draws.noise[step], parts.replaying[..., None]
    wild = COLOUR * parts.wild + KICK * noise
    offsets = states - orders.states[:, step, None].where(replaying, orders.home)
    pushed = push(offsets, orders.gain[:, :-1])
    regulated = pushed + orders.gain[:, -1:] + CALM_NOISE * orders.std * noise
    actions = orders.nominal + regulated.where(row < calm_rows(len(row)), orders.std * wild)
    rest = orders.proposal[:, -1:].where(row % 2 == 0, orders.nominal)
    actions = rest.where(parts.resting[..., None], actions)
    if step < orders.proposal.shape[1]:
        actions = orders.proposal[:, step, None].where(parts.follows[..., None] > step, actions)
    actions = (orders.actions[:, step, None] + pushed).where(replaying, actions)
    return parts._replace(wild=wild), actions.clamp(*orders.limits.unbind())


def regroup(
    orders: Orders, draws: Draws, parts: Parts, step: int, fates: Fates
) -> tuple[Parts, Turn]:
    """Let each row that fell or was culled go on from another, as a calm or a wild one."""
    sound, ended, reward, worth = fates
    row, went = torch.arange(sound.shape[1], device=sound.device), going(orders, parts)
    counted, arrives = went[:, None] & ~parts.arrived, ended & (reward >= orders.goal[:, None])
    lost = fell = counted & (~sound | (ended & ~arrives))
    arrived, extinct = parts.arrived | (arrives & sound), parts.extinct | fell.all(1)
    if worth is not None:
        kept = (row < calm_rows(len(row))) | parts.resting | arrived
        worth = worth.masked_fill(fell, -torch.inf).masked_fill(kept, torch.inf)
        place = worth.argsort(dim=1, stable=True).argsort(1)
        lost = fell | (~kept & (place < CULLED_SHARE * len(row)))

    donors, goes_on = ~lost & ~parts.replaying, went & ~extinct
    stranded = goes_on & ~donors.any(1)
    donors = donors.where(~stranded[:, None], ~fell)
    parents = one_of(donors, draws.picks[step]).where(lost & goes_on[:, None], row)
    stays = parents == row
    after = Parts(
        wild=parts.wild.where(stays[..., None], draws.fresh[step]),
        follows=parts.follows * stays,
        replaying=parts.replaying & ~fell & (orders.length[:, None] > step + 1),
        resting=parts.resting & stays,
        arrived=arrived.gather(1, parents),
        made=parts.made + went,
        rested=parts.rested + (went & parts.resting.any(1)),
        extinct=extinct,
        aided=parts.aided | (stranded & parts.replaying[:, 0]),
    )
    return after, Turn(counted, fell, parents)

"""The running score of N trajectories from each of B roots. `tally_cpu.py` has the kernels."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import State, leaves


class Tally(NamedTuple):
    """Each is [B, N]."""

    returns: Tensor  # not finite where a reward or a state was not
    length: Tensor  # the steps that count, and are charged
    unfinished: Tensor  # no `done` so far
    last_reward: Tensor  # discounted

    @classmethod
    def start(cls, shape: tuple[int, int], like: Tensor) -> "Tally":
        length, going = (
            like.new_zeros(shape, dtype=torch.long),
            like.new_ones(shape, dtype=torch.bool),
        )
        return cls(like.new_zeros(shape), length, going, like.new_zeros(shape))


def record(
    tally: Tally,
    reward: Tensor,
    done: Tensor | None,
    broken: Tensor,
    horizon: Tensor | None,
    discount: float,
) -> Tally:
    """Add a step, for the trajectories that have not ended or met their root's `horizon` [B]."""
    live = counting(tally, horizon)
    reward = reward.to(tally.returns.dtype)
    if discount != 1:
        reward = reward * discount ** tally.length.to(reward.dtype)
    unfinished = tally.unfinished if done is None else tally.unfinished & ~(live & done.bool())
    returns = tally.returns + torch.where(live, reward, 0)
    returns = returns.masked_fill(live & unfinished & broken, torch.nan)
    return Tally(returns, tally.length + live, unfinished, reward.where(live, tally.last_reward))


def closed(tally: Tally, values: Tensor | None, discount: float) -> Tally:
    """Add the values [B, N] at the horizon, if any, and make what is not finite -inf."""
    returns, length, unfinished, last_reward = tally
    if values is not None:
        returns = returns + torch.where(
            unfinished, values * discount ** length.to(returns.dtype), 0
        )
    returns = returns.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return Tally(returns, length, unfinished, last_reward)


def counting(tally: Tally, horizon: Tensor | None) -> Tensor:
    """The trajectories whose next step counts."""
    if horizon is None:
        return tally.unfinished
    return tally.unfinished & (tally.length < horizon[:, None])


def diverged(state: State, roots: State, like: Tensor) -> Tensor:
    """[B, N], as `like`: whether a state holds a NaN, or an infinity where its root has none."""
    parts = []
    for leaf, root in zip(leaves(state), leaves(roots), strict=True):
        if leaf.is_floating_point() and leaf.numel():
            x, start = leaf.reshape(*like.shape, -1), root.reshape(len(like), 1, -1)
            parts.append(0 * x.where(x != start, 0))
    return torch.cat(parts, dim=2).sum(2).isnan() if parts else torch.zeros_like(like).bool()


class Score:
    """Turns scaled actions into the model's, and what the model returns into a tally."""

    def __init__(
        self, space: ActionSpace, roots: State, width: int, horizon: Tensor | None, discount: float
    ) -> None:
        self._space, self._roots, self._limits = space, roots, (horizon, discount)
        self.tally = Tally.start((leaves(roots)[0].shape[0], width), space.centre)

    def clip(self, scaled: Tensor) -> Tensor:
        return self._space.clip(scaled).flatten(0, 1)

    def add(self, state: State, reward: Tensor, done: Tensor | None = None) -> None:
        like = self.tally.returns
        broken = diverged(state, self._roots, like)
        done = None if done is None else done.reshape_as(like)
        self.tally = record(self.tally, reward.reshape_as(like), done, broken, *self._limits)

    def most_counting(self) -> int:
        """The largest number of one root's trajectories whose next step counts."""
        return int(counting(self.tally, self._limits[0]).sum(1).max())

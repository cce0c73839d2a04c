"""The running score of N trajectories from each of B roots. Its kernels stand beside it."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import State, leaves


class RolloutStats(NamedTuple):
    """The score of each trajectory so far. Each field is [B, N]."""

    returns: Tensor  # not finite where a reward or a state was not
    length: Tensor  # the steps that count, and are charged
    unfinished: Tensor  # no `done` so far
    last_reward: Tensor  # discounted

    @classmethod
    def start(cls, shape: tuple[int, int], like: Tensor) -> "RolloutStats":
        """Make the score before the first step."""
        length, going = (
            like.new_zeros(shape, dtype=torch.long),
            like.new_ones(shape, dtype=torch.bool),
        )
        return cls(like.new_zeros(shape), length, going, like.new_zeros(shape))


def record(
    stats: RolloutStats,
    reward: Tensor,
    done: Tensor | None,
    broken: Tensor,
    horizon: Tensor | None,
    discount: float,
) -> RolloutStats:
    """Add a step, for the trajectories that have not ended or met their root's `horizon` [B]."""
    live = counting(stats, horizon)
    reward = reward.to(stats.returns.dtype)
    if discount != 1:
        reward = reward * discount ** stats.length.to(reward.dtype)
    unfinished = stats.unfinished if done is None else stats.unfinished & ~(live & done.bool())
    returns = stats.returns + torch.where(live, reward, 0)
    returns = returns.masked_fill(live & unfinished & broken, torch.nan)
    return RolloutStats(
        returns, stats.length + live, unfinished, reward.where(live, stats.last_reward)
    )


def final_values(stats: RolloutStats, values: Tensor, discount: float) -> Tensor:
    """Discount the values [B, N] at the horizon, and drop those of trajectories that ended."""
    return torch.where(stats.unfinished, values * discount ** stats.length.to(values.dtype), 0)


def closed(stats: RolloutStats, final: Tensor | None) -> RolloutStats:
    """Add the final values, if any, and make each return that is not finite -inf."""
    returns = stats.returns if final is None else stats.returns + final
    return RolloutStats(returns.nan_to_num(-torch.inf, -torch.inf, -torch.inf), *stats[1:])


def with_final(rewards: Tensor, length: Tensor, final: Tensor | None) -> Tensor:
    """Add the final values, if any, to each trajectory's last reward [B, T, N]."""
    if final is None:
        return rewards
    return rewards.scatter_add(1, (length - 1).clamp(min=0)[:, None], final[:, None])


def counting(stats: RolloutStats, horizon: Tensor | None) -> Tensor:
    """Mark the trajectories [B, N] whose next step counts."""
    if horizon is None:
        return stats.unfinished
    return stats.unfinished & (stats.length < horizon[:, None])


def diverged(state: State, roots: State, like: Tensor) -> Tensor:
    """Mark the states [B, N] that hold a NaN, or an infinity where their root has none."""
    parts = []
    for leaf, root in zip(leaves(state), leaves(roots), strict=True):
        if leaf.is_floating_point() and leaf.numel():
            x, start = leaf.reshape(*like.shape, -1), root.reshape(len(like), 1, -1)
            parts.append(0 * x.where(x != start, 0))
    return torch.cat(parts, dim=2).sum(2).isnan() if parts else torch.zeros_like(like).bool()


class Score:
    """Turns scaled actions into the model's, and what the model returns into statistics.

    It keeps the rewards of the first `steps` steps.
    """

    def __init__(
        self,
        space: ActionSpace,
        roots: State,
        width: int,
        horizon: Tensor | None,
        discount: float,
        steps: int = 0,
    ) -> None:
        self._space, self._roots, self._limits = space, roots, (horizon, discount)
        self.stats = RolloutStats.start((leaves(roots)[0].shape[0], width), space.centre)
        self._steps = steps
        self._rewards: list[Tensor] = []

    def clip(self, scaled: Tensor) -> Tensor:
        """Make the model's actions [B × N, A] from scaled ones [B, N, A]."""
        return self._space.clip(scaled).flatten(0, 1)

    def add(self, state: State, reward: Tensor, done: Tensor | None = None) -> None:
        """Add what the model returned for a step."""
        like = self.stats.returns
        broken = diverged(state, self._roots, like)
        done = None if done is None else done.reshape_as(like)
        self.advance(record(self.stats, reward.reshape_as(like), done, broken, *self._limits))

    def advance(self, stats: RolloutStats) -> None:
        """Take the statistics after one more step."""
        self.stats = stats
        if self._steps:
            self._rewards.append(stats.last_reward)

    def branch(self, parents: Tensor) -> None:
        """Give each trajectory its parent's statistics. The kept rewards stay with their makers."""
        self.stats = RolloutStats(*(part.gather(1, parents) for part in self.stats))

    def rewards(self, lineage: Tensor | None) -> Tensor:
        """Return the discounted rewards [B, T, N], with 0 for a step that does not count.

        `lineage` [B, T, N] has the row that made each step, if any has branched.
        """
        length, missing = self.stats.length, self._steps - len(self._rewards)
        counted = torch.arange(self._steps, device=length.device)[:, None] < length[:, None]
        rewards = torch.stack(self._rewards + self._rewards[:1] * missing, dim=1)
        return (rewards if lineage is None else rewards.gather(2, lineage)).where(counted, 0)

    def most_counting(self) -> int:
        """Count the trajectories whose next step counts, for the root that has most."""
        return int(counting(self.stats, self._limits[0]).sum(1).max())

"""`stats.py` and `ActionSpace.clip` as kernels, for float32 on a CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import Bools1, Floats1, Floats2, Floats3, Ints1, Ints2, kernel
from cmcgs_jit.vectors import bits
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.rollout import stats
from cmcgs_torch.core.states import State, leaves

_EXPONENT = 0x7F800000  # all ones in an infinity or a NaN
_NEVER, _NO_LIMIT = np.zeros(0, np.bool_), np.zeros(0, np.int64)


def array(x: Tensor, dtype: torch.dtype = torch.float32) -> np.ndarray:
    """Convert a tensor to a contiguous array, without a copy if it is one already."""
    view = (x if x.dtype == dtype else x.to(dtype)).numpy(force=True)
    return view if view.flags.c_contiguous else view.copy()


class CpuScore:
    """`Score` on kernels, with the same methods. Its statistics change in place."""

    def __init__(
        self,
        space: ActionSpace,
        roots: State,
        width: int,
        horizon: Tensor | None,
        discount: float,
        steps: int = 0,
    ) -> None:
        self._roots, self._discount, self._weight = leaves(roots), discount, 1.0
        self._shape = (self._roots[0].shape[0], width)
        self._space = np.array([part.numpy() for part in space[:4]])
        self._horizon = _NO_LIMIT if horizon is None else horizon.numpy()
        rows = self._shape[0] * width
        self._rewards = np.zeros((self._shape[0], steps, width), np.float32)
        floats, self._broken = np.zeros((2, rows), np.float32), np.zeros(rows, np.bool_)
        self._arrays = floats[0], np.zeros(rows, np.int64), np.ones(rows, np.bool_), floats[1]
        self.stats = stats.RolloutStats(
            *(torch.from_numpy(x.reshape(self._shape)) for x in self._arrays)
        )

    def clip(self, scaled: Any) -> Tensor:
        """Make the model's actions from a tensor or an array."""
        actions = scaled if isinstance(scaled, np.ndarray) else array(scaled)
        clipped = np.empty((actions.shape[0] * actions.shape[1], actions.shape[2]), np.float32)
        _clip(actions, self._space, clipped)
        return torch.from_numpy(clipped)

    def add(self, state: State, reward: Tensor, done: Tensor | None = None) -> None:
        broken = self._broken
        for leaf, root in zip(leaves(state), self._roots, strict=True):
            if leaf.is_floating_point() and not _surely_finite(leaf):
                broken = broken | stats.diverged(leaf, root, self.stats.returns).numpy().ravel()
        dones = _NEVER if done is None else array(done, torch.bool).reshape(broken.shape)
        rewards = array(reward).reshape(broken.shape)
        _record(*self._arrays, rewards, dones, broken, self._horizon, self._weight, self._rewards)
        self._weight *= self._discount

    def branch(self, parents: Tensor) -> None:
        roots, width = self._shape
        rows = (parents.numpy() + width * np.arange(roots)[:, None]).ravel()
        for part in self._arrays:
            part[:] = part[rows]

    def rewards(self, lineage: Tensor | None) -> Tensor:
        rewards = torch.from_numpy(self._rewards)
        return rewards if lineage is None else rewards.gather(2, lineage)

    def most_counting(self) -> int:
        return _most_counting(*self._arrays[1:3], self._horizon, self._shape[1])


def _surely_finite(leaf: Tensor) -> bool:
    if leaf.dtype == torch.float32:
        return _all_finite(leaf.numpy(force=True).ravel())
    if leaf.dtype == torch.float64:  # a simulator's state
        return bool(np.isfinite(leaf.numpy(force=True)).all())
    return bool(leaf.sum().isfinite())


@kernel
def _all_finite(values: Floats1) -> bool:
    largest = np.int32(0)
    for i in range(len(values)):
        largest = max(largest, np.int32(bits(values[i]) & _EXPONENT))
    return largest != _EXPONENT


@kernel
def _most_counting(length: Ints1, unfinished: Bools1, horizon: Ints1, width: int) -> int:
    most = 0
    for root in range(len(length) // width):
        count = 0
        for row in range(root * width, (root + 1) * width):
            count += unfinished[row] and not (len(horizon) > 0 and length[row] >= horizon[root])
        most = max(most, count)
    return most


@kernel
def all_alike(returns: Floats2, first: Floats2, length: Ints2, elites: int, far: float) -> bool:
    """Tell whether all went on after their first rewards, which span at most `far` elite ranges."""
    for b in range(len(returns)):
        best, low, high, close = -np.inf, np.inf, -np.inf, 0
        for n in range(returns.shape[1]):
            if length[b, n] < 2:
                return False
            best, low, high = (
                max(best, returns[b, n]),
                min(low, first[b, n]),
                max(high, first[b, n]),
            )
        for x in returns[b]:
            close += far * (best - x) < high - low
        if close >= elites:
            return False
    return True


@kernel
def _clip(scaled: Floats3, space: Floats2, clipped: Floats2) -> None:
    roots, width, size = scaled.shape
    for root in range(roots):
        for n in range(width):
            for a in range(size):
                action = space[2, a] + space[3, a] * scaled[root, n, a]
                clipped[root * width + n, a] = min(max(action, space[0, a]), space[1, a])


@kernel
def _record(
    returns: Floats1,
    length: Ints1,
    unfinished: Bools1,
    last_reward: Floats1,
    reward: Floats1,
    done: Bools1,
    broken: Bools1,
    horizon: Ints1,
    weight: float,
    kept: Floats3,
) -> None:
    """Add a step. An empty `done` or `horizon` stands for None, and `kept` may have no steps."""
    roots, steps, width = kept.shape
    for root in range(roots):
        for n in range(width):
            row = root * width + n
            if not unfinished[row] or (len(horizon) and length[row] >= horizon[root]):
                continue
            last_reward[row] = reward[row] * np.float32(weight)
            returns[row] += last_reward[row]
            if length[row] < steps:
                kept[root, length[row], n] = last_reward[row]
            length[row] += 1
            if len(done) and done[row]:
                unfinished[row] = False
            elif broken[row]:
                returns[row] = np.nan

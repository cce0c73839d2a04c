"""N trajectories from each of B roots, advanced through the model together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.states import State, describe, leaves, map_state

Model = Callable[[State, Tensor], tuple[Any, ...]]


class Outcome(NamedTuple):
    returns: Tensor  # [B, N]; -inf where a reward or a state was not finite
    live: Tensor  # [B, T, N]: the steps that count, and are charged
    unfinished: Tensor  # [B, N]
    last_reward: Tensor  # [B, N], discounted
    terminates: bool  # whether the model returns `done`


class Trajectories:
    def __init__(self, model: Model, space: ActionSpace, roots: State, width: int) -> None:
        self.model, self.space = model, space
        self.shape = (leaves(roots)[0].shape[0], width)
        self.state = map_state(lambda leaf: leaf.repeat_interleave(width, dim=0), roots)
        self._rewards: list[Tensor] = []
        self._dones: list[Tensor] = []
        self._sums: list[Tensor] = []

    def step(self, scaled_action: Tensor) -> None:
        """Apply actions [B, N, A]."""
        result = self.model(self.state, self.space.clip(scaled_action).flatten(0, 1))
        self.state, reward, *done = checked_step(result, self.state, self.shape[0] * self.shape[1])
        dtype = self.space.centre.dtype
        # Copies, because a model may write its next result into the same tensors.
        self._rewards.append(reward.to(dtype, copy=True))
        self._dones += [flag.to(torch.bool, copy=True) for flag in done]
        self._sums.append(row_sums(self.state, self._rewards[-1]))

    def outcome(self, discount: float, horizon: Tensor | None = None) -> Outcome:
        """Score the steps so far. `horizon` [B] ends the trajectories of some roots early."""
        if 0 < len(self._dones) < len(self._rewards):
            raise ValueError("the model returned `done` in some calls only; return it in all")
        rewards, sums = self._stacked(self._rewards), self._stacked(self._sums)
        time = torch.arange(rewards.shape[1], device=rewards.device)[:, None]
        end = rewards.shape[1] if horizon is None else horizon[:, None, None]
        live = goes_on = (time < end).expand(rewards.shape)
        if self._dones:
            dones = self._stacked(self._dones)
            ended = dones.cumsum(1)
            live, goes_on = live & (ended == dones), live & (ended == 0)
        rewards = torch.where(live, rewards, 0)
        if discount != 1:
            rewards = rewards * discount ** time.to(rewards.dtype)
        returns = rewards.sum(1)
        finite = (returns + torch.where(goes_on, sums, 0).sum(1)).isfinite()
        last = goes_on & (time == end - 1)
        return Outcome(
            returns=torch.where(finite, returns, -torch.inf),
            live=live,
            unfinished=last.any(1) & finite,
            last_reward=torch.where(last, rewards, 0).sum(1),
            terminates=bool(self._dones),
        )

    def _stacked(self, steps: list[Tensor]) -> Tensor:
        return torch.stack(steps).unflatten(1, self.shape).transpose(0, 1)


def row_sums(state: State, otherwise: Tensor) -> Tensor:
    """[N]: not finite where any floating value of a row is not. `otherwise` if there is none."""
    floats = [leaf for leaf in leaves(state) if leaf.is_floating_point()]
    sums = [leaf.reshape(leaf.shape[0], -1).sum(1, dtype=otherwise.dtype) for leaf in floats]
    return sum(sums[1:], sums[0]) if sums else otherwise


def checked_step(result: Any, state: State, rows: int) -> tuple[Any, ...]:
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise ValueError(
            f"the model returned {describe(result)}; "
            "expected (next_state, reward) or (next_state, reward, done)"
        )
    shapes = [leaf.shape if isinstance(leaf, Tensor) else None for leaf in leaves(result[0])]
    if shapes != [leaf.shape for leaf in leaves(state)]:
        raise ValueError(
            f"the model returned a next state of shape {describe(result[0])}; "
            f"expected {describe(state)}, like the state that it was given"
        )
    for name, value in zip(("reward", "done"), result[1:], strict=False):
        if not isinstance(value, Tensor) or value.shape != (rows,):
            raise ValueError(
                f"the model returned a {name} of shape {describe(value)}; expected a tensor of "
                f"shape [{rows}], one value a row. Squeeze or sum any other axis"
            )
    return tuple(result)

"""N trajectories from each of B roots, advanced through the model together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import State, describe, leaves, map_state

Model = Callable[[State, Tensor], tuple[Any, ...]]
Head = Callable[[State], Tensor]


class Problem(NamedTuple):
    model: Model
    space: ActionSpace
    value: Head | None
    value_weight: float
    policy: Head | None

    def propose(self, state: State) -> Tensor:
        """The policy's actions [N, A], scaled."""
        assert self.policy
        centre, rows = self.space.centre, leaves(state)[0].shape[0]
        proposed = _checked_head("policy", self.policy(state), (rows, len(centre)))
        # A bad proposal is no proposal. If the state was the cause, its trajectory loses anyway.
        return self.space.scale(proposed.to(centre.dtype)).nan_to_num(0, 0, 0)


class Outcome(NamedTuple):
    returns: Tensor  # [B, N]; -inf where a reward or a state was not finite
    live: Tensor  # [B, T, N]: the steps that count, and are charged
    unfinished: Tensor  # [B, N]
    last_reward: Tensor  # [B, N], discounted
    terminates: bool  # whether the model returns `done`


class Trajectories:
    def __init__(self, problem: Problem, roots: State, width: int) -> None:
        self.problem, self.space = problem, problem.space
        self.shape = (leaves(roots)[0].shape[0], width)
        self.state = map_state(lambda leaf: leaf.repeat_interleave(width, dim=0), roots)
        self._rewards: list[Tensor] = []
        self._dones: list[Tensor] = []
        self._sums: list[Tensor] = []
        self._values: list[Tensor] = []

    def proposals(self) -> Tensor:
        """The policy's actions [B, N, A] for the next step."""
        return self.problem.propose(self.state).unflatten(0, self.shape)

    def step(self, scaled_action: Tensor, *, may_end: bool = False) -> None:
        """Apply actions [B, N, A]. `may_end` where this is the last step of only some roots."""
        result = self.problem.model(self.state, self.space.clip(scaled_action).flatten(0, 1))
        self.state, reward, *done = checked_step(result, self.state, self.shape[0] * self.shape[1])
        dtype = self.space.centre.dtype
        # Copies, because a model may write its next result into the same tensors.
        self._rewards.append(reward.to(dtype, copy=True))
        self._dones += [flag.to(torch.bool, copy=True) for flag in done]
        self._sums.append(row_sums(self.state, self._rewards[-1]))
        if self.problem.value:
            self._values.append(self._value() if may_end else torch.zeros_like(self._rewards[-1]))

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
        last = goes_on & (time == end - 1)
        if self.problem.value:
            values = self._stacked([*self._values[:-1], self._value()])
            returns = returns + torch.where(last, values * discount ** (time + 1.0), 0).sum(1)
        finite = (returns + torch.where(goes_on, sums, 0).sum(1)).isfinite()
        return Outcome(
            returns=torch.where(finite, returns, -torch.inf),
            live=live,
            unfinished=last.any(1) & finite,
            last_reward=torch.where(last, rewards, 0).sum(1),
            terminates=bool(self._dones),
        )

    def _value(self) -> Tensor:
        assert self.problem.value
        like = self._rewards[-1]
        value = _checked_head("value", self.problem.value(self.state), like.shape)
        return self.problem.value_weight * value.to(like)

    def _stacked(self, steps: list[Tensor]) -> Tensor:
        return torch.stack(steps).unflatten(1, self.shape).transpose(0, 1)


def row_sums(state: State, otherwise: Tensor) -> Tensor:
    """[N]: not finite where any floating value of a row is not. `otherwise` if there is none."""
    floats = [leaf for leaf in leaves(state) if leaf.is_floating_point()]
    sums = [leaf.reshape(leaf.shape[0], -1).sum(1, dtype=otherwise.dtype) for leaf in floats]
    return sum(sums[1:], sums[0]) if sums else otherwise


def _checked_head(name: str, result: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        raise ValueError(f"{name} returned {describe(result)}; expected a tensor {list(shape)}")
    return result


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

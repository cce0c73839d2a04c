"""Plan on any Gymnasium environment whose state can be read and written."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.utils import EzPickle
from torch import Tensor

from cmcgs_torch.envs.checks import check_actions

# What Gymnasium's own environments draw with. A simulator never draws, and they cannot be copied.
_DISPLAY = ("mujoco_renderer", "viewer", "screen", "surf", "clock", "window")


class GymSimulator:
    """A planner's model that steps private copies of `env.unwrapped`, one row after another.

    `get_state(env)` gives an array of all that the next step depends on, and
    `set_state(env, array)` puts it back. Both are handed the unwrapped environment.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        get_state: Callable[[Any], Any],
        set_state: Callable[[Any, np.ndarray], object],
    ) -> None:
        check_actions(env)
        self._get, self._set, self._random = get_state, set_state, np.random.default_rng(0)
        self._envs = [self._copy(env.unwrapped)]
        if env.unwrapped._np_random is None:  # it has not been reset yet
            self._envs[0].reset(seed=0)

    def capture(self, envs: Sequence[gymnasium.Env[Any, Any]]) -> Tensor:
        """The root states [B, S] of B environments. Each root takes on the physics of its own."""
        states = np.array([self._get(env.unwrapped) for env in envs], np.float64)
        self._envs = [self._copy(env.unwrapped) for env in envs]
        return torch.from_numpy(states.reshape(len(envs), -1))

    def __call__(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows are grouped by root, as planners group them."""
        states, actions = state.cpu().numpy().copy(), action.cpu().numpy()
        rewards, dones = np.zeros(len(states)), np.zeros(len(states), bool)
        for row in range(len(states)):
            env = self._envs[row * len(self._envs) // len(states)]
            self._set(env, states[row].copy())
            _, rewards[row], dones[row], _, _ = env.step(actions[row])
            states[row] = np.ravel(self._get(env))
        after, reward, done = (
            torch.from_numpy(x).to(state.device) for x in (states, rewards, dones)
        )
        return after, reward, done

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_envs": [(type(env), vars(env)) for env in self._envs]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _envs=[object.__new__(kind) for kind, _ in state["_envs"]])
        for env, (_, attributes) in zip(self._envs, state["_envs"], strict=True):
            vars(env).update(attributes)

    def _copy(self, env: Any) -> Any:
        """With the attributes that it has now. It draws other random numbers than the original."""
        unwanted = (x for name, x in vars(env).items() if name in _DISPLAY and _draws(x))
        memo: dict[int, Any] = dict.fromkeys(map(id, unwanted))
        try:
            if isinstance(env, EzPickle):  # which would call the constructor again
                new: Any = object.__new__(type(env))
                memo[id(env)] = new
                vars(new).update(copy.deepcopy(vars(env), memo))
            else:
                new = copy.deepcopy(env, memo)
        except (TypeError, ValueError, AttributeError, copy.Error) as error:
            raise ValueError(
                f"{type(env).__name__} cannot be copied with its physics ({error}); write its "
                "step as a function of (state, action) instead"
            ) from None
        new.render_mode, new._np_random = None, self._random
        return new


def _draws(attribute: Any) -> bool:
    return type(attribute).__module__.startswith(("pygame", "gymnasium.envs.mujoco", "mujoco"))

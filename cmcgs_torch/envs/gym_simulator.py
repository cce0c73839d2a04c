"""Plan on any Gymnasium environment whose state can be read and written."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor


class GymSimulator:
    """A planner's model that steps a private copy of `env.unwrapped`, one row after another.

    `get_state(env)` gives an array of all that the next step depends on, and
    `set_state(env, array)` puts it back. Both are handed the unwrapped environment.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        get_state: Callable[[Any], Any],
        set_state: Callable[[Any, np.ndarray], object],
    ) -> None:
        if not isinstance(space := env.action_space, gymnasium.spaces.Box) or len(space.shape) != 1:
            raise ValueError(f"the action space is {space}; expected a Box with one axis")
        self._env: Any = copy.deepcopy(env.unwrapped)
        self._env.render_mode = None
        self._env.reset(seed=0)
        self._get, self._set = get_state, set_state

    def capture(self, envs: Sequence[gymnasium.Env[Any, Any]]) -> Tensor:
        """The root states [B, S] of B environments."""
        states = np.array([self._get(env.unwrapped) for env in envs], np.float64)
        return torch.from_numpy(states.reshape(len(envs), -1))

    def __call__(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        states, actions = state.cpu().numpy().copy(), action.cpu().numpy()
        rewards, dones = np.zeros(len(states)), np.zeros(len(states), bool)
        for row in range(len(states)):
            self._set(self._env, states[row].copy())
            _, rewards[row], dones[row], _, _ = self._env.step(actions[row])
            states[row] = np.ravel(self._get(self._env))
        after, reward, done = (
            torch.from_numpy(x).to(state.device) for x in (states, rewards, dones)
        )
        return after, reward, done

"""Environments whose observation is their whole state, and whose step is their planning model."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.states import from_host
from cmcgs_torch.envs.canvas import Canvas
from cmcgs_torch.envs.checks import check_render_mode, check_step


class Constant:
    """A table of numbers, copied to a device once: a CUDA graph cannot hold such a copy."""

    def __init__(self, values: Any) -> None:
        self._values = np.array(values, np.float64)
        self._copies: dict[tuple[Any, ...], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        if (key := (x.device, x.dtype)) not in self._copies:
            self._copies[key] = from_host(self._values, x)
        return self._copies[key]


class ExactEnv(gymnasium.Env[np.ndarray, np.ndarray], ABC):
    """`info["is_success"]` says whether a step reached the goal."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012
    max_steps: int

    def __init__(self, start: list[float], render_mode: str | None) -> None:
        self.render_mode = check_render_mode(render_mode)
        self._states = [torch.tensor([start], dtype=torch.float32)]
        self._actions: list[Tensor] = []
        self._running = False

    @abstractmethod
    def model(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """N observations and actions to the next observations, rewards and `done`."""

    @abstractmethod
    def _draw(self) -> Canvas: ...

    @staticmethod
    def features(state: Tensor) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            state: N rows.

        Returns:
            The whole state.
        """
        return state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._states, self._actions, self._running = self._states[:1], [], True
        return self._states[0][0].numpy().copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = check_step(action, self.action_space, self._running)
        self._actions.append(torch.tensor(action[None], dtype=torch.float32).clamp(-1, 1))
        state, reward, done = self.model(self._states[-1], self._actions[-1])
        self._states.append(state)
        terminated = bool(done)
        truncated = not terminated and len(self._actions) == self.max_steps
        self._running = not (terminated or truncated)
        info = {"is_success": bool(reward > 0.5)}  # nothing but the goal earns that much
        return state[0].numpy().copy(), float(reward), terminated, truncated, info

    def render(self) -> Any:
        return self._draw().pixels() if self.render_mode else None

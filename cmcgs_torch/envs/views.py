"""Any Gymnasium environment as PlaNet sees it, which is how `DMCEnv` shows its tasks."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, flatdim, flatten
from PIL import Image

from cmcgs_torch.envs.checks import check_actions, episode_length
from cmcgs_torch.envs.gl import any_backend


def view(
    make: Callable[..., Any],
    *,
    action_repeat: int = 1,
    render_size: tuple[int, int] = (64, 64),
    pixels: bool = True,
    render_mode: str | None = None,
) -> gymnasium.Env[Any, Any]:
    if not pixels and not render_mode:
        return _View(make(), action_repeat, None)
    with any_backend():
        return _View(make(render_mode="rgb_array"), action_repeat, render_size if pixels else None)


class _View(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Frames of one size, or flat observations. Rewards add up over the action repeat."""

    def __init__(self, env: Any, repeat: int, size: tuple[int, int] | None) -> None:
        super().__init__(env)
        check_actions(env)
        self.action_repeat, self._size, length = repeat, size, episode_length(env)
        self.max_steps = length and -(-length // repeat)
        self.observation_space = (
            Box(0, 255, (*size, 3), np.uint8)
            if size
            else Box(-np.inf, np.inf, (flatdim(env.observation_space),), np.float32)
        )

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        return self._see(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        total, succeeded = 0.0, False
        for _ in range(self.action_repeat):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(reward)
            succeeded |= bool(info.get("is_success"))
            if terminated or truncated:
                break
        info = {**info, "is_success": True} if succeeded else info
        return self._see(observation), total, terminated, truncated, info

    def _see(self, observation: Any) -> np.ndarray:
        if not self._size:
            return np.asarray(flatten(self.env.observation_space, observation), np.float32)
        return np.array(Image.fromarray(frame_of(self.env)).resize(self._size[::-1]))


def frame_of(env: Any) -> np.ndarray:
    try:
        return np.ascontiguousarray(env.render())
    except gymnasium.error.DependencyNotInstalled as error:
        raise ValueError(f"the environment cannot draw: {error}") from None

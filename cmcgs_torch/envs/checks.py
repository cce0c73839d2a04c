"""What every environment refuses."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from cmcgs_torch.core.spaces import Layout


def check_render_mode(mode: str | None) -> str | None:
    if mode not in (None, "rgb_array"):
        raise ValueError(f"render_mode is {mode!r}; choose None or 'rgb_array'")
    return mode


def check_step(action: Any, space: gymnasium.Space[Any], running: bool) -> np.ndarray:
    if not running:
        raise gymnasium.error.ResetNeeded("the episode is over or has not begun; call reset()")
    array = np.asarray(action)
    if array.shape != space.shape or not np.isfinite(array).all():
        raise ValueError(f"the action is {array}; expected finite values of shape {space.shape}")
    return array


def check_actions(env: Any) -> None:
    if not isinstance(space := env.action_space, Box) or len(space.shape) != 1:
        raise ValueError(
            f"the action space is {space}; expected a Box with one axis, of continuous actions"
        )


def check_plannable(env: Any) -> None:
    Layout(env.action_space)


def episode_length(env: Any) -> int | None:
    """Its most decisions, where it says."""
    spec = getattr(env, "spec", None)
    return getattr(env, "max_steps", None) or (spec.max_episode_steps if spec else None)

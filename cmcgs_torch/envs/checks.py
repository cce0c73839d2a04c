"""What every environment refuses."""

from typing import Any

import gymnasium
import numpy as np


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

"""The paper's toy task: five actions earn 0.5 if all lie outside [-1, 1], and 1 if on one side."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from cmcgs_torch.envs.checks import check_render_mode, check_step

STEPS = 5


class ToyEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """The paper's toy task.

    It observes the actions made, their sum with each clipped to ±1, and how many were large.

    Args:
        render_mode: "rgb_array" for `render` to return a frame, or None.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 2}  # noqa: RUF012
    max_steps = STEPS

    def __init__(self, render_mode: str | None = None) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.action_space = Box(-5, 5, (1,), np.float32)
        self.observation_space = Box(-STEPS, STEPS, (3,), np.float32)
        self._path: list[Tensor] = []

    @staticmethod
    def model(state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Step the task's exact dynamics, as a planner's model.

        It idles after the last action, so a budget buys equally many trajectories at each.

        Args:
            state: N observations.
            action: [N, A].

        Returns:
            The next observations and the rewards [N].
        """
        change = torch.cat([torch.ones_like(action), action.clamp(-1, 1), action.abs() > 1], dim=1)
        after = state + change * (state[:, :1] < STEPS)
        won = (state[:, 0] == STEPS - 1) & (after[:, 2] == STEPS)
        return after, won * (0.5 + 0.5 * (after[:, 1].abs() == STEPS))

    @staticmethod
    def features(state: Tensor) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            state: N rows.

        Returns:
            The sum of the actions so far, as [N, 1].
        """
        return state[:, 1:2]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._path = [torch.zeros(1, 3, dtype=torch.float32)]
        return self._path[-1][0].numpy().copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = check_step(action, self.action_space, 0 < len(self._path) <= STEPS)
        state, reward = self.model(self._path[-1], torch.tensor(action[None], dtype=torch.float32))
        self._path.append(state)
        return state[0].numpy().copy(), float(reward), len(self._path) > STEPS, False, {}

    def render(self) -> Any:
        """The path so far, and the two ends that earn 1."""
        if self.render_mode is None:
            return None
        rows, columns = np.mgrid[:240, :320]
        frame = np.full((240, 320, 3), 255, np.uint8)
        goals = [(STEPS, side * STEPS, (44, 160, 44)) for side in (-1, 1)]
        for x, y, colour in goals + [(*s[0, :2].tolist(), (31, 119, 180)) for s in self._path]:
            frame[np.hypot(columns - 20 - 56 * x, rows - 120 + 21 * y) < 7] = colour
        return frame

"""The paper's 2D navigation: steer a particle past obstacles, in nine actions."""

from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from cmcgs_torch.core.config import one_of
from cmcgs_torch.envs.canvas import AGENT, GOAL, GUIDE, OBSTACLE, Canvas
from cmcgs_torch.envs.exact import Constant, ExactEnv

STEPS, SUBSTEPS = 9, 50
GOAL_CIRCLE = (10.0, 4.0, 0.15)
BOX_WIDTH, RADIUS = 0.15, 0.05  # the particle's radius counts against circles only
SCENES: dict[str, tuple[tuple[float, float, float], ...]] = {
    # x, y and radius
    "circles": ((3, 2.5, 1), (4, 4, 0.3), (6, 2.25, 0.4), (8, 5, 1.75), (8.5, 1.5, 0.7)),
    # x, y and height
    "boxes": (
        *((2, 3, 2.25), (4, 1.5, 1), (4, 4.5, 1), (5, 1.5, 1), (5, 3, 1), (5, 4.5, 1)),
        *((6, 1.25, 0.5), (6, 3, 1.5), (6, 4.75, 0.5), (7, 2, 2), (7, 4.3, 1.4)),
        *((8, 1.5, 1), (8, 3.25, 1), (8, 4.5, 1), (9, 1.5, 1), (9, 4, 2)),
    ),
}
_SPEED = 1.25


class Flight(NamedTuple):
    """An action's substeps. The first four are [N, 50], and go on past the end."""

    x: Tensor
    y: Tensor
    velocity: Tensor
    hit: Tensor
    last: Tensor  # [N, 1]: the substep at which the action or the episode ends
    arrived: Tensor  # [N]


class NavigationEnv(ExactEnv):
    """The paper's 2D navigation task, in which a particle flies past obstacles to a goal.

    It observes time, height and vertical speed, each in [-1, 1]. The action is a force.

    Args:
        obstacles: "circles" or "boxes".
        render_mode: "rgb_array" for `render` to return a frame, or None.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 2}  # noqa: RUF012
    max_steps = STEPS

    def __init__(self, obstacles: str = "circles", *, render_mode: str | None = None) -> None:
        super().__init__([-1.0, 0.0, 0.0], render_mode)
        self.obstacles = one_of(*SCENES).check("obstacles", obstacles)
        self.action_space = Box(-1, 1, (1,), np.float32)
        self.observation_space = Box(-1, 1, (3,), np.float32)
        self._scene = Constant(np.transpose(SCENES[obstacles]))

    def model(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Step the task's exact dynamics, as a planner's model.

        Args:
            state: N observations.
            action: [N, A].

        Returns:
            The next observations, the rewards [N] and `done` [N].
        """
        flight = self.fly(state, action)
        x, y, velocity, hit = (part.gather(1, flight.last)[:, 0] for part in flight[:4])
        reward = 0.02 * (-10 * action[:, 0].square()).exp() + torch.where(hit, -1, 0.01)
        after = torch.stack([(x - 1) * 2 / STEPS - 1, (y - 3) / 2, velocity], dim=1)
        done = hit | flight.arrived | (x >= STEPS + 1 - 0.5 / SUBSTEPS)
        return after, reward + 0.97 * flight.arrived, done

    def fly(self, state: Tensor, action: Tensor) -> Flight:
        """Make all substeps at once, since a constant force meets a wall at most once in an action.

        Args:
            state: N observations.
            action: [N, A].

        Returns:
            The path of each row, and where it ended.
        """
        time, position, velocity = state[:, :, None].unbind(1)
        elapsed = torch.arange(1, SUBSTEPS + 1, dtype=state.dtype, device=state.device) / SUBSTEPS
        velocity = (velocity + action * elapsed).clamp(-1, 1)
        position = position + _SPEED / SUBSTEPS * velocity.cumsum(1)

        outward = (position.abs() >= 1) & (position * velocity > 0)
        # Compiled by torch 2.11 for CUDA, an index is cast to the dtype of the values it indexes.
        touched, first = outward.any(1, keepdim=True), outward.int().argmax(1, keepdim=True)
        wall, since = position.gather(1, first).sign(), elapsed - elapsed[first]
        pull = action * (action * wall < 0)  # a force into the wall holds the particle there
        stopped = touched & (since >= 0)
        velocity = torch.where(stopped, pull * since, velocity)
        rebound = wall + _SPEED / 2 * velocity * (since + 1 / SUBSTEPS)
        position = torch.where(stopped, rebound, position).clamp(-1, 1)

        start = ((time + 1) * (STEPS * SUBSTEPS / 2)).round() / SUBSTEPS
        x, y = start + elapsed + 1, 3 + 2 * position
        hit = self._hits(x, y)
        goal_x, goal_y, reach = GOAL_CIRCLE
        there = ~hit & (torch.hypot(x - goal_x, y - goal_y) <= reach)
        last = (hit | there | (elapsed == 1)).int().argmax(1, keepdim=True)
        return Flight(x, y, velocity, hit, last, there.gather(1, last)[:, 0])

    def _hits(self, x: Tensor, y: Tensor) -> Tensor:
        centre_x, centre_y, size = self._scene.like(x)[:, :, None, None]
        across, up = x - centre_x, y - centre_y
        if self.obstacles == "circles":
            return (across.square_() + up.square_() - (size + RADIUS).square()).amin(0) <= 0
        return (across.abs_() - BOX_WIDTH / 2).maximum(up.abs_() - size / 2).amin(0) <= 0

    def _draw(self) -> Canvas:
        canvas = Canvas(0.5, 10.5, 0.25, 5.75)
        for step in range(1, STEPS + 1):
            canvas.line([(step, 1), (step, 5)], GUIDE, 1)
        for x, y, size in SCENES[self.obstacles]:
            if self.obstacles == "circles":
                canvas.circle(x, y, size, OBSTACLE)
            else:
                canvas.box(x, y, BOX_WIDTH, size, OBSTACLE)
        for y in (0.55, 5.45):
            canvas.box(5.5, y, 10, 0.8, GUIDE)
        canvas.circle(*GOAL_CIRCLE, GOAL)
        path = [[1.0, 3.0]]
        for state, action in zip(self._states, self._actions, strict=False):
            flight = self.fly(state, action)
            path += torch.cat([flight.x, flight.y]).T[: int(flight.last) + 1].tolist()
        canvas.line(path, AGENT, 2)
        canvas.circle(path[-1][0], path[-1][1], 2 * RADIUS, AGENT)
        return canvas

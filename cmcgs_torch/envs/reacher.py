"""The paper's 2D reacher: bring the tip of a long, thin arm around an obstacle."""

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from cmcgs_torch.core.config import at_least
from cmcgs_torch.envs.canvas import AGENT, GOAL, OBSTACLE, Canvas
from cmcgs_torch.envs.exact import Constant, ExactEnv

# x, y and radius. The last obstacle is the base, which the first link ignores.
OBSTACLES = ((0.6, 0.7, 0.02), (0.3, 0.4, 0.025), (0.5, 0.5, 0.01))
GOAL_CIRCLE = (0.55, 0.7, 0.0145)
_BASE, _LENGTH = 0.5, 7.5
_SCALE_X, _SCALE_Y = 50 / 960, 50 / 540
_DT, _SPEED = 0.05, 0.75


class ReacherEnv(ExactEnv):
    """The paper's 2D reacher, an arm of many links.

    It observes all relative angles, in units of π, and then all speeds. The actions are torques.

    Args:
        links: Their number, and so that of the action dimensions.
        render_mode: "rgb_array" for `render` to return a frame, or None.
    """

    max_steps = 200

    def __init__(self, links: int = 15, *, render_mode: str | None = None) -> None:
        self.links = at_least(1).check("links", links)
        super().__init__([0.0] * (2 * links), render_mode)
        self.action_space = Box(-1, 1, (links,), np.float32)
        low, high = (np.repeat(ends, links).astype(np.float32) for ends in ([0, -1], [2, 1]))
        self.observation_space = Box(low, high)
        radii = np.repeat(np.array(OBSTACLES)[:, 2:], links, axis=1)
        radii[-1, 0] = 0
        self._centres = Constant(np.transpose(OBSTACLES)[:2, :, None, None])
        self._squared_radii = Constant(np.square(radii)[:, None])

    def model(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Step the task's exact dynamics, as a planner's model.

        Args:
            state: N observations.
            action: [N, A].

        Returns:
            The next observations, the rewards [N] and `done` [N].
        """
        angles, speeds = state.chunk(2, dim=1)
        speeds = (speeds + _DT * action).clamp(-1, 1)
        if not state.is_cpu or torch.compiler.is_compiling():  # where looking would be a read
            speeds = self._held_back(angles, speeds)
        # Most arms move freely. Trying every joint only for the others is `links` times cheaper.
        elif len(blocked := self._touches(angles + _SPEED * _DT * speeds).nonzero()[:, 0]):
            speeds[blocked] = self._held_back(angles[blocked], speeds[blocked])
        angles = (angles + _SPEED * _DT * speeds) % 2
        x, y = (_BASE + span.sum(1) for span in self._spans(angles))
        done = torch.hypot(x - GOAL_CIRCLE[0], y - GOAL_CIRCLE[1]) <= GOAL_CIRCLE[2]
        return torch.cat([angles, speeds], dim=1), done.to(state.dtype), done

    def _held_back(self, angles: Tensor, speeds: Tensor) -> Tensor:
        """Stop as few joints, counted from the base, as lets the others move."""
        joint = torch.arange(self.links, device=angles.device)
        tries = speeds[:, None] * (joint >= joint[:, None])  # [N, stopped joints, joint]
        touches = self._touches((angles[:, None] + _SPEED * _DT * tries).flatten(0, 1))
        return speeds * (joint >= touches.view_as(speeds).cumprod(1).sum(1, keepdim=True))

    def _spans(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        heading, length = torch.pi * angles.cumsum(1), _LENGTH / self.links
        return length * _SCALE_X * heading.cos(), length * _SCALE_Y * heading.sin()

    def _touches(self, angles: Tensor) -> Tensor:
        """[N]: whether any link comes within an obstacle's radius."""
        (span_x, span_y), (centre_x, centre_y) = self._spans(angles), self._centres.like(angles)
        x, y = _BASE - centre_x + span_x.cumsum(1), _BASE - centre_y + span_y.cumsum(1)
        back = ((x * span_x + y * span_y) / (span_x.square() + span_y.square())).clamp_(0, 1)
        squared = (x - back * span_x).square_() + (y - back * span_y).square_()
        return (squared - self._squared_radii.like(angles)).amin((0, 2)) < 0

    def _draw(self) -> Canvas:
        canvas = Canvas(0, 1, 0, 1)
        for circle in OBSTACLES:
            canvas.circle(*circle, OBSTACLE)
        canvas.circle(*GOAL_CIRCLE, GOAL)
        spans = torch.cat(self._spans(self._states[-1][:, : self.links])).T
        canvas.line([[_BASE, _BASE], *(_BASE + spans.cumsum(0)).tolist()], AGENT, 3)
        return canvas

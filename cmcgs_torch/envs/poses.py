"""A DMC task with its state laid open, for training a PlaNet."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cmcgs_torch.envs.dmc import default_repeat, load_task

Pose = Callable[[Any], Any]  # from dm_control's physics to what a frame shows
Scatter = Callable[[Any, np.random.RandomState], None]  # moves the start of an episode
Penalty = Callable[[Any], float]  # from the physics to what is taken off a control step's reward


class PoseSimulator:
    """Implements `planet.training.Simulator`."""

    def __init__(
        self, task: str, pose: Pose, scatter: Scatter | None = None, penalty: Penalty | None = None
    ) -> None:
        self._env, self._pose = load_task(task), pose
        self._scatter, self._penalty = scatter, penalty
        self._physics = self._env.physics
        self._substeps = round(self._env.control_timestep() / self._physics.timestep())
        self.action_size: int = self._physics.model.nu
        self.action_repeat = default_repeat(task)

    def reset(self, seed: int) -> None:
        self._env.task.random.seed(seed)
        self._env.reset()
        if self._scatter:
            self._scatter(self._physics, self._env.task.random)
            self._physics.forward()

    def step(self, action: np.ndarray) -> float:
        # Not env.step, which spends most of its time on observations that are not needed here.
        self._physics.set_control(action)
        reward = 0.0
        for _ in range(self.action_repeat):
            self._physics.step(self._substeps)
            reward += float(self._env.task.get_reward(self._physics))
            if self._penalty:
                reward -= self._penalty(self._physics)
        return reward

    def pose(self) -> np.ndarray:
        return np.hstack(self._pose(self._physics))

    def velocity(self) -> np.ndarray:
        return self._physics.data.qvel.copy()

    def scene(self) -> np.ndarray:
        # Targets are placed by moving a geom of the model.
        return np.concatenate([self._physics.data.qpos, self._physics.model.geom_pos.ravel()])

    def restore(self, scene: np.ndarray, velocity: np.ndarray) -> None:
        physics, joints = self._physics, self._physics.model.nq
        physics.data.qpos[:], physics.data.qvel[:] = scene[:joints], velocity
        physics.model.geom_pos[:] = scene[joints:].reshape(-1, 3)
        physics.forward()

    def render(self, scene: np.ndarray) -> np.ndarray:
        self.restore(scene, self.velocity())
        return self._physics.render(240, 320, camera_id=0).copy()

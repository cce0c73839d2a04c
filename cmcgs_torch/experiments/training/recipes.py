"""What `cmcgs train` needs to know about each task. A new task is one entry in `TASKS`."""

from typing import Any, NamedTuple

import numpy as np

from cmcgs_torch.envs.poses import Penalty, Pose, Scatter
from planet.training import Recipe


class Entry(NamedTuple):
    pose: Pose  # no velocities, and no root x under a tracking camera
    recipe: Recipe
    scatter: Scatter | None = None
    penalty: Penalty | None = None


def _circle(angles: Any) -> np.ndarray:
    """Free hinges as sines and cosines, which do not jump after a full turn."""
    return np.hstack([np.sin(angles), np.cos(angles)])


def _scatter_cartpole(physics: Any, random: np.random.RandomState) -> None:
    """Start anywhere, near the top, or where the task does."""
    kind, data = random.rand(), physics.data
    if kind < 0.45:
        data.qpos[:], data.qvel[:] = (
            random.uniform(-1, 1, 2) * [1.6, np.pi],
            random.randn(2) * [1.5, 4],
        )
    elif kind < 0.85:
        data.qpos[:], data.qvel[:] = random.randn(2, 2) * [[0.4, 0.12], [0.4, 0.4]]


def _cheetah_tilt(physics: Any) -> float:
    """Asks for a level back. A rocking gait now and then trips, and ends upside down."""
    return 0.7 * min(max(abs(physics.data.qpos[2] + 0.1) - 0.22, 0.0), 0.7)


def _walker_pose(physics: Any) -> list[np.ndarray]:
    # The legs look alike. Products of their differences can be read off a frame even where it
    # does not tell left from right.
    qpos = physics.data.qpos
    right, left = qpos[3:6], qpos[6:9]
    apart = np.cumsum(right - left)
    products = np.outer(apart, apart)[np.triu_indices(3)] / (0.3 + np.linalg.norm(apart))
    return [qpos[:1], _circle(qpos[2]), right + left, right - left, products]


_CARTPOLE = Entry(
    lambda p: [p.data.qpos[0], _circle(p.data.qpos[1])],
    # Long episodes: after short ones, the filter drifts while the pole stays up.
    Recipe(episode_length=100, transitions=110_000, teacher_updates=10_000, frames=5000,
           encoder_updates=800, dynamics_updates=3000, rounds=3, round_episodes=6,
           branches=30_000),
    _scatter_cartpole,
)  # fmt: skip

TASKS = {
    "ball_in_cup-catch": Entry(
        lambda p: [p.data.qpos],
        Recipe(episode_length=30, transitions=160_000, teacher_updates=14_000, frames=10_000,
               encoder_updates=1800, dynamics_updates=4200, rounds=6, round_episodes=24,
               branches=30_000),
    ),
    "cartpole-balance": _CARTPOLE,
    "cartpole-swingup": _CARTPOLE,
    "cheetah-run": Entry(
        lambda p: [p.data.qpos[1:]],
        Recipe(episode_length=100, transitions=400_000, teacher_updates=120_000, frames=14_000,
               encoder_updates=2800, dynamics_updates=9000, rounds=6, round_episodes=12,
               branches=90_000, value_updates=2400, value_rounds=2,
               head_transitions=200_000, head_updates=60_000),
        penalty=_cheetah_tilt,
    ),
    "finger-spin": Entry(
        # The spinner looks the same after half a turn.
        lambda p: [p.data.qpos[:2], _circle(2 * p.data.qpos[2])],
        Recipe(episode_length=60, transitions=300_000, teacher_updates=180_000, teacher_steps=1,
               discount=0.95, frames=9000, encoder_updates=2400, dynamics_updates=15_000, rounds=9,
               round_episodes=16, branches=160_000, value_first=True,
               head_transitions=200_000, head_updates=100_000),
    ),
    "reacher-easy": Entry(
        lambda p: [_circle(np.cumsum(p.data.qpos)), p.named.model.geom_pos["target", :2]],
        Recipe(episode_length=30, transitions=200_000, teacher_updates=20_000, frames=12_000,
               encoder_updates=2000, dynamics_updates=4800, rounds=5, round_episodes=24,
               branches=60_000, value_updates=800),
    ),
    "walker-walk": Entry(
        _walker_pose,
        Recipe(episode_length=100, transitions=400_000, teacher_updates=120_000, frames=20_000,
               encoder_updates=4000, dynamics_updates=22_000, rounds=12, round_episodes=14,
               branches=110_000, value_first=True, ambiguous=True,
               head_transitions=240_000, head_updates=60_000),
    ),
}  # fmt: skip

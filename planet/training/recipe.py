"""What a training run is handed: its sizes and its simulator."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np


class Simulator(Protocol):
    """One environment, whose state training may look at."""

    action_size: int
    action_repeat: int

    def reset(self, seed: int) -> None: ...

    def step(self, action: np.ndarray) -> float:
        """Apply an action in [-1, 1], and return its reward."""

    def pose(self) -> np.ndarray:
        """What one frame shows."""

    def velocity(self) -> np.ndarray: ...

    def scene(self) -> np.ndarray:
        """What `render` needs to draw this moment later."""

    def restore(self, scene: np.ndarray, velocity: np.ndarray) -> None:
        """Go back to a moment, to step on from it."""

    def render(self, scene: np.ndarray) -> np.ndarray:
        """uint8 [240, 320, 3]."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    episode_length: int  # decisions in a training episode
    transitions: int  # collected before any model is trained
    teacher_updates: int = 0  # 0 collects with random actions
    teacher_steps: int = 3  # rewards before its critic takes over; later ones carry action noise
    discount: float = 0.975  # of the teachers, a decision
    frames: int
    encoder_updates: int
    dynamics_updates: int
    rounds: int  # times that the planner plays from pixels, between the later updates
    round_episodes: int = 8
    branches: int = 0  # open-loop sequences, most of them from the planner's episodes
    value_updates: int = 0  # last updates, on rewards blended with the teacher's value
    value_rounds: int = 0  # further rounds between those, each with as many branches as the others
    value_first: bool = False  # blend from the first update on, in place of those last ones
    head_transitions: int = 100_000  # for the teacher of the value and policy heads
    head_updates: int = 15_000  # of that teacher
    head_frames: int = 9600  # on which the heads imitate it
    ambiguous: bool = False  # a frame shows only part of the pose, so estimates of it are biased

    def scaled(self, factor: float) -> "Recipe":
        """The same recipe with `factor` times the data and the updates."""
        fixed = ["episode_length", "teacher_steps", "discount", "value_first", "ambiguous"]
        if factor >= 1:
            fixed.append("round_episodes")
        counts: dict[str, Any] = {
            name: math.ceil(n * factor) for name, n in asdict(self).items() if name not in fixed
        }
        return replace(self, **counts)

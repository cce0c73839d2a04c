"""A small problem in torch, as a task that is planned on its own dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch import Task

BREACH = 10.0  # what a step that breaks a constraint costs in the environment


@dataclass(frozen=True)
class Problem:
    """A model with its episode. Calling it gives the `Task`, so a study can name it.

    Attributes:
        model: As a planner takes it.
        root: The first state.
        low, high: The actions' bounds.
        steps: Of an episode.
        nominal: What a user would give as the nominal action, if not the middle of the range.
        jitter: The deviation of the first state.
        constraint: As a planner takes it.
        event: `event(step, state) -> state` changes the real state in a way that no model foresees.
    """

    model: Callable[..., Any]
    root: Sequence[float]
    low: Sequence[float]
    high: Sequence[float]
    steps: int
    nominal: Sequence[float] | None = None
    jitter: float = 0.0
    constraint: Callable[[Tensor, Tensor], Tensor] | None = None
    event: Callable[[int, Tensor], Tensor] | None = None

    def __call__(self) -> Task:
        """Make the task."""
        return Task(lambda: Env(self), self.step, constraint=self.constraint)

    def step(self, state: Tensor, action: Tensor) -> Any:
        """Call the model. A planner finds `nominal` through this method's object."""
        return self.model(state, action)


class Env(gymnasium.Env[Any, Any]):
    """Plays a problem's episode on its model."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.action_space = gymnasium.spaces.Box(np.float32(problem.low), np.float32(problem.high))
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(problem.root),))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Begin at the root, or near it."""
        super().reset(seed=seed)
        root = self.np_random.normal(self.problem.root, self.problem.jitter)
        self.state, self.steps = torch.tensor(root, dtype=torch.float32)[None], 0
        return self.state[0].numpy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Make one step."""
        problem, action = self.problem, torch.as_tensor(action, dtype=torch.float32)[None]
        state, reward, *done = problem.model(self.state, action)
        if problem.constraint:
            reward = reward - BREACH * (problem.constraint(state, action) > 1e-6).any()
        self.steps += 1
        self.state = problem.event(self.steps, state) if problem.event else state
        over = self.steps == problem.steps
        return self.state[0].numpy(), float(reward), bool(done and done[0]), over, {}

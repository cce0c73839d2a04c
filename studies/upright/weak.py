"""Hopper-v5 with motors that are 10% weaker than those of its model."""

from typing import Any

import gymnasium
from gymnasium.wrappers import TransformAction

from cmcgs_torch import Task
from cmcgs_torch.envs.gym_states import simulator_of


def hopper() -> Task:
    """Make the task."""

    def make() -> Any:
        return TransformAction(gymnasium.make("Hopper-v5"), lambda action: 0.9 * action, None)

    simulator, features = simulator_of(gymnasium.make("Hopper-v5"))
    return Task(make, simulator, features=features, approximate=True)

"""What a task's model expects of given actions."""

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.experiments.grid.task import Task

SAMPLES = 16  # of the model's noise, behind each forecast


def forecast(task: Task, state: State, actions: Tensor) -> list[float]:
    """For each of B states, and actions [T, B, A]."""
    state, total = map_state(lambda x: x.repeat_interleave(SAMPLES, 0), state), torch.zeros(1)
    for action in actions.repeat_interleave(SAMPLES, 1):
        state, reward = task.model(state, action)
        total = total + reward
    return total.view(-1, SAMPLES).mean(1).tolist()

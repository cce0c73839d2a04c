"""What a task's model expects of given actions."""

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.experiments.grid.task import Task

SAMPLES = 16  # of the model's noise, behind each forecast


def forecast(task: Task, state: State, actions: Tensor) -> list[float]:
    """The mean return, for each of B states and actions [T, B, A]."""
    return sum(foreseen_rewards(task, state, actions), torch.zeros(1)).mean(1).tolist()


def foreseen_rewards(task: Task, state: State, actions: Tensor) -> Tensor:
    """[T, B, SAMPLES], on the CPU. They are discounted by the chance of a `done`."""
    state, rewards = map_state(lambda x: x.repeat_interleave(SAMPLES, 0), state), []
    going = torch.ones(actions.shape[1] * SAMPLES)
    for action in actions.repeat_interleave(SAMPLES, 1):
        state, reward, *done = task.model(state, action)
        rewards.append(reward.cpu().flatten().where(going > 0, 0) * going)
        going = going * (1 - done[0].cpu().flatten().float()) if done else going
    return torch.stack(rewards).unflatten(1, (-1, SAMPLES))

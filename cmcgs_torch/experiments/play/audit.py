"""Hold a model's rewards to the environment's. Weights under a wrong convention fail this."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.experiments.grid.task import Task

TOLERANCE = 0.35
_FLOOR = 0.2  # a control step: errors in rewards that are smaller than this say little
_STRETCH = 10  # decisions, over which a sparse reward's timing averages out

Visit = tuple[State, Tensor, Tensor]  # of one episode: a state [1, ·], its action, and the reward


def audit(task: Task, visits: Sequence[Visit], repeat: int, name: str) -> None:
    """The same words each time, so that they are said once."""
    if len(visits) >= 2 * _STRETCH and misprediction(task, visits, _FLOOR * repeat) > TOLERANCE:
        warnings.warn(f"the model mispredicts the rewards of {name}. {task.suspects}", stacklevel=1)


def misprediction(task: Task, visits: Sequence[Visit], floor: float = 0.0) -> float:
    """The RMS error of stretches of rewards, over the largest of both sides' RMS and `floor`."""
    states, actions, real = map_state(lambda *rows: torch.cat(rows), *visits)
    with torch.no_grad():
        imagined = task.model(states, actions)[1].cpu().flatten()
    both = torch.stack([imagined, real.float()])
    means = torch.stack([part.mean(1) for part in both.tensor_split(-(-len(real) // _STRETCH), 1)])
    size = max(float(means.square().mean(0).sqrt().max()), floor, 1e-9)
    return float(means.diff().square().mean().sqrt()) / size

"""Hold a model's rewards to the environment's. Weights under a wrong convention fail this."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.experiments.grid.task import Task

TOLERANCE = 0.35
_FLOOR = 0.2  # a control step of PlaNet's tasks: errors in smaller rewards say little
_STRETCH = 10  # decisions, over which a sparse reward's timing averages out

Visit = tuple[State, Tensor, Tensor]  # of one episode: a state [1, ·], its action, and the reward


class Audit:
    """Follows the first episode of a batch.

    A model is asked once, at the end, so that its random numbers stay as they were. A simulator is
    asked at each step, since its states hold only until its next capture.
    """

    def __init__(self, task: Task, name: str, repeat: int | None) -> None:
        self._task, self._name, self._floor = task, name, _FLOOR * (repeat or 0)
        self._is_simulator = hasattr(task.model, "capture") and not task.observe
        self._visits: list[Visit] = []
        self._foreseen: list[Tensor] = []

    @torch.no_grad()
    def before(self, state: State, action: Tensor) -> None:
        """See a decision that is about to be played."""
        if self._is_simulator:
            self._foreseen.append(self._task.model(*map_state(torch.clone, (state, action)))[1][:1])

    def after(self, visit: Visit) -> None:
        """See what it earned."""
        self._visits.append(visit)

    def finish(self) -> float | None:
        """Return the error, and warn of a large one. None says that there were too few steps."""
        if len(self._visits) < _STRETCH:
            return None
        if self._is_simulator:
            real = torch.cat([visit[2] for visit in self._visits])
            error = _relative_error(torch.cat(self._foreseen), real, self._floor)
        else:
            error = misprediction(self._task, self._visits, self._floor)
        if error > TOLERANCE:  # in the same words each time, so that they are said once
            message = f"the model mispredicts the rewards of {self._name}. {self._task.suspects}"
            warnings.warn(message.strip(), stacklevel=1)
        return error


def misprediction(task: Task, visits: Sequence[Visit], floor: float = 0.0) -> float:
    """Ask the model for the rewards of all visits at once, and measure their error."""
    states, actions, real = map_state(lambda *rows: torch.cat(rows), *visits)
    with torch.no_grad():
        return _relative_error(task.model(states, actions)[1], real, floor)


def _relative_error(imagined: Tensor, real: Tensor, floor: float) -> float:
    """Give the RMS error of stretches of rewards, over the largest of both RMSs and `floor`."""
    both = torch.stack([imagined.cpu().flatten().double().nan_to_num(0, 0, 0), real.double()])
    means = torch.stack([part.mean(1) for part in both.tensor_split(-(-len(real) // _STRETCH), 1)])
    size = max(float(means.square().mean(0).sqrt().max()), floor, 1e-9)
    return float(means.diff().square().mean().sqrt()) / size

"""Score whole action sequences: the step that all open-loop baselines share."""

from torch import Tensor

from cmcgs_torch import memory
from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.planner import count_roots, state_bytes
from cmcgs_torch.states import State
from cmcgs_torch.trajectories import Model, Outcome, Trajectories


def shoot(
    model: Model, space: ActionSpace, roots: State, actions: Tensor, discount: float
) -> Outcome:
    """Play scaled actions [T, B, N, A]."""
    trajectories = Trajectories(model, space, roots, actions.shape[2])
    for action in actions:
        trajectories.step(action)
    return trajectories.outcome(discount)


def require_memory(roots: State, space: ActionSpace, horizon: int, width: int) -> None:
    row = 4 * state_bytes(roots) + horizon * (4 * space.centre.nbytes + 48)
    way_out = "lower the budget or the horizon, or plan for fewer roots at once"
    memory.require(count_roots(roots) * width * row, space.centre.device, way_out)

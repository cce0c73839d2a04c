"""Gymnasium environments and their simulators. Importing this registers them under `cmcgs/`."""

from typing import Any, NamedTuple

import gymnasium

from cmcgs_torch.envs.dmc import DMCEnv
from cmcgs_torch.envs.dmc_simulator import DMCSimulator
from cmcgs_torch.envs.gym_simulator import GymSimulator
from cmcgs_torch.envs.mujoco_simulator import MuJoCoSimulator
from cmcgs_torch.envs.mujoco_state import MuJoCoState
from cmcgs_torch.envs.navigation import NavigationEnv
from cmcgs_torch.envs.reacher import ReacherEnv
from cmcgs_torch.envs.toy import ToyEnv

__all__ = [
    "DMCEnv",
    "DMCSimulator",
    "GymSimulator",
    "MuJoCoSimulator",
    "MuJoCoState",
    "NavigationEnv",
    "ReacherEnv",
    "ToyEnv",
]


class _Exact(NamedTuple):
    """A task whose observation is the state of its own `model`."""

    entry_point: str
    options: dict[str, Any]
    preset: str = "control"  # of the planners
    episodes: int = 5


EXACT_TASKS = {
    "toy": _Exact("ToyEnv", {}, preset="toy", episodes=100),
    "2d-navigation-circles": _Exact("NavigationEnv", {"obstacles": "circles"}),
    "2d-navigation-boxes": _Exact("NavigationEnv", {"obstacles": "boxes"}),
    "2d-reacher-fifteen-poles": _Exact("ReacherEnv", {"links": 15}),
    "2d-reacher-thirty-poles": _Exact("ReacherEnv", {"links": 30}),
}
gymnasium.register("cmcgs/dmc-v0", f"{__name__}:DMCEnv")
for _name, _task in EXACT_TASKS.items():
    gymnasium.register(f"cmcgs/{_name}-v0", f"{__name__}:{_task.entry_point}", kwargs=_task.options)

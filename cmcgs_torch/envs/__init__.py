"""Gymnasium environments and their simulators. Importing this registers them under `cmcgs/`."""

from typing import Any

import gymnasium

from cmcgs_torch.envs.dmc import DMCEnv
from cmcgs_torch.envs.dmc_simulator import DMCSimulator
from cmcgs_torch.envs.gym_simulator import GymSimulator
from cmcgs_torch.envs.navigation import NavigationEnv
from cmcgs_torch.envs.reacher import ReacherEnv
from cmcgs_torch.envs.toy import ToyEnv

__all__ = ["DMCEnv", "DMCSimulator", "GymSimulator", "NavigationEnv", "ReacherEnv", "ToyEnv"]

_ENVIRONMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "dmc": ("DMCEnv", {}),
    "toy": ("ToyEnv", {}),
    "2d-navigation-circles": ("NavigationEnv", {"obstacles": "circles"}),
    "2d-navigation-boxes": ("NavigationEnv", {"obstacles": "boxes"}),
    "2d-reacher-fifteen-poles": ("ReacherEnv", {"links": 15}),
    "2d-reacher-thirty-poles": ("ReacherEnv", {"links": 30}),
}
for _name, (_class, _options) in _ENVIRONMENTS.items():
    gymnasium.register(f"cmcgs/{_name}-v0", f"{__name__}:{_class}", kwargs=_options)

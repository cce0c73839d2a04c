"""Make a task's environments, and read its root states from them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import gymnasium
import numpy as np
import torch

from cmcgs_torch.core.spaces import Layout
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.envs import MuJoCoSimulator, chance
from cmcgs_torch.envs.checks import check_plannable
from cmcgs_torch.envs.gl import any_backend
from cmcgs_torch.envs.mujoco_actuators import Actuators, control_model
from cmcgs_torch.experiments.grid.task import Task


def make_env(task: Task, *, render: bool = False) -> gymnasium.Env[Any, Any]:
    options = {"render_mode": "rgb_array"} if render and takes(task.env, "render_mode") else {}
    with any_backend() if render else nullcontext():
        env = task.env(**options)
    check_plannable(env)
    if render and env.render_mode != "rgb_array":
        raise ValueError('frames need an environment that is made with render_mode="rgb_array"')
    return env


def actuators_for(task: Task, env: Any, is_an_id: bool) -> Actuators | None:
    """Read the actuators of a simulated robot, if its action space says too little about them."""
    model = control_model(env) if is_an_id or isinstance(task.model, MuJoCoSimulator) else None
    return None if model is None or (found := Actuators(model)).rest_in_the_middle else found


def exact_preset(make: Callable[[], gymnasium.Env[Any, Any]]) -> str:
    """The planners' preset on that environment's own dynamics."""
    with chance.seeded(0), make() as env:
        space = env.action_space
    return "discrete" if Layout(space).choices else "control"


def root_states(
    task: Task, envs: Sequence[Any], observations: Sequence[Any], last: Any, device: str
) -> State:
    """`last` is the states and the actions of the decision before, or two Nones."""
    if not task.observe and hasattr(task.model, "capture"):
        return map_state(lambda leaf: leaf.to(device), task.model.capture(envs))
    seen = _stacked(observations, device)
    with torch.no_grad():
        return task.observe(last[0], last[1], seen) if task.observe else seen


def takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    return True


def _stacked(parts: Sequence[Any], device: str) -> State:
    if isinstance(parts[0], Mapping):
        return {key: _stacked([part[key] for part in parts], device) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_stacked(column, device) for column in zip(*parts, strict=True))
    rows = torch.from_numpy(np.stack(parts))
    return (rows.float() if rows.is_floating_point() else rows).to(device)

"""An environment, and the model that planners get for it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.problem import Head, Model, check_model
from cmcgs_torch.core.states import Features, State, map_state
from cmcgs_torch.envs.checks import check_actions
from cmcgs_torch.envs.gl import any_backend


@dataclass(frozen=True)
class Task:
    """`env` is a Gymnasium id, or a function that makes a new environment.

    The model's state is the observation, unless `observe(state, action, observation)` makes one.
    That gets None for the first two at an episode's start. A simulator reads the environments
    through its own `capture`. `seed(number)` restarts a model's own random numbers.
    """

    env: Any
    model: Model
    _: KW_ONLY
    observe: Callable[[State | None, Tensor | None, Any], State] | None = None
    features: Features | None = None
    value: Head | None = None
    policy: Head | None = None
    seed: Callable[[int], object] | None = None
    name: str | None = None
    precision: str = "fp32"  # for the record
    suspects: str = (
        ""  # with this advice, a model whose rewards are not the real ones gets a warning
    )

    def __post_init__(self) -> None:
        check_model(self.model)
        if isinstance(self.env, str):
            try:
                spec = gymnasium.spec(self.env)  # which a worker can make without its registration
            except gymnasium.error.Error as error:
                raise ValueError(f"env is {self.env!r}: {error}") from None
            object.__setattr__(self, "name", self.name or self.env)
            object.__setattr__(self, "env", partial(gymnasium.make, spec))
        elif not callable(self.env):
            raise ValueError(
                f"env is {self.env!r}; each episode needs its own, so give a Gymnasium id or a "
                "function that makes one"
            )


def make_env(task: Task, *, render: bool = False) -> gymnasium.Env[Any, Any]:
    options = {"render_mode": "rgb_array"} if render and takes(task.env, "render_mode") else {}
    with any_backend() if render else nullcontext():
        env = task.env(**options)
    check_actions(env)
    if render and env.render_mode != "rgb_array":
        raise ValueError('frames need an environment that is made with render_mode="rgb_array"')
    return env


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

"""A task by name: all that is needed to open it in any process, and to tell its model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from cmcgs_torch.experiments.grid.task import Task


class Machine(NamedTuple):
    device: str = "cpu"
    precision: str = "auto"
    threads: int = 1


class Identity(NamedTuple):
    file: str  # a hash
    world: str  # that of the model without its heads


@dataclass(frozen=True, kw_only=True)
class Source:
    name: str
    open: Callable[[Machine], Task]
    view: Callable[..., Any]  # its environment as PlaNet sees it; it takes `DMCEnv`'s keywords
    identify: Callable[[], Identity | None] = lambda: None  # None is the true dynamics
    preset: str = "control"  # of the planners
    episodes: int = 5
    repeat: int = 2  # control steps an action, where neither the user nor a checkpoint says
    movable: bool = True  # its model goes to whichever device is chosen
    planet: str = "with a checkpoint"  # when PlaNet is its model: or "by default", "on request"
    exact: bool = False  # whether a simulator that errs ends the run
    takes_kwargs: bool = False  # whether its environment has got the `env_kwargs`
    heads: tuple[str, ...] = ()  # that a user has given it
    code: str = ""  # a hash of the user's, if it has any
    is_learned: bool = False  # whether its model is a checkpoint, which may have heads
    is_users: bool = False  # whether its model is a user's own
    pixels: bool = False  # whether a new PlaNet learns from frames

"""A private copy of a Gymnasium environment, with the wrappers that map its actions and rewards."""

import copy
from collections import deque
from collections.abc import Iterator
from numbers import Number
from types import CellType, FunctionType
from typing import Any

import gymnasium
import numpy as np
from gymnasium import ActionWrapper, ObservationWrapper, RewardWrapper
from gymnasium.utils import EzPickle

from cmcgs_torch.core.containers import own_attributes
from cmcgs_torch.envs import chance

# What Gymnasium's own environments draw with. A simulator never draws, and they cannot be copied.
_DISPLAY = ("mujoco_renderer", "viewer", "screen", "surf", "clock", "window")
_ONLOOKERS = (  # Gymnasium's wrappers whose `step` changes no action, reward or termination
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "FrameStackObservation"),
    "TimeAwareObservation",
)
_PLAIN = (Number, np.ndarray, np.generic, list, tuple, dict, deque, type(None))


class EnvCopy:
    """With the attributes that `env` has now. Its `np_random` is `random`."""

    def __init__(self, env: Any, random: np.random.Generator) -> None:
        inner, mapping = env.unwrapped, mapping_wrappers(env)
        unwanted = (x for name, x in vars(inner).items() if name in _DISPLAY and _draws(x))
        memo: dict[int, Any] = dict.fromkeys(map(id, unwanted))
        try:
            self.env = _by_attributes(inner, memo)
            memo |= {id(x): self.env for x in wrappers(env) if x not in mapping}
            self.wrappers = [copy.deepcopy(x, memo) for x in mapping]
        except (TypeError, ValueError, AttributeError, copy.Error) as error:
            raise ValueError(
                f"{type(inner).__name__} cannot be copied with its physics ({error}); write its "
                "step as a function of (state, action) instead"
            ) from None
        self.env.render_mode, self.env._np_random = None, random
        _rebind_closures(memo)
        self.generators = [random, *(x for x in memo.values() if isinstance(x, chance.GENERATORS))]

    def step(self, action: np.ndarray) -> tuple[Any, Any]:
        """The reward, and whether it terminated."""
        for wrapper in self.wrappers:
            action = wrapper.action(action) if isinstance(wrapper, ActionWrapper) else action
        _, reward, terminated, *_ = self.env.step(action)
        for wrapper in reversed(self.wrappers):
            reward = wrapper.reward(reward) if isinstance(wrapper, RewardWrapper) else reward
        return reward, terminated

    def memories(self) -> dict[str, str]:
        """Write down the plain attributes of the wrappers, which a step must leave as they are."""
        return {
            f"{type(wrapper).__name__}.{name}": repr(x)
            for wrapper in self.wrappers
            for name, x in vars(wrapper).items()
            if isinstance(x, _PLAIN)
        }

    def __getstate__(self) -> dict[str, Any]:
        """An EzPickle would come back as its constructor makes it."""
        return {**vars(self), "attributes": vars(self.env)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(state["env"]).update(state.pop("attributes"))
        vars(self).update(state)


def wrappers(env: Any) -> Iterator[Any]:
    """From the outside in."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def mapping_wrappers(env: Any) -> list[Any]:
    return [x for x in wrappers(env) if isinstance(x, ActionWrapper | RewardWrapper)]


def unseen_wrappers(env: Any) -> list[str]:
    """The names of those with a `step` of their own, which a copy does not call."""
    plain = [x.step for x in (gymnasium.Wrapper, ActionWrapper, ObservationWrapper, RewardWrapper)]
    names = (type(x).__name__ for x in wrappers(env) if type(x).step not in plain)
    return [name for name in names if name not in _ONLOOKERS]


def _by_attributes(env: Any, memo: dict[int, Any]) -> Any:
    if not isinstance(env, EzPickle):  # which would call the constructor again
        return copy.deepcopy(env, memo)
    new = memo[id(env)] = object.__new__(type(env))
    vars(new).update(copy.deepcopy(vars(env), memo))
    return new


def _rebind_closures(memo: dict[int, Any]) -> None:
    """`deepcopy` shares functions, so a copy's lambdas would read and move the original."""

    def rebound(old: FunctionType) -> FunctionType:
        cells = tuple(map(cell, old.__closure__ or ()))
        defaults = tuple(memo.get(id(x), x) for x in old.__defaults__ or ())
        new = FunctionType(old.__code__, old.__globals__, old.__name__, defaults, cells)
        new.__kwdefaults__ = old.__kwdefaults__
        vars(new).update(vars(old))
        return new

    def cell(old: CellType) -> CellType:
        try:
            return CellType(memo[id(old.cell_contents)])
        except (KeyError, ValueError):  # it holds nothing that was copied
            return old

    for key, holder in list(memo.items()):
        holder = holder if isinstance(holder, dict | list) else own_attributes(holder)
        entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
        for name, entry in list(entries) if key != id(memo) else ():
            if isinstance(entry, FunctionType) and "<" in entry.__qualname__:
                holder[name] = rebound(entry)


def _draws(attribute: Any) -> bool:
    return type(attribute).__module__.startswith(("pygame", "gymnasium.envs.mujoco", "mujoco"))

"""A user's own task: as an object, or from a function that is named `module:function`."""

import hashlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from cmcgs_torch.core.problem import checked_result
from cmcgs_torch.core.spaces import Layout, samples_of
from cmcgs_torch.core.states import leaves
from cmcgs_torch.envs import chance
from cmcgs_torch.envs.agreement import warn_if_unseeded
from cmcgs_torch.envs.gym_copy import wrappers
from cmcgs_torch.envs.views import view
from cmcgs_torch.experiments.grid import digests, spelling
from cmcgs_torch.experiments.grid.environments import exact_preset, make_env, root_states, takes
from cmcgs_torch.experiments.grid.source import Identity, Machine, Source
from cmcgs_torch.experiments.grid.task import Task

PROBED = "probe:"  # starts the identity of a model that has no file
FROM_A_FILE = "_cmcgs_task_"  # starts the name of a module that was loaded by its path

_modules: dict[tuple[Path, bytes], ModuleType] = {}


def from_object(given: Any, env_kwargs: Mapping[str, Any] = {}) -> Source:
    name = given.name if isinstance(given, Task) else getattr(given, "__name__", None)
    return _source(name or "task", lambda: given, env_kwargs)


def from_function(given: str, home: str, env_kwargs: Mapping[str, Any] = {}) -> Source:
    module, _, function = given.rpartition(":")
    folder, function = str(Path(home).absolute()), function.removesuffix("()")

    def find() -> Any:
        try:
            return attrgetter(function)(load_module(module, folder))
        except AttributeError:
            raise ValueError(f"{module} has no function {function!r}") from None

    return _source(f"{Path(module).name.removesuffix('.py')}:{function}", find, env_kwargs)


def load_module(name: str, home: str) -> ModuleType:
    """A file in `home` or in the working directory, or else an installed module."""
    path = spelling.path(name if name.endswith(".py") else f"{name}.py")
    found = [x.resolve() for x in (Path(home) / path, path) if x.is_file()]
    for folder in [found[0].parent] if found else [Path(home).resolve(), Path.cwd()]:
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    if not found:
        try:
            with _wrap_user_errors(name, but=ModuleNotFoundError):
                return import_module(name)
        except ModuleNotFoundError as error:
            raise ValueError(f"cannot import {name}: {error}, and {path} is not here") from None
    # Not by its name, which an installed module may have too.
    if (key := (found[0], found[0].read_bytes())) not in _modules:
        module = ModuleType(f"{FROM_A_FILE}{len(_modules)}")
        module.__file__, sys.modules[module.__name__] = str(found[0]), module
        with _wrap_user_errors(name), seeded(0):
            exec(compile(key[1], found[0], "exec"), vars(module))
        _modules[key] = module
    return _modules[key]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """torch's global random numbers, which users' models draw from."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        torch.manual_seed(seed)
        yield


def _source(name: str, find: Callable[[], Any], env_kwargs: Mapping[str, Any]) -> Source:
    def open(machine: Machine) -> Task:
        function = find()
        with _wrap_user_errors(name), seeded(0):  # so that each process gets the same model
            options = {"device": machine.device} if takes(function, "device") else {}
            task = function if isinstance(function, Task) else function(**options)
        if not isinstance(task, Task):
            raise ValueError(f"{name} returned {type(task).__name__}; expected a cmcgs_torch.Task")
        return replace(task, env=partial(task.env, **env_kwargs)) if env_kwargs else task

    def make(render_mode: str | None = None) -> Any:
        return make_env(_opened(open), render=bool(render_mode))

    task = _opened(open)
    with _wrap_user_errors(name):
        code = _code_of(task)  # before a probe can change any of its attributes
        probes = {_probe(task) for _ in range(2)}
        warn_if_unseeded(make)
        preset = exact_preset(make) if hasattr(task.model, "capture") else "planet"
    # One that answers differently each time has random numbers of its own, and no `seed`.
    digest = PROBED + (probes.pop() if len(probes) == 1 else "unseeded")
    return Source(
        name=name,
        open=open,
        view=partial(view, make),
        identify=lambda: Identity(digest, digest),
        preset=preset,
        movable=takes(find(), "device"),
        takes_kwargs=True,
        code=code,
        is_users=True,
        heads=tuple(name for name in ("value", "policy") if getattr(task, name)),
    )


def _code_of(task: Task) -> str:
    with chance.seeded(0), make_env(task) as env:
        kinds = tuple(type(x) for x in (env.unwrapped, *wrappers(env)))
    return digests.of_users_code(replace(task, name=None, suspects=""), kinds)


@lru_cache(maxsize=8)
def _opened(open: Callable[[Machine], Task]) -> Task:
    """A user's function may load a large model, so all environments come from one call of it."""
    return open(Machine())


@torch.no_grad()
def _probe(task: Task) -> str:
    """A hash of how it behaves, to four digits, so that no folder mixes two models."""
    owner = getattr(task.model, "__self__", task.model)
    weights = list(owner.parameters()) if isinstance(owner, torch.nn.Module) else []
    device, rewards = str(weights[0].device) if weights else "cpu", []
    with chance.seeded(0), make_env(task) as env, seeded(0):
        if task.seed:
            task.seed(0)
        space: Any = env.action_space
        state = root_states(task, [env], [env.reset(seed=0)[0]], (None, None), device)
        layout = Layout(space)
        for flat in np.random.default_rng(0).normal(size=(3, 1, len(layout.low))):
            flat = flat.clip(layout.low, layout.high)
            action = samples_of(layout.decode(torch.from_numpy(flat)), space)[0]
            given = layout.decode(torch.from_numpy(flat).float().to(device))
            state, reward, *_ = checked_result(task.model(state, given), state, 1)
            rewards.append(reward)
        heads = [head(state) for head in (task.features, task.value, task.policy) if head]
        heads = leaves([x.sample() if isinstance(x, Distribution) else x for x in heads])
        heads += [task.constraint(state, given)] if task.constraint else []
        real = [torch.tensor(float(env.step(action)[1]))]
    parts = (rewards, leaves(state), heads, real)
    sums = (sum(float(x.double().nan_to_num(0, 0, 0).abs().sum()) for x in xs) for xs in parts)
    return hashlib.sha256(" ".join(f"{x:.3e}" for x in sums).encode()).hexdigest()


@contextmanager
def _wrap_user_errors(name: str, but: Any = ()) -> Iterator[None]:
    """Turn a fault in a user's code into a `ValueError` that names its place."""
    try:
        yield
    except but:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (str(Path(__file__).parents[2]), sys.prefix, sys.base_prefix, "<")
        own = [frame for frame in frames if not frame.filename.startswith(ours)]
        place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
        raise ValueError(f"{name} failed{place}: {type(error).__name__}: {error}") from error

"""The kinds of task. Each finds its own among the names that people type."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import gymnasium

from cmcgs_torch.envs import EXACT_TASKS, DMCEnv, DMCSimulator, chance, dmc
from cmcgs_torch.envs.agreement import warn_if_unseeded
from cmcgs_torch.envs.gym_states import simulator_of
from cmcgs_torch.envs.views import view
from cmcgs_torch.experiments.grid import digests, spelling, users
from cmcgs_torch.experiments.grid.environments import exact_preset
from cmcgs_torch.experiments.grid.source import Machine, Source
from cmcgs_torch.experiments.grid.task import Task

_OURS = re.compile(r"\s*(?:(?:cmcgs|dm[_-]?control|dmc)[/:]|dmc_)?(.*?)(?:-v0)?\s*", re.IGNORECASE)
_VERSIONED = re.compile(r"-v\d+\s*$", re.IGNORECASE)


class _Asked(NamedTuple):
    home: str
    repeat: int | None
    env_kwargs: Mapping[str, Any]


def find_task(
    given: Any, home: str = ".", repeat: int | None = None, env_kwargs: Mapping[str, Any] = {}
) -> Source:
    """On its own dynamics or model. `repeat` is for the simulators that have one."""
    if isinstance(given, Task) or callable(given):
        return users.from_object(given, env_kwargs)
    if not isinstance(given, str):
        raise ValueError(f"a task is {given!r}; expected a name, or a cmcgs_torch.Task")
    for kind in _KINDS:
        if source := kind(given, _Asked(home, repeat, env_kwargs)):
            if env_kwargs and not source.takes_kwargs:
                raise ValueError(
                    f"{source.name} takes no env_kwargs; Gymnasium ids and your own tasks do"
                )
            return source
    names = [*EXACT_TASKS, *dmc.task_names(), *gymnasium.registry]
    close = spelling.nearest(given, names)
    raise ValueError(
        f"unknown task {given!r}{f' (did you mean {close}?)' if close else ''}; give a DeepMind "
        "Control task such as cheetah-run, a Gymnasium id, module:function or toy"
    )


def find_tasks(given: Any, *how: Any) -> list[Source]:
    """Text that is no task may be several, between spaces."""
    try:
        return [find_task(given, *how)]
    except ValueError as error:
        first, *others = given.split() if isinstance(given, str) and given.strip() else [given]
        if not others:
            raise
        try:
            found = find_task(first, *how)
        except ValueError:
            raise error from None
        return [found, *(find_task(word, *how) for word in others)]


def _bare(given: str) -> str:
    found = _OURS.fullmatch(given)
    return found[1] if found else given


def _exact(given: str, asked: _Asked) -> Source | None:
    if not (name := spelling.find(_bare(given), EXACT_TASKS)):
        return None

    def make(**options: Any) -> Any:
        return gymnasium.make(f"cmcgs/{name}-v0", **options).unwrapped

    def open(machine: Machine) -> Task:
        env = make()
        return Task(make, env.model, features=env.features)

    preset, episodes = EXACT_TASKS[name].preset, EXACT_TASKS[name].episodes
    seen = partial(view, make)
    return Source(
        name=name,
        open=open,
        view=seen,
        preset=preset,
        episodes=episodes,
        repeat=1,
        planet="on request",
    )


def _function(given: str, asked: _Asked) -> Source | None:
    if ":" not in _bare(given) or _VERSIONED.search(given):
        return None
    return users.from_function(given.strip(), asked.home, asked.env_kwargs)


def _gymnasium(given: str, asked: _Asked) -> Source | None:
    module, _, wanted = given.strip().rpartition(":")
    if module and ":" in _bare(given):  # Gymnasium's own spelling for one that registers on import
        users.load_module(module, asked.home)
    others = [x for x in gymnasium.registry if not x.startswith(("cmcgs/", "dm_control/"))]
    if not (name := spelling.find(wanted, others)):
        return None
    spec = gymnasium.spec(name)

    def make(**options: Any) -> Any:
        if module:
            users.load_module(module, asked.home)
        try:
            return gymnasium.make(
                spec, **{"disable_env_checker": True, **asked.env_kwargs, **options}
            )
        except (gymnasium.error.Error, ImportError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"Gymnasium cannot make {name}: {error}") from None

    def open(machine: Machine) -> Task:
        with chance.seeded(0), make() as env:
            simulator, features = simulator_of(env, machine.threads)
        return Task(make, simulator, features=features, precision="fp64 physics")

    def identify() -> None:
        open(Machine())  # refuses one that cannot be simulated, before any work
        warn_if_unseeded(make)

    seen = partial(view, make)
    return Source(
        name=name,
        open=open,
        view=seen,
        identify=identify,
        preset=exact_preset(make),
        exact=True,
        code=_code_of(make) if module or not str(spec.entry_point).startswith("gymnasium.") else "",
        takes_kwargs=True,
    )


def _code_of(make: Callable[[], Any]) -> str:
    with chance.seeded(0), make() as env:
        return digests.of_users_code(type(env.unwrapped))


def _control_suite(given: str, asked: _Asked) -> Source | None:
    wanted = re.sub("^cup", "ball_in_cup", _bare(given), flags=re.IGNORECASE)
    if not (name := spelling.find(wanted.replace("/", "-"), dmc.task_names())):
        return None

    def open(machine: Machine) -> Task:
        simulator = DMCSimulator(name, threads=machine.threads)
        make = partial(DMCEnv, name, pixels=False, action_repeat=asked.repeat)
        return Task(make, simulator, features=simulator.features, precision="fp64 physics")

    seen, own = partial(DMCEnv, name), dmc.default_repeat(name)
    return Source(name=name, open=open, view=seen, repeat=own, planet="by default", pixels=True)


# The suite comes last, because the others need no dm_control.
_KINDS: tuple[Callable[[str, _Asked], Source | None], ...] = (
    _exact,
    _function,
    _gymnasium,
    _control_suite,
)

"""What a user asks for, by flags, a study file or `evaluate`. Our planners' names load no torch."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from cmcgs_torch.core.config import SWITCH, TEXT, Rule, at_least, between, one_of, setting
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import (
    PLANNERS,
    Entry,
    config_fields,
    find_planner,
    leader,
    short_name,
)

MAX_EPISODES = 1_000_000
THREADS = between(1, 1024)
SEED = between(0, 2**30 - 1)  # training draws its episodes from above this

_EPISODES = between(1, MAX_EPISODES)
_RETURN = Rule(float, math.isfinite, "a finite number")
_PRECISION = one_of("auto", "fp32", "bf16", "fp16", "int8")
_SLURM = {
    **dict.fromkeys(("partition", "account", "qos", "constraint", "gres", "mem", "setup"), TEXT),
    **dict.fromkeys(("time", "cpus_per_task", "array_parallelism"), at_least(1)),
    "gpus_per_node": at_least(0),
    "cluster": one_of("slurm", "local"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """It takes values as people type them, and holds them checked."""

    tasks: tuple[Any, ...]  # names, or `Task`s
    planners: tuple[Any, ...] = ("cmcgs", "cem")  # names, once any classes are in `own`
    match: str = setting("steps", one_of("steps", "time"), "equal steps, or the time of CMCGS")
    model: str | None = setting(
        None, one_of("planet", "simulator"), "planet or simulator", none="planet where it has one"
    )
    checkpoint: str | None = setting(
        None, TEXT, "weights, or a folder of them named by task", none="the shipped ones"
    )
    action_repeat: int | None = setting(
        None, between(1, 1000), "control steps an action", none="the checkpoint's, or the task's"
    )
    episodes: Any = setting(None, _EPISODES, "per planner", none="5, and 100 for toy")
    seed: int = setting(0, SEED, "episode k has this seed plus k")
    max_decisions: int | None = setting(None, at_least(1), "cut episodes short", none="no limit")
    reference: str | None = setting(None, TEXT, "differences are to this planner", none="cmcgs")
    video: bool = setting(False, SWITCH, "save each episode as MP4")
    device: str = setting("auto", TEXT, "cpu, cuda or cuda:N")
    precision: str = setting("auto", _PRECISION, "of PlaNet: fp32, bf16, fp16 or int8")
    batch: int | None = setting(
        None, at_least(1), "episodes a planner call", none="1, and 16 on a simulator"
    )
    workers: int | None = setting(None, THREADS, "processes", none="one a core, or one a GPU")
    threads: int = setting(1, THREADS, "torch threads a process")
    config: dict[str, Any] = field(default_factory=dict)  # by field name; a list is an axis
    env_kwargs: dict[str, Any] = field(default_factory=dict)  # for `gymnasium.make`
    budgets: tuple[int, ...] = ()
    variants: tuple[dict[str, Any], ...] = ()  # "name" labels one, and "planner" limits it
    slurm: dict[str, Any] | None = None
    scores: dict[str, Any] = field(default_factory=dict)  # by part and task: returns of 0 and 1
    study: bool = False  # its folder may gain arms, and a job that fails stops no other
    home: str = "."  # where a task's module is looked for first
    own: dict[str, Entry] = field(default_factory=dict)  # the user's planners, by name

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("own", dict(self.own))
        put("tasks", tuple(spelling.listed("tasks", self.tasks)))
        planners = spelling.listed("planners", self.planners, names=PLANNERS)
        put("planners", tuple(map(self._planner, planners)))
        for name, option in options().items():
            if name == "episodes" and isinstance(self.episodes, dict):
                put(name, {str(k): self._read(option, n) for k, n in self.episodes.items()})
            else:
                put(name, self._read(option, getattr(self, name)))
        put("device", spelling.device(self.device))
        put("config", self._config(self.config, "[config]", self.planners))
        put("env_kwargs", _env_kwargs(self.env_kwargs))
        if self.budgets != ():
            given = spelling.listed("budgets", self.budgets, int)
            put("budgets", tuple(spelling.value(at_least(1), "budgets", x) for x in given))
        if self.variants != ():
            put("variants", tuple(map(self._variant, spelling.listed("variants", self.variants))))
        if self.slurm is not None:
            put("slurm", {k: _slurm(k, x) for k, x in keyed(self.slurm, _SLURM, "[slurm]").items()})
        put("scores", _scores(self.scores))
        self._check_together()

    def entry(self, planner: str) -> Entry:
        return self.own.get(planner) or PLANNERS[planner]

    def _planner(self, given: Any) -> str:
        if isinstance(given, str) and (given in self.own or ":" not in given):
            return given if given in self.own else find_planner(given)
        from cmcgs_torch.experiments.grid.own_planners import own_planner  # which loads torch

        name, entry = own_planner(given, self.home)
        if entry is not PLANNERS.get(name):
            if name in PLANNERS:
                raise ValueError(f"{name} is the name of one of our planners; rename the class")
            self.own[name] = entry
        return name

    def _check_together(self) -> None:
        once(self.planners)
        if self.budgets and "budget" in self.config:
            raise ValueError("both budget and budgets are given; keep one")
        if self.match == "time" and not leader(self.planners):
            raise ValueError(
                f"equal time is that of cmcgs or its presets; add it to {self.spelled('planners')}"
            )
        if self.match == "time" and self.config.get("time_limit"):
            limit, match = self.spelled("time_limit"), self.spelled("match")
            raise ValueError(f"{limit} already gives all planners equal time; drop {match}")

    def spelled(self, name: str) -> str:
        return name if self.study else flag(name)

    def _read(self, option: Any, given: Any) -> Any:
        none = given is None or (isinstance(given, str) and spelling.plain(given) == "none")
        if none and option.metadata["none"]:
            return None
        return spelling.value(option.metadata["rule"], self.spelled(option.name), given)

    def _config(self, table: Any, where: str, planners: tuple[str, ...]) -> dict[str, Any]:
        known, found = config_fields(self.own), {}
        for name, given in keyed(table, known, where).items():
            option, owners = known[name]
            if not set(owners) & set(planners):
                raise ValueError(
                    f"{self.spelled(name)} is a setting of {' and '.join(owners)} only, and would "
                    f"change nothing in {' or '.join(planners)}; drop it"
                )
            if self.study and where == "[config]":
                rule = option.metadata["rule"]
                axis = spelling.listed(name, given, rule.kind, rule.choices)
                found[name] = [self._read(option, x) for x in axis]
            else:
                found[name] = self._read(option, given)
        return found

    def _variant(self, table: Any) -> dict[str, Any]:
        labels: dict[str, Rule] = {"name": TEXT, "planner": one_of(*self.planners)}
        table = keyed(table, [*labels, *config_fields(self.own)], "variants")
        if isinstance(planner := table.get("planner"), str | type):
            table["planner"] = short_name(planner) if isinstance(planner, str) else planner.__name__
        named = {k: spelling.value(labels[k], k, table.pop(k)) for k in labels if k in table}
        planners = (named["planner"],) if "planner" in named else self.planners
        return named | self._config(table, "variants", planners)


def options() -> dict[str, Any]:
    """The fields that hold one value, each with its rule and its help."""
    return {option.name: option for option in fields(Settings) if option.metadata}


def top_keys() -> list[str]:
    tables = ("config", "env_kwargs", "variants", "slurm", "scores")
    return ["tasks", "planners", "budgets", *options(), *tables]


def keyed(table: Any, valid: Iterable[str], where: str) -> dict[str, Any]:
    """With its keys in their own spelling. A singular may stand for a plural."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} is {table!r}; expected a table of key = value")
    valid, found = list(valid), {}
    for given, value in table.items():
        key = spelling.find(str(given), valid) or spelling.find(f"{given}s", valid)
        if key is None:
            hint = f"did you mean {spelling.nearest(str(given), valid, cutoff=0)}?"
            if where and (top := spelling.find(str(given), top_keys())):
                hint = f"write {top} above the first [table]"
            elif not where and (inner := spelling.find(str(given), config_fields())):
                hint = f"write {inner} under [config]"
            raise ValueError(f"unknown key {given!r}{where and ' in '}{where}; {hint}")
        if key in found:
            raise ValueError(f"{key} is given twice{where and ' in '}{where}; keep one")
        found[key] = value
    return found


def once(names: Iterable[str]) -> None:
    if len(set(names := list(names))) < len(names):
        raise ValueError(f"{' '.join(names)} has a name twice; give each once")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _env_kwargs(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"env_kwargs is {given!r}; expected a table of key = value")
    if "render_mode" in given:
        raise ValueError("env_kwargs has render_mode, which is set for you; ask for video instead")
    found = {key: os.fspath(x) if isinstance(x, os.PathLike) else x for key, x in given.items()}
    try:
        json.dumps(found, default=lambda array: array.tolist())
    except (AttributeError, TypeError):
        raise ValueError(
            f"env_kwargs is {found}; expected numbers, text and lists, which can be stored with "
            "the results. For more, give a Task a function that makes the environment"
        ) from None
    return found


def _scores(given: Any) -> dict[str, dict[str, tuple[float, ...]]]:
    def anchors(task: str, pair: Any) -> tuple[float, ...]:
        name, listed = f"a return for {task}", pair if isinstance(pair, list | tuple) else ()
        returns = tuple(spelling.value(_RETURN, name, x) for x in listed)
        if len(returns) != 2 or returns[0] >= returns[1]:
            raise ValueError(
                f"the scores of {task} are {pair!r}; expected the return that counts as 0, and a "
                "higher one that counts as 1"
            )
        return returns

    if not isinstance(given, dict) or not all(isinstance(x, dict) and x for x in given.values()):
        raise ValueError("scores needs named parts; write a table such as [scores.small] for each")
    return {part: {task: anchors(task, x) for task, x in given[part].items()} for part in given}


def _slurm(key: str, given: Any) -> Any:
    if key == "setup":  # shell lines, which are never split
        return [TEXT.check(key, line) for line in (given if isinstance(given, list) else [given])]
    found = spelling.value(_SLURM[key], key, given)
    if isinstance(found, str) and not found.isprintable():
        raise ValueError(f"{key} is {found!r}; expected plain text on one line")
    return found

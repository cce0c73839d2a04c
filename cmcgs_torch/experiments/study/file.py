"""Read a study file, as people type it. Importing this does not load torch."""

import codecs
import difflib
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from cmcgs_torch.core.config import Rule, at_least, one_of
from cmcgs_torch.experiments.planners import config_fields
from cmcgs_torch.experiments.settings import Settings

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_TEXT = Rule(str, bool, "text in quotes")
_SETTINGS = {
    "model": one_of("planet", "simulator"),
    "checkpoint": _TEXT,
    "seed": at_least(0),
    "max_decisions": at_least(1),
    "device": _TEXT,
    "precision": one_of("auto", "fp32", "bf16", "fp16", "int8"),
    "batch": at_least(1),
    "threads": at_least(1),
    "workers": at_least(1),
}
_KEYS = ("tasks", "planners", "budgets", "episodes", *_SETTINGS, "config", "variants", "slurm")
_SLURM = {
    **dict.fromkeys(("partition", "account", "qos", "constraint", "gres", "mem"), _TEXT),
    **dict.fromkeys(("time", "cpus_per_task", "array_parallelism"), at_least(1)),
    "gpus_per_node": at_least(0),
    "setup": _TEXT,
    "cluster": one_of("slurm", "local"),
}


@dataclass(frozen=True)
class Study:
    settings: Settings  # what all jobs share
    episodes: dict[str, int]  # by task
    budgets: list[int]  # empty for each preset's own
    grid: dict[str, list[Any]]  # every combination of these config values,
    variants: list[dict[str, Any]]  # with each of these; "name" labels one, "planner" limits it
    slurm: dict[str, Any] | None


def read(path: Path) -> Study:
    try:
        return _study(_parse(_decode(path.read_bytes())), path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Escaped, so that curly quotes and non-breaking spaces show.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        raise ValueError(f"this is not TOML. {error}: {line[:80]!a}") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16; save it as UTF-8") from None


def _study(table: dict[str, Any], folder: Path) -> Study:
    _known(table, _KEYS, "")
    if "tasks" not in table:
        raise ValueError('it names no tasks; add a line such as tasks = ["toy"]')
    values = {key: rule.check(key, table[key]) for key, rule in _SETTINGS.items() if key in table}
    if "checkpoint" in values:
        values["checkpoint"] = str(folder / Path(values["checkpoint"]).expanduser())
    for key in {"tasks", "planners"} & set(table):
        values[key] = tuple(_TEXT.check(key, name) for name in _list(key, table[key]))
    settings = Settings(**values)
    budgets = _list("budgets", table["budgets"]) if "budgets" in table else []
    config = _known(table.get("config", {}), _fields(), "[config]")
    return Study(
        settings=settings,
        episodes={
            task: _episodes(table.get("episodes"), task, settings) for task in settings.tasks
        },
        budgets=[at_least(1).check("budgets", budget) for budget in budgets],
        grid={k: [_value(k, x, settings) for x in _list(k, v)] for k, v in config.items()},
        variants=[_variant(v, settings) for v in _list("variants", table.get("variants", {}))],
        slurm=_slurm(table["slurm"]) if "slurm" in table else None,
    )


def _fields() -> list[str]:
    return [name for name in config_fields() if name != "budget"]


def _known(table: Any, valid: Iterable[str], where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} is {table!r}; expected a table of key = value")
    valid = list(valid)
    for key in (key for key in table if key not in valid):
        nearest = difflib.get_close_matches(key.lower(), valid, n=1, cutoff=0)[0]
        hint = f"did you mean {nearest}?"
        if where and (key in _KEYS or key == "budget"):
            hint = f"write {'budgets' if key == 'budget' else key} above the first [table]"
        elif not where and key.replace("-", "_") in _fields():
            hint = f"write {key.replace('-', '_')} under [config]"
        raise ValueError(f"unknown key {key!r}{where and ' in '}{where}; {hint}")
    return table


def _list(key: str, value: Any) -> list[Any]:
    if value == []:
        raise ValueError(f"{key} is an empty list; give at least one value")
    return value if isinstance(value, list) else [value]


def _value(name: str, value: Any, settings: Settings) -> Any:
    field, owners = config_fields()[name]
    if not set(owners) & set(settings.planners):
        raise ValueError(f"{name} is a setting of {' and '.join(owners)} only; drop it")
    if field.metadata["none"] and isinstance(value, str) and value.lower() == "none":
        return None
    return field.metadata["rule"].check(name, value)


def _variant(table: Any, settings: Settings) -> dict[str, Any]:
    labels = {"name": _TEXT, "planner": one_of(*settings.planners)}
    if isinstance(table, dict) and "planner" in table:
        settings = replace(
            settings, planners=(labels["planner"].check("planner", table["planner"]),)
        )
    return {
        key: labels[key].check(key, value) if key in labels else _value(key, value, settings)
        for key, value in _known(table, [*labels, *_fields()], "variants").items()
    }


def _episodes(given: Any, task: str, settings: Settings) -> int:
    if isinstance(given, dict):
        given = next((n for pattern, n in given.items() if fnmatchcase(task, pattern)), None)
        if given is None:
            raise ValueError(f'[episodes] has no entry for {task}; add one, or "*" for all others')
    return len(settings.seeds(task)) if given is None else at_least(1).check("episodes", given)


def _slurm(table: Any) -> dict[str, Any]:
    return {
        key: [_TEXT.check(key, line) for line in _list(key, value)]
        if key == "setup"
        else _SLURM[key].check(key, value)
        for key, value in _known(table, _SLURM, "[slurm]").items()
    }

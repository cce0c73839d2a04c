"""What `settings.json` says of a run, and which runs may share a folder."""

import hashlib
import json
import warnings
from dataclasses import Field, asdict
from os.path import isfile
from pathlib import Path
from typing import Any

from cmcgs_torch import machine
from cmcgs_torch.experiments.grid import digests, spelling
from cmcgs_torch.experiments.grid.arms import Arm, Grid
from cmcgs_torch.experiments.grid.planners import PLANNERS, weighs_value
from cmcgs_torch.experiments.grid.source import Identity
from cmcgs_torch.experiments.grid.users import PROBED
from cmcgs_torch.experiments.results.store import Record, arm_key
from cmcgs_torch.outputs import without_folders

# These must agree between the runs in one folder. A checkpoint goes by its hash, not by its path.
_FIXED = ("match", "seed", "max_decisions", "device", "precision", "batch", "threads")
_AXES = ("tasks", "planners")  # a study may gain some
_LIBRARY = "cmcgs-torch"
_PHYSICS = ("gymnasium", "dm_control", "mujoco")  # whose versions change an episode
_SPEED_ONLY = ("compile",)
# Heads came with these two settings, so a folder without them used none.
WITHOUT_HEADS = {"value_weight": 0.0, "policy_share": 0.0}
_BEFORE = {"tryout": "needed"}  # the nearest to what the folders that predate it did
_OF_WEIGHTS = ("checkpoint hash", "heads_sha256")


def key(header: Record, arm: Arm) -> str:
    return arm_key(header, arm.task, arm.planner, arm.budget, arm.variant)


def describe(grid: Grid, models: dict[str, Identity]) -> Record:
    def config(arm: Arm) -> Record:
        """Heads count only for the planners that use them, so adding some locks no folder."""
        values, alone = asdict(arm.config), not arm.entry.searches
        values |= {"code_sha256": arm.entry.digest} if arm.entry.digest else {}
        uses = alone or weighs_value(values) or values.get("policy_share")
        return values | (
            {"heads_sha256": models[arm.task].file} if uses and arm.task in models else {}
        )

    header: Record = {"study": True} if grid.study else {}
    header |= {
        "settings": grid.asked | _shareable_settings(grid.asked),
        "code": {_LIBRARY: digests.of_the_library()} | _users_code(grid),
        "configs": {key(header, arm): config(arm) for arm in grid.arms},
        "matched_budgets": {},
        "checkpoint_sha256": {task: model.file for task, model in models.items()},
        "world_sha256": {task: model.world for task, model in models.items()},
        "versions": machine.versions(),
        "hardware": machine.hardware(grid.machine.device),
        "kernels": machine.kernels(grid.machine.device),
    }
    files = [x for x in grid.asked["env_kwargs"].values() if isinstance(x, str) and isfile(x)]
    if files:  # such as an `xml_file`, which may be edited between two runs
        header["env_files_sha256"] = [
            hashlib.sha256(Path(x).read_bytes()).hexdigest() for x in files
        ]
    text = json.dumps(header, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return json.loads(text)  # as it will be read back


def stored_models(header: Record) -> dict[str, Identity]:
    worlds = header.get("world_sha256", {})
    return {
        task: Identity(x, worlds.get(task, x)) for task, x in header["checkpoint_sha256"].items()
    }


def full_configs(header: Record) -> dict[str, Record]:
    """A setting that a folder predates was at the value that changes nothing."""

    def defaults(fields: dict[str, Field[Any]]) -> Record:
        unused = {name: x for name, x in (WITHOUT_HEADS | _BEFORE).items() if name in fields}
        return {name: field.default for name, field in fields.items()} | unused

    return {arm: defaults(_fields(arm)) | config for arm, config in header["configs"].items()}


def folder_name(header: Record) -> str:
    """Name a run after what differs from its defaults, so that a new setting renames no folder."""
    found = {name: value for name, value in _identity(header).items() if value not in (None, {})}
    for arm, config in header["configs"].items():
        for name, field in _fields(arm).items():
            found.pop(entry := f"{name} for {arm}", None)
            if config[name] != field.default and name not in _SPEED_ONLY:
                found[entry] = config[name]
    # Budgets that are matched in time hold on one kind of machine only.
    clock = header["hardware"] if found["match"] == "time" else None
    code = [header["code"], [header["versions"].get(name) for name in _PHYSICS]]
    digest = hashlib.sha256(json.dumps([found, clock, code], sort_keys=True).encode()).hexdigest()
    return f"{spelling.file_name(header['settings']['tasks'][0])}-{digest[:8]}"


def extend(folder: Path, stored: Record | None, header: Record, complete: bool) -> Record:
    """The header of a folder that takes this run too. A study may gain and drop arms."""
    if stored is None:
        return header
    if ("study" in stored) != ("study" in header):
        command = "cmcgs run" if "study" in stored else "cmcgs eval or compare"
        raise ValueError(f"{folder} belongs to {command}; choose another --out")
    now, problems = _identity(header), []
    shipped = not any(x["settings"].get("checkpoint") for x in (stored, header))
    same_flags = stored["settings"].get("config") == header["settings"]["config"]
    older = same_flags and _is_of_another_release(stored, header)  # whose presets may differ
    # Only what the folder knows of: a setting from a later release does not lock it out.
    for name, value in _identity(stored).items():
        if now.get(name, value) == value or name.startswith(_SPEED_ONLY):
            continue
        of_weights = name.startswith(_OF_WEIGHTS) and value and now[name]
        reshipped = of_weights and shipped and not value.startswith(PROBED)
        if reshipped:
            problem = f"{folder} was played on the weights that an earlier release shipped"
            way_out = "Pass that release's checkpoints/ as --checkpoint"
        else:
            there, here = (x[:18] if of_weights else x for x in (value, now[name]))
            problem = f"{folder} holds a run with different settings: "
            problem += f"{name} is {there} there and {here} here"
            way_out = "Go back to those"
        # Nobody chose these, so they only matter if more is to be played.
        of_preset = older and not of_weights and " for " in name
        if not complete or not (name == "device" or reshipped or of_preset):
            raise ValueError(f"{problem}. {way_out}, or choose another --out")
        problems.append(problem)
    problems += _code_differences(folder, stored, header, complete)
    for problem in problems[:1]:
        warnings.warn(f"{problem}. It is complete, and this is its table", stacklevel=1)
    settings = dict(header["settings"])
    for name in _AXES:
        settings[name] = list(dict.fromkeys([*stored["settings"].get(name, []), *settings[name]]))
    merged = {
        name: stored.get(name, {}) | header[name] | stored.get(name, {})
        for name in ("configs", "checkpoint_sha256", "world_sha256", "matched_budgets", "code")
    }
    return {**stored, **merged, "settings": settings}


def _users_code(grid: Grid) -> dict[str, str]:
    tasks = {arm.task: arm.source.code for arm in grid.arms if arm.source.code}
    planners = {arm.planner: arm.own.planner for arm in grid.arms if arm.own}
    return tasks | {name: digests.of_users_code(kind) for name, kind in planners.items()}


def _shareable_settings(asked: Record) -> Record:
    checkpoint = asked["checkpoint"] and without_folders(str(asked["checkpoint"]))
    return {"checkpoint": checkpoint, "env_kwargs": _shareable(asked["env_kwargs"])}


def _shareable(value: Any) -> Any:
    """Take the folders off paths. A file is told from its namesakes by its hash."""
    if isinstance(value, dict):
        return {key: _shareable(x) for key, x in value.items()}
    name = without_folders(value)
    if not isinstance(value, str) or name == value or isfile(value):
        return name
    return f"{name}#{hashlib.sha256(value.encode()).hexdigest()[:6]}"


def _is_of_another_release(stored: Record, header: Record) -> bool:
    versions = {x.get("versions", {}).get(_LIBRARY) for x in (stored, header)}
    return "code" not in stored or len(versions) > 1


def _code_differences(folder: Path, stored: Record, header: Record, complete: bool) -> list[str]:
    """Refuse episodes that other code made. A finished folder of another release may be shown."""
    theirs, played = stored.get("code", {}), " ".join(stored["configs"])
    way_out = f"Choose another --out; `cmcgs report {folder}` shows what it holds"
    for name, digest in header["code"].items():
        if (
            name != _LIBRARY
            and f"{name}/" in f"{played.replace(' ', '/')}/"
            and theirs.get(name) != digest
        ):
            how = "other code or weights" if name in theirs else "unknown code"
            raise ValueError(f"{folder} was played with {how} for {name}. {way_out}")
    changed = [
        f"{name} {there}"
        for name in _PHYSICS
        if (there := stored.get("versions", {}).get(name))
        and there != header["versions"].get(name, there)
    ]
    is_edited = theirs.get(_LIBRARY) != header["code"][_LIBRARY]
    if is_edited and not _is_of_another_release(stored, header):
        raise ValueError(f"{folder} was played before cmcgs-torch's code was changed. {way_out}")
    changed += [f"another release of {_LIBRARY}"] * is_edited
    if changed and not complete:
        raise ValueError(f"{folder} was played with {changed[0]}, and takes no more. {way_out}")
    return [f"{folder} was played with {x}" for x in changed]


def _identity(header: Record) -> dict[str, Any]:
    """All that must agree for two runs to share a folder."""
    settings, models = header["settings"], stored_models(header)
    names = (*_FIXED, "action_repeat", *_AXES * ("study" not in header))
    found = {name: settings.get(name) for name in names}
    found["env_kwargs"] = without_folders(settings.get("env_kwargs") or {})
    found["the hash of a file in env_kwargs"] = header.get("env_files_sha256")
    for task in settings.get("tasks") or ():  # None on a simulator
        found[f"checkpoint hash for {task}"] = models[task].world if task in models else None
    for arm, config in full_configs(header).items():
        found |= {f"{name} for {arm}": value for name, value in config.items()}
    return found


def _planner(arm: str) -> str:
    """Its name in an arm's, if it is one of ours. A task's name may have a slash too."""
    return next((x for x in arm.split("/")[1:] if x in PLANNERS), "")


def _fields(arm: str) -> dict[str, Field[Any]]:
    return PLANNERS[name].fields if (name := _planner(arm)) else {}

"""What `settings.json` says of a run, and which runs may share a folder."""

import hashlib
import json
import warnings
from dataclasses import Field, asdict
from os.path import isfile
from pathlib import Path
from typing import Any

from cmcgs_torch import machine
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import Arm, Grid
from cmcgs_torch.experiments.grid.planners import PLANNERS, weighs_value
from cmcgs_torch.experiments.grid.source import Identity
from cmcgs_torch.experiments.grid.users import PROBED
from cmcgs_torch.experiments.results.store import Record, arm_key

# These must agree between the runs in one folder. A checkpoint goes by its hash, not by its path.
_FIXED = ("match", "seed", "max_decisions", "device", "precision", "batch", "threads")
_AXES = ("tasks", "planners")  # a study may gain some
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
        "settings": grid.asked,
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
    digest = hashlib.sha256(json.dumps([found, clock], sort_keys=True).encode()).hexdigest()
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
    # The same command as then, on presets that have changed since.
    older = same_flags and any(
        "tryout" not in x and "tryout" in _fields(arm) for arm, x in stored["configs"].items()
    )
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
    for problem in problems[:1]:
        warnings.warn(f"{problem}. It is complete, and this is its table", stacklevel=1)
    settings = dict(header["settings"])
    for name in _AXES:
        settings[name] = list(dict.fromkeys([*stored["settings"].get(name, []), *settings[name]]))
    merged = {
        name: stored.get(name, {}) | header[name] | stored.get(name, {})
        for name in ("configs", "checkpoint_sha256", "world_sha256", "matched_budgets")
    }
    return {**stored, **merged, "settings": settings}


def _identity(header: Record) -> dict[str, Any]:
    """All that must agree for two runs to share a folder."""
    settings, models = header["settings"], stored_models(header)
    names = (*_FIXED, "action_repeat", *_AXES * ("study" not in header))
    found = {name: settings.get(name) for name in names}
    found["env_kwargs"] = settings.get("env_kwargs") or {}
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

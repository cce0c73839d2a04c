"""What `settings.json` says of a run, and which runs may share a folder."""

import hashlib
import json
from dataclasses import Field, asdict, fields
from typing import Any

from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments import machine
from cmcgs_torch.experiments.planners import PLANNERS
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.store import Record, Store
from planet.files import fingerprint, world_fingerprint

# What may differ between the runs in one folder. A checkpoint goes by its hash, not by its path.
_FREE = ("episodes", "workers", "video", "checkpoint", "config", "model")
_FREE_IN_A_STUDY = ("tasks", "planners")
_SPEED_ONLY = ("compile",)


def of_run(settings: Settings, arms: list[Arm]) -> Record:
    return _header(settings, arms, {f"{arm.task}/{arm.planner}": arm for arm in arms})


def of_study(settings: Settings, arms: list[Arm]) -> Record:
    return {"study": True, **_header(settings, arms, {arm.name: arm for arm in arms})}


def full_configs(header: Record) -> dict[str, Record]:
    """A setting that a folder predates was at the value that changes nothing."""

    def defaults(arm: str) -> Record:
        # Heads came with these two settings, so a folder without them used none.
        unused = {name: 0.0 for name in ("value_weight", "policy_share") if name in _fields(arm)}
        return {name: field.default for name, field in _fields(arm).items()} | unused

    return {arm: defaults(arm) | header["configs"][arm] for arm in header["configs"]}


def identity(header: Record) -> dict[str, Any]:
    """All that must agree for two runs to share a folder."""
    free = _FREE + _FREE_IN_A_STUDY * ("study" in header)
    found = {name: value for name, value in header["settings"].items() if name not in free}
    worlds = header["checkpoint_sha256"] | header.get("world_sha256", {})
    for task in header["settings"]["tasks"]:  # None on a simulator
        found[f"checkpoint hash for {task}"] = worlds.get(task)
    for arm, config in full_configs(header).items():
        found |= {f"{name} for {arm}": value for name, value in config.items()}
    return found


def folder_name(header: Record, clock: str | None) -> str:
    """From the identity, less what came after the first release and changes nothing.

    So a command finds the folder that it began under any release.
    """
    found = identity(header)
    for arm in header["configs"]:
        for name, field in _fields(arm).items():
            key, earlier = f"{name} for {arm}", field.metadata["earlier"]
            if earlier is not None and (found[key] == earlier or name in _SPEED_ONLY):
                del found[key]
    digest = hashlib.sha256(json.dumps([found, clock], sort_keys=True).encode()).hexdigest()
    return f"{header['settings']['tasks'][0]}-{digest[:8]}"


def _fields(arm: str) -> dict[str, Field[Any]]:
    _, config = PLANNERS.get(arm.split("/")[1], (None, Config))
    return {field.name: field for field in fields(config)}


def extend(store: Store, header: Record) -> Record:
    """The header of a folder that takes this run too. A study may gain and drop arms."""
    if (stored := store.read_header()) is None:
        return header
    if ("study" in stored) != ("study" in header):
        command = "cmcgs run" if "study" in stored else "cmcgs eval or compare"
        raise ValueError(f"{store.folder} belongs to {command}; choose another --out")
    try:
        before = identity(stored)
    except (LookupError, AttributeError, TypeError):
        raise ValueError(f"{store.header_path} is damaged; choose another --out") from None
    now = identity(header)
    # Only what the folder knows of: a setting from a later release does not lock it out.
    for name, value in before.items():
        if now.get(name, value) != value and not name.startswith(_SPEED_ONLY):
            raise ValueError(
                f"{store.folder} holds a run with different settings: {name} is {value} there "
                f"and {now[name]} here. Go back to those, or choose another --out"
            )
    settings = dict(header["settings"])
    for name in _FREE_IN_A_STUDY:
        settings[name] = list(dict.fromkeys(stored["settings"][name] + settings[name]))
    merged = {
        name: stored.get(name, {}) | header[name] | stored.get(name, {})
        for name in ("configs", "checkpoint_sha256", "world_sha256")
    }
    return {**stored, **merged, "settings": settings}


def go_on(header: Record, settings: Settings) -> Record:
    """For a folder that gets more episodes. Each of those names its kernels too."""
    return header | {"kernels": machine.kernels(settings.device)}


def _header(settings: Settings, arms: list[Arm], named: dict[str, Arm]) -> Record:
    sources = {arm.task: arm.checkpoint for arm in arms if arm.checkpoint}
    files = {task: fingerprint(source) for task, source in sources.items()}
    worlds = {task: world_fingerprint(source) for task, source in sources.items()}

    def config(arm: Arm) -> Record:
        """Heads count only for the planners that use them, so adding some locks no folder."""
        values = asdict(arm.config)
        uses = arm.planner == "policy" or values.get("value_weight") or values.get("policy_share")
        return values | ({"heads_sha256": files[arm.task]} if uses and arm.checkpoint else {})

    header = {
        "settings": asdict(settings),
        "configs": {name: config(arm) for name, arm in named.items()},
        "matched_budgets": {},
        "checkpoint_sha256": files,
        "world_sha256": worlds,
        "versions": machine.versions(),
        "hardware": machine.hardware(settings.device),
        "kernels": machine.kernels(settings.device),
    }
    return json.loads(json.dumps(header))  # as it will be read back

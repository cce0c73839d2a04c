"""Read result folders into one set of episodes, and say where they are not comparable."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cmcgs_torch.experiments.headers import full_configs
from cmcgs_torch.experiments.store import Record, Store
from cmcgs_torch.experiments.summary import label


class Merged(NamedTuple):
    records: list[Record]  # "budget" is the one that a planner is compared at
    headers: dict[str, Record]  # by folder
    warnings: list[str]


def merge(folders: Sequence[Path]) -> Merged:
    """A folder may also be one that holds result folders, at any depth."""
    headers, records = {}, []
    for folder in _result_folders(folders):
        store = Store(folder)
        header = headers[str(folder)] = store.read_header() or {}
        try:
            configs = full_configs(header)
            own = [_described(record, header, configs, folder) for record in store.read()]
            arms = {name: index for index, name in enumerate(configs)}
            records += sorted(own, key=lambda record: arms[record["arm"]])
        except (LookupError, TypeError, AttributeError):
            raise ValueError(f"{store.header_path} is damaged; restore it") from None
    if not records:
        raise ValueError(f"{', '.join(headers)} holds no finished episode yet")
    _tell_apart(records)
    unique: dict[tuple[Any, ...], Record] = {}
    for record in records:
        unique.setdefault((record["task"], label(record), record["budget"], record["seed"]), record)
    warnings = _mismatches(records)
    if repeats := len(records) - len(unique):
        warnings.append(f"{repeats} episodes repeat another's settings and seed, and count once.")
    # As the planners were asked for, and not as they happened to finish.
    place: dict[tuple[str, str], int] = {}
    for record in records:
        place.setdefault((record["task"], label(record)), len(place))
    tasks = list(dict.fromkeys(record["task"] for record in records))

    def order(r: Record) -> tuple[int, ...]:
        return tasks.index(r["task"]), r["budget"], place[r["task"], label(r)], r["seed"]

    return Merged(sorted(unique.values(), key=order), headers, warnings)


def _result_folders(folders: Sequence[Path]) -> list[Path]:
    found: dict[Path, Path] = {}
    for folder in folders:
        inside = sorted(path.parent for path in folder.rglob("settings.json"))
        if not inside:
            raise ValueError(f"{folder} is no folder of results; give the --out of a run")
        found |= {path.resolve(): path for path in inside}
    return list(found.values())


def _described(record: Record, header: Record, configs: dict[str, Record], folder: Path) -> Record:
    task, planner, settings = record["task"], record["planner"], header["settings"]
    name = f"{task}/{planner}"
    if "study" in header:
        name = "/".join(filter(None, [name, str(record["budget"]), record.get("variant")]))
    config = configs[name]
    matched = settings["match"] == "time" and planner != "cmcgs"
    digest = header.get("world_sha256", {}).get(task) or header["checkpoint_sha256"].get(task)
    limit = settings["max_decisions"]
    return record | {
        "variant": "equal time" if matched else record.get("variant", ""),
        "budget": (configs[f"{task}/cmcgs"] if matched else config)["budget"],
        "folder": str(folder),
        "kernels": record.get("kernels", "torch"),
        "arm": name,
        "config": config,
        "checkpoint": digest[:12] if digest else "true dynamics",
        "episode length": f"at most {limit} decisions" if limit else "whole",
    }


def _tell_apart(records: list[Record]) -> None:
    """Runs of one name are pooled only if they are the same experiment. Others get their folder."""
    worlds, configs = defaultdict(set), defaultdict(set)
    for record in records:
        key = (record["task"], label(record))
        worlds[key].add((record["checkpoint"], record["episode length"], record.get("precision")))
        configs[(*key, record["budget"])].add(json.dumps(record["config"]))
    # Only the fields that all of them have: a later release may know more than this one.
    mixed = {key for key, texts in configs.items() if _conflict([json.loads(x) for x in texts])}
    for record in records:
        key = (record["task"], label(record))
        if len(worlds[key]) > 1 or (*key, record["budget"]) in mixed:
            record["variant"] = ", ".join(filter(None, [record["variant"], record["folder"]]))


def _conflict(configs: list[Record]) -> bool:
    first = configs[0]
    return any(
        other.get(name, value) != value for other in configs for name, value in first.items()
    )


def _mismatches(records: list[Record]) -> list[str]:
    seen = defaultdict(set)
    for record in records:
        for what in ("checkpoint", "hardware", "kernels", "episode length"):
            seen[record["task"], what].add(str(record.get(what)))
    return [
        f"On {task}, the runs differ in {what}: {'; '.join(sorted(values))}."
        for (task, what), values in seen.items()
        if len(values) > 1
    ]

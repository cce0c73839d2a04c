"""Read result folders into one set of episodes, and say where they are not comparable."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from unicodedata import category

from cmcgs_torch.experiments.grid.planners import PLANNERS, leader
from cmcgs_torch.experiments.grid.users import PROBED
from cmcgs_torch.experiments.results.headers import full_configs, stored_models
from cmcgs_torch.experiments.results.store import Record, Store, key_of
from cmcgs_torch.experiments.results.summary import EQUAL_STEPS, EQUAL_TIME, group_of, label
from cmcgs_torch.outputs import without_folders


class Merged(NamedTuple):
    records: list[Record]  # as `described` gives them
    headers: dict[str, Record]  # by folder
    warnings: list[str]


def merge(folders: Sequence[Path]) -> Merged:
    """A folder may also be one that holds result folders, at any depth."""
    headers, records = {}, []
    for folder in _result_folders(folders):
        store = Store(folder)
        header = headers[str(folder)] = store.read_header() or {}
        place = {name: index for index, name in enumerate(header["configs"])}
        records += sorted(described(store.read(header), header), key=lambda r: place[r["arm"]])
    if not records:
        raise ValueError(f"{', '.join(headers)} holds no finished episode yet")
    _tell_apart(records)
    unique = _grouped(records, lambda r: (group_of(r), label(r), r["seed"]))
    warnings = _mismatches(records)
    if repeats := len(records) - len(unique):
        warnings.append(f"{repeats} episodes repeat another's settings and seed, and count once.")
    tasks = list(dict.fromkeys(record["task"] for record in records))
    planners = {name: index for index, name in enumerate(PLANNERS)}

    def order(r: Record) -> tuple[Any, ...]:
        group = (tasks.index(r["task"]), r["model"], r["length"] or 0, r["budget"], r["match"])
        return *group, planners.get(r["planner"], len(planners)), bool(r["own variant"])

    return Merged(sorted((same[0] for same in unique), key=order), headers, warnings)


def described(records: Iterable[Record], header: Record) -> list[Record]:
    """With what the header says of each. Its "budget" is then the one that it is compared at."""
    settings, configs, models = header["settings"], full_configs(header), stored_models(header)
    timed, repeat = settings["match"] == "time", settings.get("action_repeat")
    first = leader(settings.get("planners") or PLANNERS)
    weights = PurePath(str(settings.get("checkpoint") or "shipped").replace("\\", "/")).stem
    options = [
        f"{key}={x}" for key, x in sorted(without_folders(settings.get("env_kwargs", {})).items())
    ]
    options += [digest[:6] for digest in header.get("env_files_sha256", ())]

    def describe(record: Record) -> Record:
        config, model = configs[key := key_of(header, record)], models.get(record["task"])
        family, digest = (weights, model.world) if model else ("true dynamics", "")
        if digest.startswith(PROBED):
            family, digest = "own model", digest.removeprefix(PROBED)
        code = header.get("code", {}).get(record["task"], "")
        limit = config.get("time_limit")
        match = f"{1000 * limit:g} ms a decision" if limit else EQUAL_TIME if timed else EQUAL_STEPS
        leads = timed and record["planner"] == first and "matched_to" not in record
        return record | {
            "arm": key,
            "task": _legible(record["task"]),
            "planner": _legible(record["planner"]),
            "own variant": _legible(record.get("variant", "")),
            "matched": timed and not leads,
            "leads": leads,
            "match": match + f" to {first}" * (timed and first != leader(PLANNERS)),
            "budget": config["budget"],
            "world": (
                code + digest if family == "own model" else digest,
                repeat,
                _legible(" ".join(options)),
            ),
            "family": _legible(family),
            "length": settings.get("max_decisions"),
            "kernels": record.get("kernels", "torch"),
            "library": header.get("code", {}).get("cmcgs-torch", "an earlier release")[:18],
            "config": config | {"precision": record.get("precision")},
            "chose precision": settings.get("precision", "auto") != "auto",
        }

    found = [describe(record) for record in records]
    _name(found)
    return found


def _legible(label: str) -> str:
    """With escapes for control characters, which no figure or terminal shows as text."""
    return "".join(x if x.isprintable() or category(x) == "Zs" else ascii(x)[1:-1] for x in label)


def _name(records: list[Record]) -> None:
    """One model has one name, whatever the folders called its file."""
    for same in _grouped(records, lambda r: (r["task"], r["world"])):
        (digest, repeat, options), family = same[0]["world"], min(r["family"] for r in same)
        changes = [repeat and f"at repeat {repeat}", options and f"with {options}"]
        model = " ".join(filter(None, [family, digest[:6], *changes]))
        for record in same:
            variant = [record["own variant"], EQUAL_TIME * record["matched"]]
            record |= {
                "family": family,
                "model": model,
                "variant": ", ".join(filter(None, variant)),
            }


def _tell_apart(records: list[Record]) -> None:
    """Runs of one name are pooled only if they are one experiment. Others say how they differ."""

    def add(record: Record, words: str) -> None:
        record["own variant"] = " ".join(filter(None, [record["own variant"], _legible(words)]))

    _name(records)
    for same in _grouped(
        records, lambda r: (r["task"], r["model"], r["planner"], r["own variant"])
    ):
        if len({record.get("precision") for record in same}) > 1:
            for record in (record for record in same if record["chose precision"]):
                add(record, str(record.get("precision")))
    for same in _grouped(records, lambda r: (group_of(r), r["planner"], r["own variant"])):
        configs = [record["config"] for record in same]
        # Only the fields that all of them have: a later release may know more than this one.
        shared = [name for name in configs[0] if all(name in config for config in configs)]
        differing = [name for name in shared if any(x[name] != configs[0][name] for x in configs)]
        for record, config in zip(same, configs, strict=True):
            add(record, " ".join(f"{name}={str(config[name])[:12].lower()}" for name in differing))
    _name(records)


def _grouped(records: list[Record], key: Callable[[Record], Any]) -> list[list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[key(record)].append(record)
    return list(groups.values())


def _result_folders(folders: Sequence[Path]) -> list[Path]:
    found: dict[Path, Path] = {}
    for folder in folders:
        if folder.name in ("settings.json", "episodes.jsonl") and folder.is_file():
            folder = folder.parent
        # Editors keep a settings.json too, in hidden folders.
        inside = [path.parent for path in sorted(folder.rglob("settings.json"))]
        inside = [x for x in inside if not any(p[0] == "." for p in x.relative_to(folder).parts)]
        if not inside:
            raise ValueError(f"{folder} is no folder of results; give the --out of a run")
        found |= {path.resolve(): path for path in inside}
    return list(found.values())


def _mismatches(records: list[Record]) -> list[str]:
    kinds = {
        "checkpoint": "model",
        "hardware": "hardware",
        "kernels": "kernels",
        "library code": "library",
    }
    seen = defaultdict(set)
    for record in records:
        for what, key in kinds.items():
            seen[record["task"], what].add(str(record.get(key)))
        seen[record["task"], "episode length"].add(str(record["length"] or "whole"))
    return [
        f"On {task}, the runs differ in {what}: {'; '.join(sorted(values))}."
        for (task, what), values in seen.items()
        if len(values) > 1
    ]

"""A result folder: `settings.json`, and one line per finished episode in `episodes.jsonl`."""

import json
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from cmcgs_torch.core.config import NOT_NEGATIVE, SWITCH, TEXT, Rule, at_least, one_of
from cmcgs_torch.experiments.grid import spelling
from planet.atomic import make_folder, write_json, write_text

FORMAT_VERSION = 1

Record = dict[str, Any]

_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_REQUIRED = {
    "task": TEXT,
    "planner": TEXT,
    "seed": at_least(0),
    "return": Rule(float, math.isfinite, "a finite number"),
    "decisions": at_least(1),
    "model_steps_per_decision": NOT_NEGATIVE,
    "seconds_per_decision": NOT_NEGATIVE,
}
_OPTIONAL = dict.fromkeys(("budget", "batch", "matched_to"), at_least(1))
_OPTIONAL |= dict.fromkeys(("variant", "precision", "hardware", "kernels", "heads"), TEXT)
_OPTIONAL |= dict.fromkeys(("violations", "missed_deadlines"), at_least(0))
_OPTIONAL |= {"success": SWITCH, "reward_error": NOT_NEGATIVE}


def arm_key(header: Record, task: str, planner: str, budget: int | None, variant: str) -> str:
    """An arm's name in a header. Only a study tells arms apart by their budgets and variants."""
    more = [str(budget), variant] if "study" in header else []
    return _normal("/".join(filter(None, [task, planner, *more])))


def key_of(header: Record, record: Record) -> str:
    budget, variant = record.get("matched_to", record.get("budget")), record.get("variant", "")
    return arm_key(header, record["task"], record["planner"], budget, variant)


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.header_path = folder / "settings.json"
        self.episodes_path = folder / "episodes.jsonl"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases this lock when its process dies, however that happens."""
        make_folder(self.folder)
        try:
            lock = filelock.FileLock(self.folder / ".lock").acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"another command is writing to {self.folder}; wait for it, or choose another --out"
            ) from None
        with lock:
            yield

    def read_header(self) -> Record | None:
        """None in a new folder."""
        if not self.header_path.exists():
            if self.episodes_path.exists():
                raise ValueError(
                    f"{self.folder} has episodes but no settings.json; choose another --out"
                )
            return None
        try:
            header = _loads(spelling.decode(self.header_path.read_bytes()))
            version = _typed(at_least(1), "format_version", header.get("format_version"))
            if version == FORMAT_VERSION:
                return _checked_header(header) | {"format_version": version}
        except ValueError as error:
            raise ValueError(
                f"{self.header_path} is damaged or not from cmcgs: {error}. Restore it"
            ) from None
        raise ValueError(
            f"{self.header_path} has format version {version}, and this release reads "
            f"{FORMAT_VERSION}; upgrade cmcgs-torch"
        )

    def write_header(self, header: Record) -> None:
        write_json(self.header_path, {"format_version": FORMAT_VERSION, **header})

    def read(self, header: Record) -> list[Record]:
        """The finished episodes."""
        records = []
        for number, line in enumerate(self._lines(), 1):
            try:
                records += [_episode(line, header)] if line.strip() else []
            except ValueError as error:
                raise ValueError(
                    f"line {number} of {self.episodes_path} is no episode of this folder: {error}. "
                    "Fix that line, or delete it and it is played again"
                ) from None
        return records

    def fix_torn_line(self) -> None:
        """So that more lines can follow: after a torn one, or in another encoding."""
        whole = "".join(line + "\n" for line in self._lines())
        if self.episodes_path.exists() and self.episodes_path.read_bytes() != whole.encode():
            write_text(self.episodes_path, whole)

    def append(self, records: list[Record]) -> None:
        self._append(b"".join(json.dumps(record).encode() + b"\n" for record in records))

    def _append(self, data: bytes) -> None:
        with self.episodes_path.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def _lines(self) -> list[str]:
        """Without a last one that a kill or a full disk has torn."""
        try:
            content = self.episodes_path.read_bytes() if self.episodes_path.exists() else b""
            *lines, last = spelling.decode(content).split("\n")
        except ValueError as error:
            raise ValueError(f"{self.episodes_path}: {error}") from None
        torn = not last.strip("\0") or (last.startswith("{") and "}" not in last.rstrip()[-1:])
        return lines if torn else [*lines, last]


def _normal(value: Any) -> Any:
    """Text that looks the same is the same."""
    return (
        unicodedata.normalize("NFC", value).replace("\xa0", " ")
        if isinstance(value, str)
        else value
    )


def _loads(text: str) -> Record:
    def unique(pairs: list[tuple[str, Any]]) -> Record:
        if len(found := {_normal(key): _normal(value) for key, value in pairs}) < len(pairs):
            keys = [key for key, _ in pairs]
            raise ValueError(f"it has {max(keys, key=keys.count)} twice")
        return found

    try:
        found = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, " * ("\n" in text) + f"column {error.colno}"
        raise ValueError(f"it is not JSON ({error.msg}: {place})") from None
    if not isinstance(found, dict):
        raise ValueError("expected a JSON object")
    return found


def _typed(rule: Rule, name: str, value: Any) -> Any:
    """Other programs write whole numbers and truth values as floats, or numbers in quotes."""
    if isinstance(value, str) and rule.kind in (int, float) and _NUMBER.fullmatch(value):
        value = float(value)
    if isinstance(value, float) and rule.kind in (int, bool) and value.is_integer():
        value = rule.kind(value)
    return rule.check(name, value)


def _episode(line: str, header: Record) -> Record:
    record = {key: value for key, value in _loads(line).items() if value not in (None, "")}
    for name, rule in (_REQUIRED | {k: r for k, r in _OPTIONAL.items() if k in record}).items():
        record[name] = _typed(rule, name, record.get(name))
    if (key := key_of(header, record)) not in header["configs"]:
        raise ValueError(f"settings.json lists no {key!r} under configs; rename it in both files")
    return record


def _checked_header(header: Record) -> Record:
    """What reports rely on."""

    def table(within: Record, name: str, required: bool = True) -> Record:
        if not isinstance(found := within.get(name, None if required else {}), dict):
            raise ValueError(f"{name} is {found!r}; expected an object")
        return found

    settings = table(header, "settings")
    one_of("steps", "time").check("match", settings.get("match"))
    for name in ("max_decisions", "action_repeat"):
        if settings.get(name) is not None:
            settings[name] = _typed(at_least(1), name, settings[name])
    for key in table(header, "configs"):
        config = table(header["configs"], key)
        if odd := [name for name, value in config.items() if value != value]:
            raise ValueError(f"{odd[0]} of {key} is nan")
        config["budget"] = _typed(at_least(1), f"the budget of {key}", config.get("budget"))
    for hashes in (table(header, "checkpoint_sha256"), table(header, "world_sha256", False)):
        for task, digest in hashes.items():
            TEXT.check(f"the hash for {task}", digest)
    for group in table(header, "matched_budgets", False):
        for name, budget in table(header["matched_budgets"], group).items():
            header["matched_budgets"][group][name] = _typed(at_least(1), name, budget)
    return header

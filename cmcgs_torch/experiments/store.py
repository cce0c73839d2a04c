"""A result folder: `settings.json`, and one line per finished episode in `episodes.jsonl`."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from planet.atomic import replacing

FORMAT_VERSION = 1

Record = dict[str, Any]

_REQUIRED: dict[str, Any] = {
    "task": str,
    "planner": str,
    "seed": int,
    "return": (int, float),
    "decisions": int,
    "model_steps_per_decision": (int, float),
    "seconds_per_decision": (int, float),
}


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.header_path = folder / "settings.json"
        self.episodes_path = folder / "episodes.jsonl"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases this lock when its process dies, however that happens."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / ".lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"another command is writing to {self.folder}; wait for it, or choose another --out"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def read_header(self) -> Record | None:
        """None in a new folder."""
        if not self.header_path.exists():
            if self.episodes_path.exists():
                raise ValueError(
                    f"{self.folder} has episodes but no settings.json; choose another --out"
                )
            return None
        try:
            header = json.loads(self.header_path.read_bytes())
            version = header["format_version"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self.header_path} is damaged or not from cmcgs; restore it, "
                "or choose another --out"
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self.header_path} has format version {version}, and this release reads "
                f"{FORMAT_VERSION}; upgrade cmcgs-torch"
            )
        return header

    def write_header(self, header: Record) -> None:
        with replacing(self.header_path) as file:
            text = json.dumps({"format_version": FORMAT_VERSION, **header}, indent=2)
            file.write(text.encode() + b"\n")

    def read(self) -> list[Record]:
        """The finished episodes, without a last line that a kill or a full disk has torn."""
        if not self.episodes_path.exists():
            return []
        lines = self.episodes_path.read_bytes().split(b"\n")
        records = [_parse(line) for line in lines]
        for number, (line, record) in enumerate(zip(lines[:-1], records, strict=False), 1):
            if line.strip() and not record:
                raise ValueError(
                    f"line {number} of {self.episodes_path} is no episode; "
                    "delete that line, and it is played again"
                )
        return [record for record in records if record]

    def recover(self) -> list[Record]:
        """As `read`, and mends the last line, so that more can follow it."""
        records = self.read()
        content = self.episodes_path.read_bytes() if self.episodes_path.exists() else b""
        if _parse(tail := content.rpartition(b"\n")[2]):  # only its line end is missing
            self._append(b"\n")
        elif tail:
            os.truncate(self.episodes_path, len(content) - len(tail))
        return records

    def append(self, records: list[Record]) -> None:
        self._append(b"".join(json.dumps(record).encode() + b"\n" for record in records))

    def _append(self, data: bytes) -> None:
        with self.episodes_path.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line)
        whole = all(isinstance(record[key], kind) for key, kind in _REQUIRED.items())
    except (ValueError, KeyError, TypeError):
        return None
    return record if whole else None

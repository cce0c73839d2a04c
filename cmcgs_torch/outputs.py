"""Write a command's files without ever replacing one of the user's.

For each file, a hidden folder beside it notes the hash of what was written. So a file of another
origin is safe, and so is one of ours that has been edited since.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from planet.atomic import replacing, write_text

_NOTES = ".cmcgs"


def in_the_way(paths: Iterable[Path]) -> Path | None:
    """Find a file that exists, and is not as this program wrote it."""
    return next((path for path in paths if path.exists() and not _is_ours(path)), None)


def require_free(paths: Iterable[Path]) -> None:
    """Refuse to go on if any of these files is in the way."""
    if path := in_the_way(paths):
        raise ValueError(
            f"{path} is in the way: it is not a file that this release wrote, or it has been "
            "edited. Move it, or choose another --out"
        )


def write_all(contents: dict[Path, bytes]) -> None:
    """Write all the files, or none if one is in the way."""
    require_free(x for x, new in contents.items() if not x.is_file() or x.read_bytes() != new)
    for path, content in contents.items():
        known = [_hash(content), *([_hash(path.read_bytes())] if path.exists() else [])]
        write_text(_note(path), "\n".join(known))  # first, and with both, so a kill loses nothing
        with replacing(path) as file:
            file.write(content)


def without_folders(value: Any) -> Any:
    """Cut each absolute path in a nest of plain values down to its last part, for sharing."""
    if isinstance(value, dict):
        return {key: without_folders(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [without_folders(x) for x in value]
    if not isinstance(value, str):
        return value
    paths = (PurePosixPath(value), PureWindowsPath(value))
    return next((x.name for x in paths if x.is_absolute()), value)


def _is_ours(path: Path) -> bool:
    note = _note(path)
    return (
        path.is_file() and note.is_file() and _hash(path.read_bytes()) in note.read_text().split()
    )


def _note(path: Path) -> Path:
    return path.parent / _NOTES / path.name


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

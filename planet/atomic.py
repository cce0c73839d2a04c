"""Write a file whole or not at all."""

import errno
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


def make_folder(folder: Path) -> None:
    """One that can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (FileExistsError, NotADirectoryError):
        file = next(x for x in (folder, *folder.parents) if os.path.lexists(x))
        raise ValueError(f"{file} is a file, not a folder; choose another place") from None
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        cause = "it is read-only" if error.errno in _READ_ONLY else error.strerror
        raise ValueError(f"cannot write to {folder}: {cause}; choose another place") from None


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on disk."""
    make_folder(path.parent)
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file")
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")

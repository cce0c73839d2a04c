"""Read what `torch.save` wrote, without running any code that the file names."""

import pickletools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from planet.spec import CheckpointError

# What training programs save beside the weights. None of it is built: each becomes `_Skipped`.
_BESIDE = (
    *(
        f"numpy.{core}.multiarray.{x}"
        for core in ("core", "_core")
        for x in ("scalar", "_reconstruct")
    ),
    *("numpy.dtype", "numpy.ndarray", "argparse.Namespace", "types.SimpleNamespace"),
    *(f"pathlib.{home}{x}Path" for home in ("", "_local.") for x in ("Posix", "Windows")),
    *("datetime.datetime", "datetime.timedelta"),
)
_LEGACY_PICKLES = 5  # before the data, in torch's format up to 1.5
_WAY_OUT = "in the program that wrote it, torch.save only the state dicts"


class _Skipped:
    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def unpickle(path: Path) -> Any:
    refuse_pointer(path)
    if danger := unsafe_torch():
        raise CheckpointError(
            f"{danger}; upgrade torch, or use a newer one's `cmcgs convert` to make .safetensors"
        )
    stand_ins: list[Any] = [(_Skipped, name) for name in _BESIDE]
    try:
        with warnings.catch_warnings(), torch.serialization.safe_globals(stand_ins):
            warnings.simplefilter("ignore")  # about old pickle protocols
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise nearly anything
        if called := re.search(r"GLOBAL (\S+)", str(error)):
            cause = f"refused, because this pickle would run code ({called[1]}); {_WAY_OUT}"
        elif _is_whole(path):
            cause = f"the file is whole, but holds more than can be read safely; {_WAY_OUT}"
            cause += ", with the default pickle protocol"
        else:
            cause = "truncated, damaged or no PyTorch file; fetch it again"
        raise CheckpointError(cause) from None


def unsafe_torch() -> str | None:
    """Say why this torch must read no pickle, if it must not."""
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) >= (2, 10):
        return None
    return f"torch {torch.__version__} cannot read a pickle safely (CVE-2026-24747), as 2.10 can"


def refuse_pointer(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(23) == b"version https://git-lfs":
            raise CheckpointError("a Git LFS pointer, not the weights; run `git lfs pull`")


def _is_whole(path: Path) -> bool:
    """Whether it is an intact archive, or pickles that can be listed to their ends."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is None
        with path.open("rb") as file:
            opcodes = [opcode.name for opcode, *_ in pickletools.genops(file)]
            if opcodes[0] == "PROTO" and not file.peek():
                return True
            if opcodes[1:] != ["FRAME", "LONG1", "STOP"]:  # torch reads the older protocols
                return False
            return all(list(pickletools.genops(file)) for _ in range(_LEGACY_PICKLES - 1))
    except Exception:
        return False

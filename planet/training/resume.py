"""Read what a killed training run saved, or say why it cannot go on."""

import pickle
from pathlib import Path
from typing import Any

import torch

from planet.pickles import unsafe_torch

_WAY_OUT = "delete it to start again, or choose another --out"


def read(run: Path, name: str = "", device: str | None = None) -> Any:
    """`run` is the saved file, or the folder that holds `name`."""
    if danger := unsafe_torch():
        raise ValueError(f"{danger}; upgrade torch to resume from {run}, or {_WAY_OUT}")
    try:
        return torch.load(run / name, device, weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
        raise ValueError(f"{run} cannot be read on this machine; {_WAY_OUT}") from None


def check(run: Path, found: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name, value in wanted.items():
        if found.get(name) != value:
            raise ValueError(
                f"{run} is a run with {name} {found.get(name)}, not {value}; {_WAY_OUT}"
            )

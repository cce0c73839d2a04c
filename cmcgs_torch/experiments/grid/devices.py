"""Where a run is played."""

import warnings

import torch

from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.machine import cores
from planet.world import check_device

_MAX_DEFAULT_WORKERS = 8


def choose_device(name: str) -> str:
    if name != "auto":
        return str(check_device(name))
    try:
        return str(check_device("cuda")) if torch.cuda.is_available() else "cpu"
    except ValueError as error:
        warnings.warn(f"planning on the CPU: {error}", stacklevel=1)
        return "cpu"


def worker_devices(machine: Machine, workers: int | None) -> list[str]:
    """By default one worker a core, or one a GPU."""
    if machine.device == "cpu":
        return ["cpu"] * (workers or max(1, min(_MAX_DEFAULT_WORKERS, cores() // machine.threads)))
    gpus = torch.cuda.device_count() if machine.device == "cuda" else 1
    names = [f"cuda:{index}" for index in range(gpus)] if gpus > 1 else [machine.device]
    return [names[index % len(names)] for index in range(workers or len(names))]

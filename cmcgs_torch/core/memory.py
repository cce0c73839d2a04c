"""Refuse a request that cannot fit, before anything is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_SMALL = 1e8  # bytes, for which asking the system would cost more than it can save


@cache
def limit(device: torch.device) -> float:
    """Return the bytes that the device has in all, or a container's share of them."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return float("inf")
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits())


def _control_group_limits() -> list[float]:
    """Read the limits of this process's cgroup and of those above it, as Slurm nests them."""
    try:
        lines = (_PROCESS / "cgroup").read_text().splitlines()
    except OSError:
        lines = []
    limits = [math.inf]
    for _, kinds, place in (line.split(":", 2) for line in [*lines, "0::/"]):
        top, name = (_GROUPS / kinds, "memory.limit_in_bytes") if kinds else (_GROUPS, "memory.max")
        for group in (own := Path(place.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # no such limit, or "max"
                limits.append(int((top / group / name).read_text()))
    return limits


def _address_space_left() -> float:
    """Give what `ulimit -v` still allows."""
    import psutil  # only now: most requests are too small to ask

    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    most = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if most == psutil.RLIM_INFINITY else most - process.memory_info().vms


def require(estimate: float, device: torch.device, way_out: str) -> None:
    """Raise if `estimate` bytes exceed the device's memory, and name the `way_out`."""
    most = limit(device)
    if estimate > _SMALL and device.type == "cpu":
        most = min(most, _address_space_left())
    if estimate > most:
        raise ValueError(
            f"this request needs about {estimate / 1e9:,.1f} GB of memory, and the limit is the "
            f"{most / 1e9:,.1f} GB that {device} has; {way_out}"
        )

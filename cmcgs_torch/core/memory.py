"""Refuse a request that cannot fit, before anything is allocated."""

import os
from functools import cache
from pathlib import Path

import torch


@cache
def limit(device: torch.device) -> float:
    """Return the bytes that the device has in all, or a container's share of them."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return float("inf")
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or "max"
        return total


def require(estimate: float, device: torch.device, way_out: str) -> None:
    """Raise if `estimate` bytes exceed the device's memory, and name the `way_out`."""
    if estimate > limit(device):
        raise ValueError(
            f"this request needs about {estimate / 1e9:,.1f} GB of memory, and the limit is the "
            f"{limit(device) / 1e9:,.1f} GB that {device} has; {way_out}"
        )

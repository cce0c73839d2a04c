"""What a result was measured on, and how a process is set up to measure."""

import contextlib
import ctypes
import os
import platform
import re
import sys
import time
from importlib import import_module, metadata
from pathlib import Path

import psutil
import torch

import cmcgs_jit
import cmcgs_torch
from cmcgs_jit import gpu

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def cores() -> int:
    allowed = getattr(psutil.Process(), "cpu_affinity", None)
    return len(allowed()) if allowed else os.cpu_count() or 1


def set_up_process(threads: int, device: str = "cpu") -> None:
    """For the command's own processes. The library leaves such global settings alone."""
    torch.set_num_threads(threads)
    if torch.device(device).index is not None and device.startswith("cuda"):
        torch.cuda.set_device(device)  # the one that timings wait for
    os.environ.setdefault("LP_NUM_THREADS", "0")  # Mesa's would disturb other workers' timings
    if sys.platform == "linux":
        # glibc hands freed tensors back to the kernel, and every new one then faults its pages in.
        with contextlib.suppress(AttributeError):  # another libc
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 512 << 20)
            mallopt(_M_TOP_PAD, 32 << 20)


def now() -> float:
    """The clock, read once a GPU's queue is empty."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def hardware(device: str) -> str:
    """As in `AMD EPYC (family 23, AVX2)`. A virtual machine's CPU name often says too little."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text() if path.exists() else ""
    info = dict(re.findall(r"^(model name|cpu family)\s*: (.*)$", lines, re.MULTILINE))
    family = f"family {info['cpu family']}, " if "cpu family" in info else ""
    name = info.get("model name") or platform.processor() or platform.machine()
    cpu = f"{name} ({family}{torch.backends.cpu.get_cpu_capability()})"
    on_gpu = device != "cpu" and torch.cuda.is_available()  # a cluster's login node has none
    return f"{torch.cuda.get_device_name(device)} with {cpu}" if on_gpu else cpu


def kernels(device: str) -> str:
    """The code that runs the hot path, as in `Numba kernels, AVX2`."""
    if gpu.serves(place := torch.device(device)):
        on_cpu = ", on the CPU" * (device == "cpu")
        names = gpu.backends(place) if place.type == "cpu" or torch.cuda.is_available() else ["GPU"]
        return f"{' and '.join(names)} kernels{on_cpu}" if names else "torch"
    if device != "cpu":
        return "torch"
    if not cmcgs_jit.available():
        return "torch"
    from cmcgs_jit import target

    return f"Numba kernels, {target.describe()}"


def load_kernels(device: str) -> None:
    """Compile them if need be, so that workers find them in the cache."""
    if device == "cpu" and cmcgs_jit.available():
        import_module("cmcgs_torch.search.kernels.cpu.phases")


def versions() -> dict[str, str]:
    found = {"cmcgs-torch": cmcgs_torch.__version__, "python": platform.python_version()}
    found["torch"] = str(torch.__version__)  # with its build, as in 2.14.1+cu130
    for name in (
        "numpy",
        "numba",
        "triton",
        "gymnasium",
        "dm_control",
        "mujoco",
        "cmaes",
        "optuna",
    ):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found

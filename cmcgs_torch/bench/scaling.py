"""Time and peak memory as a decision grows, and the time to the first.

Each case has a process, and so a peak, of its own.
"""

import multiprocessing
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from statistics import median
from typing import Any

import torch
from tqdm import tqdm

from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, seconds
from cmcgs_torch.machine import now, set_up_process
from cmcgs_torch.search.budget import search_width
from cmcgs_torch.search.config import CMCGSConfig

_SECONDS = 30
_COMPILERS = ("NUMBA", "TRITON", "TORCHINDUCTOR", "CMCGS")


def cases(budget: int) -> dict[str, dict[str, int]]:
    config = CMCGSConfig(budget=budget)
    return {
        "default": {},
        "8 roots": {"roots": 8},
        "10 roots": {"roots": 10},
        "64 roots": {"roots": 64},
        "10 × budget": {"budget": 10 * budget},
        "10 × trajectories": {"num_trajectories": 10 * search_width(config)},
        "10 × buffer size": {"buffer_size": 10 * config.buffer_size},
    }


def measure(setup: Setup) -> Iterator[Row]:
    todo = tqdm(cases(setup.budget).items(), unit="case", leave=False, disable=None)
    return (_apart(name, _measure, setup, **case) for name, case in todo)


def start(setup: Setup) -> Iterator[Row]:
    """The first decision with empty caches, with what that left in them, and for many roots."""
    todo = {"default, nothing cached": 1, "default": 1, "64 roots": 64}
    with tempfile.TemporaryDirectory() as caches:
        yield from (_apart(name, _start, setup, caches, roots) for name, roots in todo.items())


def _apart(name: str, function: Callable[..., Row], *arguments: Any, **options: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            row, said = pool.submit(_listening, function, *arguments, **options).result()
        except BrokenProcessPool:
            raise ChildProcessError(f"{name} died, perhaps for lack of memory") from None
    for message in said:
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return {"name": name, **row}


def _listening(function: Callable[..., Row], *arguments: Any, **options: Any) -> Any:
    """The row, and what was said about fallbacks."""
    with warnings.catch_warnings(record=True) as said:
        row = function(*arguments, **options)
    return row, [str(x.message) for x in said if x.category is RuntimeWarning]


def _measure(setup: Setup, roots: int = 1, **overrides: Any) -> Row:
    """The case in turns with a default decision, for as many rounds as its time allows."""
    set_up_process(setup.threads, setup.device)
    default, case = Arena(setup).cmcgs(), Arena(setup, roots=roots).cmcgs(**overrides)
    for decide in (default, case) * 2:  # which check their kernels, and capture their graphs
        decide()
    usual, own = [seconds(default)], list[float]()
    while len(own) < setup.rounds and sum(own) < _SECONDS:
        own.append(seconds(case))
        usual.append(seconds(default))
    row = {"seconds": median(own), "over": "default", "ratio": median(own) / median(usual)}
    return row | {"peak_bytes": _peak_bytes(setup.device)}


def _start(setup: Setup, caches: str, roots: int) -> Row:
    """From reading the weights to the first action. The peak includes the first use's checks."""
    os.environ.update({f"{x}_CACHE_DIR": f"{caches}/{x}" for x in _COMPILERS})
    set_up_process(setup.threads, setup.device)
    began = now()
    decide = Arena(setup, roots=roots).cmcgs()
    decide()
    first = now() - began
    decide()  # which checks the kernels once more
    later = [seconds(decide)]
    while len(later) < setup.rounds and sum(later) < _SECONDS:
        later.append(seconds(decide))
    return {
        "seconds": median(later),
        "first_seconds": first,
        "peak_bytes": _peak_bytes(setup.device),
    }


def _peak_bytes(device: str) -> int | None:
    """The tensors on a GPU, or the whole process on Linux."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device)
    path = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", path.read_text()) if path.exists() else None
    return 1024 * int(found[1]) if found else None

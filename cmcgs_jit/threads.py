"""Share a kernel's independent items among the threads that torch is allowed."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_WORTH_A_THREAD = 4_000_000  # multiplications: some 0.1 ms, about what it takes to wake one


def in_threads(work: Callable[..., object], items: int, cost: float, *arguments: object) -> None:
    """Call `work(first, last, *arguments)` on ranges that cover the items, each of that cost."""
    parts = min(torch.get_num_threads(), items, int(items * cost // _WORTH_A_THREAD))
    if parts < 2:
        work(0, items, *arguments)
        return
    edges = [items * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(work, *edges[part : part + 2], *arguments) for part in range(1, parts)]
    try:
        work(*edges[:2], *arguments)
    finally:
        wait(others)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "cmcgs")

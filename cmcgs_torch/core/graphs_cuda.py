"""Record a function's kernels as a CUDA graph. All of the package's calls to that API are here."""

import gc
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch


def serves(device: torch.device) -> bool:
    return device.type == "cuda"


class Recorder:
    """Its graphs share their memory. So copy a replay's outputs before the next replay of any."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._pool = device, torch.cuda.graph_pool_handle()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """On the stream of the captures, where libraries must have set themselves up before one."""
        with torch.cuda.device(self._device):
            current, side = torch.cuda.current_stream(), _stream(self._device)
            side.wait_stream(current)
            try:
                with torch.cuda.stream(side):  # restores the stream, as a failed capture does not
                    yield
            finally:
                # Not only a wait: what was allocated aside is then safe to free on any stream.
                side.synchronize()

    def record(
        self, function: Callable[[], Any], generators: Iterable[torch.Generator]
    ) -> tuple[Callable[[], None], Any]:
        """A function that replays it, and the outputs that a replay fills. Nothing runs yet."""
        graph = torch.cuda.CUDAGraph()
        with self.aside(), _no_collection():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # newer torch finds them itself, and says so
                for generator in generators:
                    graph.register_generator_state(generator)
            # "thread_local" lets other threads, such as a data loader's, go on using the device.
            with torch.cuda.graph(graph, self._pool, _stream(self._device), "thread_local"):
                outputs = function()
        return graph.replay, outputs


@cache
def _stream(device: torch.device) -> Any:
    """One for all captures: a pool reuses memory only within a stream."""
    return torch.cuda.Stream(device)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Destroying some dead planner's graph during a capture would break that capture."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()

"""Record a function's kernels as a CUDA graph. All of the package's calls to that API are here."""

import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch

END_ALLOCATION = ("_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool")  # new and old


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
                with torch.cuda.stream(side):
                    yield
            finally:
                # Not only a wait: what was allocated aside is then safe to free on any stream.
                side.synchronize()

    def record(
        self, function: Callable[[], Any], generators: Sequence[torch.Generator]
    ) -> tuple[Callable[[], None], Any]:
        """A function that replays it, and the outputs that a replay fills. Nothing runs yet."""
        torch.cuda.synchronize(self._device)
        with self.aside(), _no_collection():
            graph = self._begin(generators)
            try:
                outputs = function()
                graph.capture_end()
            except BaseException:
                self._abandon(graph, generators)
                raise
        return graph.replay, outputs

    # In inference mode, a generator would make its tensors such that later captures could not.
    @torch.inference_mode(False)
    def _begin(self, generators: Sequence[torch.Generator]) -> Any:
        graph = torch.cuda.CUDAGraph()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # newer torch finds them itself, and says so
            for generator in generators:
                graph.register_generator_state(generator)
        # "thread_local" lets other threads, such as a data loader's, go on using the device.
        graph.capture_begin(self._pool, capture_error_mode="thread_local")
        return graph

    def _abandon(self, graph: Any, generators: Sequence[torch.Generator]) -> None:
        """Make the device usable again.

        A capture that CUDA has invalidated ends with an error, before it lets go of the allocator
        and the generators. Those then refuse to draw, until another capture has ended well.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a graph is empty
            with suppress(RuntimeError):
                graph.capture_end()
            with suppress(RuntimeError):  # it has let go
                _end_allocation(torch.cuda.current_device(), self._pool)
            self._pool = torch.cuda.graph_pool_handle()
            self._begin(generators).capture_end()
        self._pool = torch.cuda.graph_pool_handle()  # the other goes with the empty graph


def _end_allocation(device: int, pool: Any) -> None:
    next(getattr(torch._C, x) for x in END_ALLOCATION if hasattr(torch._C, x))(device, pool)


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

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
    """Tell whether a device has CUDA graphs."""
    return device.type == "cuda"


class Recorder:
    """Captures graphs that share a pool of memory, so copy a replay's outputs before the next.

    A pool dies with its last graph. After a failed capture or a dropped graph, take a new recorder.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._pool = device, torch.cuda.graph_pool_handle()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Run a block on the stream of the captures, where libraries must warm up before one."""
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
        """Capture a function without running it. Returns its replay, and the outputs that fills."""
        torch.cuda.synchronize(self._device)
        with self.aside(), _no_collection():
            graph = torch.cuda.CUDAGraph()
            _capture_nothing()  # so that this capture puts a workspace into its own pool
            try:
                _begin(graph, self._pool, generators)
                outputs = function()
                graph.capture_end()
            except BaseException:
                self._abandon(graph)
                raise
            finally:
                _capture_nothing(generators)  # so that no later one finds that workspace
        return graph.replay, outputs

    def _abandon(self, graph: Any) -> None:
        """End a failed capture. One that CUDA has invalidated keeps hold of the allocator."""
        with warnings.catch_warnings(), suppress(RuntimeError):
            warnings.simplefilter("ignore")  # that the graph is empty
            graph.capture_end()
        with suppress(RuntimeError):  # it has let go
            _end_allocation(torch.cuda.current_device(), self._pool)


# In inference mode, a generator would make its tensors such that later captures could not.
@torch.inference_mode(False)
def _begin(graph: Any, pool: Any, generators: Sequence[torch.Generator]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # newer torch finds them itself, and says so
        for generator in generators:
            graph.register_generator_state(generator)
    # "thread_local" lets other threads go on using the device. Up to torch 2.11, they still
    # cannot draw from its default generator until the capture has ended.
    graph.capture_begin(pool, capture_error_mode="thread_local")


def _capture_nothing(generators: Sequence[torch.Generator] = ()) -> None:
    """Capture an empty graph on the current stream and destroy it, for two effects.

    Generators refuse to draw after a failed capture, until another has ended well.

    From torch 2.12 on, destroying any graph frees the cuBLAS workspace of its capture stream. A
    workspace that was allocated during a capture goes back to that graph's pool, where it is
    safe. Clearing all workspaces would do as well, but would free those of the user's own graphs.
    """
    graph = torch.cuda.CUDAGraph()
    _begin(graph, torch.cuda.graph_pool_handle(), generators)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the graph is empty
        graph.capture_end()


def _end_allocation(device: int, pool: Any) -> None:
    next(getattr(torch._C, x) for x in END_ALLOCATION if hasattr(torch._C, x))(device, pool)


@cache
def _stream(device: torch.device) -> Any:
    """Make one stream for all captures, since a pool reuses memory only within a stream."""
    return torch.cuda.Stream(device)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector, since destroying a graph would break a capture under way."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()

"""`compile=True`: compile small regions once each, and replay the loops around them as CUDA graphs.

Whatever fails is said once, with its cause, and then runs as it is.
"""

import time
import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core import graphs_cuda
from cmcgs_torch.core.rehearsal import HostCopy, Rehearsal, Uncapturable
from cmcgs_torch.core.states import State, leaves, map_state, signature
from cmcgs_torch.core.triton_first import load_triton

Function = Callable[..., Any]

_MOST_GRAPHS = 128


class _Graph(NamedTuple):
    replay: Callable[[], None]
    inputs: State
    outputs: State

    def __call__(self, *arguments: Any) -> Any:
        map_state(Tensor.copy_, self.inputs, arguments)
        self.replay()
        return map_state(torch.clone, self.outputs)  # the next replay overwrites them


class Accelerator:
    """It goes by a function's name and its arguments' shapes, so all else must stay as it is.

    It keeps no reference to a replayed function, and so none to its planner.
    """

    def __init__(self) -> None:
        self.seconds = 0.0  # spent on compiling and capturing
        self._regions: dict[Any, Function] = {}
        self._graphs: dict[Any, _Graph] = {}
        self._refused: set[str] = set()
        self._recorders: dict[torch.device, graphs_cuda.Recorder] = {}
        self._said: set[str] = set()
        self._inside = self._rehearsing = False

    def region(self, name: str, function: Function, *arguments: Any) -> Any:
        """Call a pure function of tensors, compiled."""
        if self._rehearsing or name in self._refused:
            return function(*arguments)
        key = (name, signature(arguments), _modes())
        try:
            if key in self._regions:
                return self._regions[key](*arguments)
            with self._timed():
                self._regions[key] = compile_region(function)
                return self._regions[key](*arguments)
        except Exception as error:  # anything from a missing compiler to a model that reads back
            self._regions.pop(key, None)
            result = function(*arguments)  # a fault of the model's own is raised here
            self._refuse(name, f"could not compile the {name}, so it runs uncompiled", error)
            return result

    def replay(self, name: str, function: Function, *arguments: Any, hopeful: bool = False) -> Any:
        """Call a function as one CUDA graph. `hopeful` where it may well have to read values."""
        device = leaves(arguments)[0].device
        if self._inside or name in self._refused or not graphs_cuda.serves(device):
            return function(*arguments)
        key = (name, signature(arguments), _modes())
        if key not in self._graphs and len(self._graphs) < _MOST_GRAPHS:
            try:
                with self._timed():
                    self._graphs[key] = self._capture(function, arguments, device)
            except (Uncapturable, Exception) as error:
                if hopeful and isinstance(error, Uncapturable):
                    self._refused.add(name)
                    return function(*arguments)
                self._inside = True
                try:
                    result = function(*arguments)
                finally:
                    self._inside = False
                self._refuse(name, f"could not capture the {name}, so it runs eagerly", error)
                return result
        return self._graphs.get(key, function)(*arguments)

    def _capture(self, function: Function, arguments: Any, device: torch.device) -> _Graph:
        """Rehearse, warm up, record, and hold a replay to the warm-up. None leaves a trace."""
        if device not in self._recorders:
            self._recorders[device] = graphs_cuda.Recorder(device)
        recorder, rehearsal = self._recorders[device], Rehearsal(device)
        inputs = map_state(torch.clone, arguments)
        self._inside = self._rehearsing = True
        try:
            _rehearse(rehearsal, function, inputs)
            self._rehearsing = False
            rehearsal.undo()
            with recorder.aside():
                expected = function(*inputs)
            rehearsal.undo()
            torch.clear_autocast_cache()  # or the graph would read weights that were cast outside
            generators = [generator for generator, _ in rehearsal.generators.values()]
            replay, outputs = recorder.record(lambda: function(*inputs), generators)
            torch.clear_autocast_cache()
            graph = _Graph(replay, inputs, outputs)
            pairs = zip(leaves(graph(*arguments)), leaves(expected), strict=True)
            if not all(torch.allclose(a, b, 1e-3, 1e-5, equal_nan=True) for a, b in pairs):
                raise RuntimeError(
                    "a replay differs from the eager run; does the model keep state?"
                )
        finally:
            self._inside = self._rehearsing = False
            rehearsal.undo()
        return graph

    @contextmanager
    def _timed(self) -> Iterator[None]:
        before, began = self.seconds, time.perf_counter()
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - began  # inner ones count once

    def _refuse(self, name: str, what: str, error: BaseException) -> None:
        self._refused.add(name)
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        if cause not in self._said:
            self._said.add(cause)
            warnings.warn(f"{what}: {cause}", RuntimeWarning, stacklevel=2)


def _rehearse(rehearsal: Rehearsal, function: Function, inputs: Any) -> None:
    """A model may copy its constants to the device in its first call, so it gets a second try."""
    try:
        with rehearsal.watching():
            function(*inputs)
    except HostCopy:
        rehearsal.undo()
        with rehearsal.watching(strict=False):
            function(*inputs)
        rehearsal.undo()
        with rehearsal.watching():
            function(*inputs)


def compile_region(function: Function, backend: Any = "inductor") -> Function:
    load_triton()

    # torch keeps only eight variants per code object, so each gets a code object of its own.
    def call(*arguments: Any) -> Any:
        return function(*arguments)

    own = types.FunctionType(call.__code__.replace(), globals(), closure=call.__closure__)
    return torch.compile(own, backend=backend, fullgraph=True, dynamic=False)


def _modes() -> tuple[Any, ...]:
    """The caller's settings that a compiled function or a graph depends on."""
    casts = [torch.is_autocast_enabled(x) and torch.get_autocast_dtype(x) for x in ("cpu", "cuda")]
    return torch.is_inference_mode_enabled(), torch.get_default_dtype(), *casts

"""`compile=True`: compile small regions once each, and replay the loops around them as CUDA graphs.

Whatever fails is said once, with its cause, and then runs as it is.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit.triton_first import load_triton
from cmcgs_torch.core.runtime import graphs
from cmcgs_torch.core.runtime.agreement import BORDERS, Function, Pair
from cmcgs_torch.core.runtime.capture_check import CaptureCheck, HostCopy, Uncapturable
from cmcgs_torch.core.runtime.checker import KernelChecker, torch_modes
from cmcgs_torch.core.runtime.copies import clone_all, copy_all
from cmcgs_torch.core.states import State, leaves, map_state, signature

_MOST_GRAPHS = 128


class _Graph(NamedTuple):
    replay: Callable[[], None]
    inputs: State
    outputs: State

    def __call__(self, *arguments: Any) -> Any:
        copy_all(self.inputs, arguments)
        self.replay()
        return clone_all(self.outputs)  # the next replay overwrites them


class Accelerator:
    """Keeps compiled regions and CUDA graphs, by a function's name and its arguments' shapes.

    All else that a function depends on must stay as it is. It keeps no reference to a replayed
    function, and so none to its planner.
    """

    def __init__(self, checker: KernelChecker) -> None:
        self._checker = checker
        self._regions: dict[Any, Function] = {}
        self._graphs: dict[Any, _Graph] = {}
        self._uncaptured: set[str] = set()
        self._recorders: dict[torch.device, graphs.Recorder] = {}
        self._inside = False
        self._context: State | None = None

    def hold(self, context: State) -> State:
        """Copy a context into the tensors that all compiled code reads, and return those."""
        with torch.inference_mode(False), torch.no_grad():
            if self._context is None:
                self._context = map_state(torch.empty_like, context)
            map_state(Tensor.copy_, self._context, context)
        return self._context

    def region(self, name: str, function: Function, *arguments: Any) -> Any:
        """Call a pure function of tensors, compiled."""
        if self._checker.uncompiled:
            return function(*arguments)
        key = (name, signature(arguments), torch_modes())

        def compiled(*inputs: Any) -> Any:
            if key not in self._regions:
                self._regions[key] = compile_region(function)
            return self._regions[key](*inputs)

        return self._checker.compiled(Pair(name, compiled, function, BORDERS), *arguments)

    def replay(
        self, name: str, function: Function, *arguments: Any, allow_fallback: bool = False
    ) -> Any:
        """Call a function as one CUDA graph. With `allow_fallback`, one that reads is no fault."""
        device = leaves(arguments)[0].device
        if self._inside or name in self._uncaptured or not graphs.serves(device):
            return function(*arguments)
        key = (name, signature(arguments), torch_modes())
        if key not in self._graphs and len(self._graphs) < _MOST_GRAPHS:
            try:
                self._inside = True
                with self._checker.timed():
                    self._graphs[key] = self._capture(function, arguments, device)
            except (Uncapturable, Exception) as error:
                # What has taken the place of a refused kernel or region may read, too.
                if not (
                    isinstance(error, Uncapturable) and (allow_fallback or self._checker.refused)
                ):
                    result = function(*arguments)  # a fault of the model's own is raised here
                    failure = f"could not capture the {name}, so it runs eagerly"
                    self._checker.refuse(f"graph of the {name}", failure, error)
                    self._uncaptured.add(name)
                    return result
                self._uncaptured.add(name)
            finally:
                self._inside = False
        return self._graphs.get(key, function)(*arguments)

    def _capture(self, function: Function, arguments: Any, device: torch.device) -> _Graph:
        """Rehearse, warm up, record, and hold a replay to the warm-up. None leaves a trace."""
        if device not in self._recorders:
            self._recorders[device] = graphs.Recorder(device)
        recorder, check = self._recorders[device], CaptureCheck(device)
        inputs = map_state(torch.clone, arguments)
        try:
            with self._checker.having("uncompiled"):
                _rehearse(check, function, inputs)
            check.undo()
            with recorder.aside():
                expected = map_state(torch.clone, function(*inputs))
            check.undo()
            torch.clear_autocast_cache()  # or the graph would read weights that were cast outside
            generators = [generator for generator, _ in check.generators.values()]
            with self._checker.having("recording"):
                replay, outputs = recorder.record(lambda: function(*inputs), generators)
            torch.clear_autocast_cache()
            graph = _Graph(replay, inputs, outputs)
            pairs = zip(leaves(graph(*arguments)), leaves(expected), strict=True)
            if not all(torch.allclose(a, b, 1e-3, 1e-5, equal_nan=True) for a, b in pairs):
                raise RuntimeError(
                    "a replay differs from the eager run; does the model keep state?"
                )
        except BaseException:
            del self._recorders[device]  # whose pool may have had no other graph
            raise
        finally:
            check.undo()
        return graph


def _rehearse(check: CaptureCheck, function: Function, inputs: Any) -> None:
    """Run a function under the check, twice if its first call copies constants to the device."""
    try:
        with check.watching():
            function(*inputs)
    except HostCopy:
        check.undo()
        with check.watching(strict=False):
            function(*inputs)
        check.undo()
        with check.watching():
            function(*inputs)


def compile_region(function: Function, backend: Any = "inductor") -> Function:
    """Compile a function whole, for fixed shapes."""
    load_triton()

    # torch keeps only eight variants per code object, so each gets a code object of its own.
    def call(*arguments: Any) -> Any:
        return function(*arguments)

    copy = types.FunctionType(call.__code__.replace(), globals(), closure=call.__closure__)
    # With torch's own random numbers, a region can be held to its function.
    options: Any = {"fallback_random": True} if backend == "inductor" else None
    return torch.compile(copy, backend=backend, fullgraph=True, dynamic=False, options=options)

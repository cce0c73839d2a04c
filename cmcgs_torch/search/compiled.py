"""Run a pure function of tensors as one CUDA graph or one compiled region per set of shapes."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch

from cmcgs_torch.core.states import describe, leaves, map_state

Function = Callable[..., Any]


class Compiled:
    """If that fails, it warns once and runs the function as it is from then on."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.failed = False
        self._variants: dict[Any, Function] = {}
        self._pool: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self.failed:
            return self.function(*arguments)
        key = (describe(arguments), *((leaf.dtype, leaf.device) for leaf in leaves(arguments)))
        if key in self._variants:
            return self._variants[key](*arguments)
        try:
            on_gpu = leaves(arguments)[0].is_cuda
            variant = self._capture(arguments) if on_gpu else self._compile()
            result = variant(*arguments)
        except Exception as error:  # anything from a missing compiler to a model that reads back
            result = self.function(*arguments)  # a fault of the model's own is raised here
            self.failed = True
            cause = str(error).strip().partition("\n")[0]
            message = f"could not compile the search, so it runs uncompiled: {cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return result
        self._variants[key] = variant
        return result

    def _compile(self) -> Function:
        # torch keeps only eight variants per code object, so each gets a code object of its own.
        def call(*arguments: Any) -> Any:
            return self.function(*arguments)

        own = types.FunctionType(call.__code__.replace(), globals(), closure=call.__closure__)
        compiled = torch.compile(own, fullgraph=True, dynamic=False)
        # Contiguous, because other strides would make torch compile again.
        return lambda *arguments: compiled(*map_state(torch.Tensor.contiguous, arguments))

    def _capture(self, arguments: tuple[Any, ...]) -> Function:
        inputs = map_state(torch.clone, arguments)
        device = leaves(inputs)[0].device
        with torch.cuda.device(device):
            # Libraries set themselves up in a first run, which must not be the captured one.
            current, side = torch.cuda.current_stream(), torch.cuda.Stream()
            side.wait_stream(current)
            with torch.cuda.stream(side):
                self.function(*inputs)
            current.wait_stream(side)
            # The variants can share memory: none reads what another left behind.
            self._pool = self._pool or torch.cuda.graph_pool_handle()
            graph = torch.cuda.CUDAGraph()
            # The outer context restores the stream, which a failed capture does not.
            with torch.cuda.stream(side), torch.cuda.graph(graph, pool=self._pool, stream=side):
                outputs = self.function(*inputs)

        def replay(*arguments: Any) -> Any:
            map_state(torch.Tensor.copy_, inputs, arguments)
            with torch.cuda.device(device):
                graph.replay()
            return map_state(torch.clone, outputs)  # the next replay overwrites them

        return replay

"""Make the CPU take the path of a GPU, so that the code for one can be counted and tested here.

A graph is a tape of operators. A replay runs that tape on the same tensors, and none of the Python
around it. A compiled region runs eagerly, and counts as the kernels that Inductor plans for it. A
kernel of our own is counted as it is launched, and gets its result from its twin.
"""

import copy
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.bench.counting import Counter
from cmcgs_torch.clustering import merging_cuda, ward
from cmcgs_torch.core.runtime import accelerator, graphs
from cmcgs_torch.core.runtime.agreement import Pair
from cmcgs_torch.core.runtime.capture_check import CaptureCheck
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.runtime.undo import unwatched
from cmcgs_torch.core.states import map_state

Function = Callable[..., Any]

_compile_region = accelerator.compile_region
_WARD = Pair("Ward", merging_cuda.labels, ward.labels_in_torch)


@contextmanager
def as_on_a_gpu(kernels_of: Callable[..., int] | None = None) -> Iterator[Counter]:
    """`kernels_of(function, *arguments)` is `inductor_kernels` unless given."""
    with Counter() as counter, ExitStack() as stack:
        region = partial(_Region, counter, kernels_of or inductor_kernels)
        for owner, name, value in (
            (graphs, "serves", lambda device: True),
            (graphs, "Recorder", partial(_Recorder, counter)),
            (accelerator, "compile_region", region),
            (gpu, "serves", lambda device: True),
            (gpu, "cuda_obstacle", lambda device: None),
            (gpu, "_run", lambda *_: counter.run(1, lambda: None)),
            (KernelChecker, "kernel", partial(_kernel, counter)),
            (ward, "_checked_kernel", lambda device: partial(_kernel, counter, _WARD)),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        stack.enter_context(mock.patch.dict(os.environ, CMCGS_KERNELS="0"))
        yield counter


def inductor_kernels(function: Function, *arguments: Any) -> int:
    """The fused kernels and library calls in Inductor's schedule, under its rules for Triton."""
    from torch._inductor import config, scheduler
    from torch._inductor.compile_fx import compile_fx

    class Planned(BaseException):
        """Ends the compilation before any code is generated or run."""

    def stop(nodes: list[Any]) -> None:
        raise Planned(sum(not isinstance(x, scheduler.NopKernelSchedulerNode) for x in nodes))

    def backend(graph: Any, inputs: Any) -> Any:
        options: dict[str, Any] = {"cpu_backend": "triton", "force_pointwise_cat": True}
        with config.patch(**options, _post_fusion_custom_pass=stop, force_disable_caches=True):
            return compile_fx(copy.deepcopy(graph), inputs)

    try:
        _compile_region(function, backend)(*arguments)
    except Planned as planned:
        return planned.args[0]
    raise RuntimeError("Inductor made no schedule")


class _Region:
    def __init__(
        self, counter: Counter, kernels_of: Callable[..., int], function: Function
    ) -> None:
        self._counter, self._kernels_of, self._function = counter, kernels_of, function
        self._kernels: int | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._kernels is None:
            with unwatched():
                self._kernels = self._kernels_of(self._function, *arguments)
        return self._counter.run(self._kernels, partial(self._function, *arguments))


def _kernel(counter: Counter, pair: Pair, *arguments: Any) -> Any:
    """The launches do nothing here. What they should have written is copied from the twin."""
    result = pair.fast(*arguments)

    def fill() -> None:
        with unwatched(), mock.patch.object(accelerator.Accelerator, "region", _uncompiled):
            map_state(Tensor.copy_, result, pair.reference(*arguments))

    counter.run(0, fill, calls=0)
    return result


def _uncompiled(_: Any, name: str, function: Function, *arguments: Any) -> Any:
    return function(*arguments)


class _Recorder:
    aside = nullcontext

    def __init__(self, counter: Counter, device: torch.device) -> None:
        self._counter, self._device = counter, device

    def record(self, function: Callable[[], Any], generators: list[Any]) -> tuple[Function, Any]:
        counter, check = self._counter, CaptureCheck(self._device)
        tape = counter.tape = []
        try:
            with check.watching():  # refuses what a capture would
                outputs = function()
        finally:
            counter.tape = None
            check.undo()  # a capture runs nothing

        def replay() -> None:
            seeding = 2 * len(generators)  # torch fills in each one's seed and offset
            counter.calls += 1 + seeding
            counter.kernels += seeding + sum(kernels for kernels, _ in tape)
            with counter.paused(), unwatched():
                for _, call in tape:
                    call()

        return replay, outputs

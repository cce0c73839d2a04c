"""Choose the precision of `imagine`, and the code that runs it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import cmcgs_jit
from cmcgs_jit import gpu
from planet.fused.rollout import Packed
from planet.fused.step import Step
from planet.fused.step_cuda import CompilableStep
from planet.networks import Networks
from planet.noise import NormalNoise

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16, "int8": torch.int8}
PRECISIONS = ("auto", *DTYPES)
TOLERANCE = 0.05  # of a standard deviation
_PROBED = TOLERANCE / 2  # because the probe cannot visit every state that an episode does


class Stepper:
    """The step in one precision, on its kernel wherever that can run."""

    def __init__(
        self, networks: Networks, precision: str, device: torch.device, only_fused: bool = False
    ) -> None:
        """With `only_fused`, single steps stay in float32, and the fused rollout is rounded."""
        self.precision, dtype = precision, DTYPES[precision]
        self.step = Step.of(networks, torch.float32 if only_fused else dtype)
        fuses = gpu.serves(device) and precision != "int8"
        self.packed = Packed.of(networks, dtype, device) if fuses else None
        # A compiler cannot trace the kernel, and would gain nothing from rounding in torch.
        floats = Step.of(networks, torch.float32) if precision == "int8" else self.step
        self._traced = CompilableStep(floats)
        self._device, self._only_fused = device, only_fused
        self._kernel = self._choose_kernel()

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: NormalNoise
    ) -> tuple[Tensor, Tensor, Tensor]:
        if torch.compiler.is_compiling():
            return self._traced(belief, state, action, noise.like(state))
        if self._kernel:
            return self._kernel(belief, state, action, noise.skip(state.numel()))
        return self.step(belief, state, action, noise.like(state))

    def reload(self, networks: Networks) -> None:
        """Write other weights of the same sizes into the tensors that compiled code has bound."""
        new = Stepper(networks, self.precision, self._device, self._only_fused)
        for target, source in zip(self._tensors(), new._tensors(), strict=True):
            target.copy_(source)
        self._kernel = new._kernel

    def _tensors(self) -> list[Tensor]:
        parts = tree_leaves((self.step.layers, self.packed, vars(self._traced)))
        return [x for x in parts if isinstance(x, Tensor)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kernel": None}  # its weights are packed for this CPU

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._kernel = self._choose_kernel()

    def _choose_kernel(self) -> Any:
        if self._device.type != "cpu" or self.precision not in ("fp32", "int8"):
            return None
        if not cmcgs_jit.available():
            return None
        from planet.fused.step_cpu import CpuStep

        return CpuStep(self.step)


def resolve(precision: str, networks: Networks, device: torch.device) -> Stepper:
    """`auto` goes by the hardware's flags and not by a timing, so that a seed gives one result.

    On a GPU it rounds only the fused rollout: a single step is bound by its launches, and casts
    would add to those.
    """
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {precision!r}; choose from {', '.join(PRECISIONS)}")
    if precision == "int8" and not has_int8(device):
        raise ValueError("precision int8 runs only on an x86 CPU with AVX2; choose auto or fp32")
    if precision != "auto":
        return Stepper(networks, precision, device)
    exact = Stepper(networks, "fp32", device)
    if gpu.serves(device) and gpu.backends(device):
        half = exact.step.rounded(torch.float16)
        error = step_error(exact.step, lambda h, s, a, noise: half(h, s, a, noise.like(s)), device)
        return Stepper(networks, "fp16", device, only_fused=True) if error < _PROBED else exact
    if not has_int8(device) or not cmcgs_jit.available():
        return exact
    rough = Stepper(networks, "int8", device)
    return rough if step_error(exact.step, rough, device) < _PROBED else exact


def has_int8(device: torch.device) -> bool:
    if device.type == "cpu" and cmcgs_jit.available():
        from cmcgs_jit.target import AVX2

        return AVX2
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def step_error(exact: Step, rough: Callable[..., Any], device: torch.device) -> float:
    """RMS error of a step's belief or reward, in standard deviations, along random rollouts.

    `rough` is called as a `Stepper` is.
    """
    belief, state, action, _ = (torch.cat(x) for x in zip(*exact.wander(0, device), strict=True))
    right = exact(belief, state, action, NormalNoise(device).like(state))
    found = rough(belief, state, action, NormalNoise(device))
    errors = [(found[i] - right[i]).square().mean().sqrt() / right[i].std() for i in (0, 2)]
    return float(torch.stack(errors).max())

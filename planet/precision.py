"""Choose the precision of `imagine`, and the code that runs it."""

from typing import Any

import torch
from torch import Tensor

import cmcgs_jit
from planet.fused.step import Step
from planet.fused.step_cuda import CompilableStep
from planet.networks import Networks
from planet.noise import NormalNoise

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16, "int8": torch.int8}
PRECISIONS = ("auto", *DTYPES)
TOLERANCE = 0.05  # of a standard deviation


class Stepper:
    """The step in one precision, on its kernel wherever that can run."""

    def __init__(self, networks: Networks, precision: str, device: torch.device) -> None:
        self.precision, self.step = precision, Step.of(networks, DTYPES[precision])
        # A compiler cannot trace the kernel, and would gain nothing from rounding in torch.
        floats = Step.of(networks, torch.float32) if precision == "int8" else self.step
        self._traced = CompilableStep(floats)
        self._device = device
        self._kernel = self._choose_kernel()

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: NormalNoise
    ) -> tuple[Tensor, Tensor, Tensor]:
        if torch.compiler.is_compiling():
            return self._traced(belief, state, action, noise.like(state))
        if self._kernel:
            return self._kernel(belief, state, action, noise.skip(state.numel()))
        return self.step(belief, state, action, noise.like(state))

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

    On a GPU it is float32: a step is bound by kernel launches, and casts only add to those.
    """
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {precision!r}; choose from {', '.join(PRECISIONS)}")
    if precision == "int8" and not has_int8(device):
        raise ValueError("precision int8 runs only on an x86 CPU with AVX2; choose auto or fp32")
    if precision != "auto":
        return Stepper(networks, precision, device)
    exact = Stepper(networks, "fp32", device)
    if not has_int8(device) or not cmcgs_jit.available():
        return exact
    rough = Stepper(networks, "int8", device)
    # Half the tolerance, because the probe cannot visit every state that an episode does.
    return rough if step_error(exact, rough) < TOLERANCE / 2 else exact


def has_int8(device: torch.device) -> bool:
    if device.type == "cpu" and cmcgs_jit.available():
        from cmcgs_jit.target import AVX2

        return AVX2
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def step_error(exact: Stepper, rough: Stepper) -> float:
    """RMS error of a step's belief or reward, in standard deviations, along random rollouts."""
    calls = exact.step.wander(seed=0)
    belief, state, action, _ = (torch.cat(part) for part in zip(*calls, strict=True))
    right, found = (x(belief, state, action, NormalNoise(belief.device)) for x in (exact, rough))
    errors = [(found[i] - right[i]).square().mean().sqrt() / right[i].std() for i in (0, 2)]
    return float(torch.stack(errors).max())

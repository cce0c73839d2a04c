"""Choose the code that runs a decision: a GPU's kernels, the CPU's, or plain torch."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

import torch

import cmcgs_jit
from cmcgs_jit import gpu
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.runtime.accelerator import Accelerator
from cmcgs_torch.core.runtime.checker import KernelChecker


@dataclass(frozen=True)
class Backend:
    """Where one decision runs.

    Attributes:
        kernels: The kind that serves it, or None for torch.
        obstacle: Why no kind does, or else empty.
        checker: Holds kernels and compiled code to torch.
        accelerator: Compiles and captures, with `compile=True`.
        fused: The model's `FusedRollout`, if it has one that this decision can use.
    """

    kernels: Literal["cpu", "gpu"] | None = None
    obstacle: str = ""
    checker: KernelChecker = field(default_factory=KernelChecker)
    accelerator: Accelerator | None = None
    fused: Any = None

    @property
    def why_not_fused(self) -> str:
        """The reason to give for a rollout in torch."""
        if self.kernels == "gpu":
            return "the model has no fused rollout for these features, heads and costs"
        return self.obstacle or "a CPU calls the model step by step"


def choose_backend(
    space: ActionSpace, checker: KernelChecker, accelerator: Accelerator | None, cpu_kernels: str
) -> Backend:
    """Choose by the actions' device and dtype. The module `cpu_kernels` compiles as it loads."""
    device, dtype = space.low.device, space.low.dtype
    if device.type == "cpu" and cmcgs_jit.available():
        import_module(cpu_kernels)  # Ward's among them, which serves the torch code too
    if not cmcgs_jit.switched_on():
        obstacle = "CMCGS_KERNELS=0"
    elif dtype != torch.float32:
        obstacle = f"kernels take float32, and the actions are {dtype}"
    elif device.type != "cpu":
        obstacle = f"there are no kernels for {device}"
    else:
        obstacle = "compile=True compiles it" if accelerator else cmcgs_jit.obstacle() or ""
    if dtype == torch.float32 and gpu.serves(device):
        return Backend("gpu", "", checker, accelerator)
    return Backend(None if obstacle else "cpu", obstacle, checker, accelerator)

"""Make the seeded decision in which a trial runs a kernel. See `Contest.case`."""

from typing import Any

import torch

from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime.backend import Backend
from cmcgs_torch.core.runtime.checker import KernelChecker


def trial_decision(checker: KernelChecker, device: torch.device, size: int, parts: Any) -> Decision:
    """Take a stand-in's `(model, features, policy, roots)`, and give its actions uneven bounds."""
    (model, features, policy, roots), high = parts, [1 + a / size for a in range(size)]
    space = Bounds([-1] * size, high, None).space(torch.float32, device)
    backend = Backend("gpu", checker=checker, fused=fused.offered(model, features, policy))
    problem = Problem(model, space, policy=policy, backend=backend)
    return Decision(problem, roots, Random(torch.Generator(device).manual_seed(0)), Clock())

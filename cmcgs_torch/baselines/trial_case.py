"""Seeded sequences on which a trial runs the shooting planners' rollout. See `Contest.case`."""

from pkgutil import resolve_name
from typing import Any

import torch

from cmcgs_jit import gpu
from cmcgs_torch.baselines.config import MPPIConfig
from cmcgs_torch.baselines.shooting import Sizes, shoot
from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime.backend import Backend
from cmcgs_torch.core.runtime.checker import KernelChecker

_MOST_ROWS = 1 << 15  # which fill any card


def rollout(
    checker: KernelChecker, variant: gpu.Variant, device: torch.device, sizes: Sizes, stand_in: Any
) -> None:
    """Play random sequences on the model's stand-in."""
    width = min(sizes.width, _MOST_ROWS)
    count, (function, *arguments) = min(sizes.roots, _MOST_ROWS // width), stand_in
    model, _, policy, roots = resolve_name(function)(*arguments, device, count)
    high = [1 + a / sizes.actions for a in range(sizes.actions)]
    space = Bounds([-1] * sizes.actions, high, None).space(torch.float32, device)
    backend = Backend("gpu", checker=checker, fused=fused.offered(model, None, policy))
    problem = Problem(model, space, policy=policy, backend=backend)
    random = Random(torch.Generator(device).manual_seed(0))
    actions = random.normal(sizes.horizon, count, width, sizes.actions)
    config = MPPIConfig(discount=0.9, policy_share=0.3)
    shoot(config, variant, Decision(problem, roots, random, Clock()), actions, True, None)

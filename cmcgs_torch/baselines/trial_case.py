"""Seeded sequences on which a trial runs the shooting planners' rollout. See `Contest.case`."""

from pkgutil import resolve_name
from typing import Any

import torch

from cmcgs_jit import gpu
from cmcgs_torch.baselines.config import MPPIConfig
from cmcgs_torch.baselines.shooting import Sizes, shoot
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.trial_decision import trial_decision

_MOST_ROWS = 1 << 15  # which fill any card


def rollout(
    checker: KernelChecker, variant: gpu.Variant, device: torch.device, sizes: Sizes, stand_in: Any
) -> None:
    """Play random sequences on the model's stand-in."""
    width = min(sizes.width, _MOST_ROWS)
    count, (function, *arguments) = min(sizes.roots, _MOST_ROWS // width), stand_in
    model, _, policy, roots = resolve_name(function)(*arguments, device, count)
    decision = trial_decision(checker, device, sizes.actions, (model, None, policy, roots))
    actions = decision.random.normal(sizes.horizon, count, width, sizes.actions)
    shoot(MPPIConfig(discount=0.9, policy_share=0.3), variant, decision, actions, True, None)

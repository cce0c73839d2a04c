"""Keep one episode's plan out of the next, for hosts that do not say when an episode begins."""

import torch
from torch import Tensor

from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig

_TOLERANCE = 1e-3


def carries(config: CMCGSConfig) -> bool:
    """Tell whether a decision depends on earlier ones."""
    return bool(config.warm_start or config.learns or config.action_rate_cost or config.tie_break)


def reset_unless_foreseen(search: CMCGS, foreseen: Tensor | None, found: Tensor) -> None:
    """Reset each root whose state [B, F] is not the one that its last action leads to."""
    if foreseen is None or foreseen.shape != found.shape:
        search.reset()
    else:
        search.reset(~torch.isclose(found, foreseen, _TOLERANCE, _TOLERANCE).all(1))

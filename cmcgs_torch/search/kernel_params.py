"""The settings that the search's kernels read."""

import math
from typing import NamedTuple

from cmcgs_torch.search.config import CMCGSConfig

ELITE_BITS = 40


def elite_share(config: CMCGSConfig) -> int:
    """Of 2^ELITE_BITS. In floats, a product such as 0.7 × 90 would round down to 62."""
    return math.ceil(config.elite_ratio * 2**ELITE_BITS)


class KernelParams(NamedTuple):
    expansion_threshold: int
    num_top: int
    top_noise: float
    policy_noise: float
    elite_share: int
    alpha: float
    beta: float
    temperature: float  # of the softmax bandit, and 0 for the paper's

    @classmethod
    def of(cls, config: CMCGSConfig) -> "KernelParams":
        return cls(
            min(config.expansion_threshold, 2**62),
            min(config.num_top, 2**62),
            float(config.top_noise),
            float(config.policy_noise),
            elite_share(config),
            float(config.alpha),
            float(config.beta),
            float(config.bandit_temperature * (config.bandit == "softmax")),
        )

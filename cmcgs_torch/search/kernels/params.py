"""The settings that the search's kernels read."""

from typing import NamedTuple

from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.phases.refit import elite_ratio_fixed_point


class KernelParams(NamedTuple):
    """A config as plain numbers."""

    expansion_threshold: int
    num_top: int
    top_noise: float
    policy_noise: float
    elite_ratio_fixed_point: int
    alpha: float
    beta: float
    temperature: float  # of the softmax bandit, and 0 for the paper's

    @classmethod
    def of(cls, config: CMCGSConfig) -> "KernelParams":
        """Take them from a config, with counts capped so that they fit in 64 bits."""
        return cls(
            min(config.expansion_threshold, 2**62),
            min(config.num_top, 2**62),
            float(config.top_noise),
            float(config.policy_noise),
            elite_ratio_fixed_point(config),
            float(config.alpha),
            float(config.beta),
            float(config.bandit_temperature * (config.bandit == "softmax")),
        )

"""Settings of the baselines."""

import math
from dataclasses import dataclass
from typing import Any

from cmcgs_torch.fields import SHARE, SWITCH, Config, at_least, setting


@dataclass(frozen=True, kw_only=True)
class RandomShootingConfig(Config):
    horizon: int = setting(12, at_least(1), "steps of a trajectory")

    @property
    def min_budget(self) -> int:
        return self.horizon

    @classmethod
    def toy(cls, **overrides: Any) -> "RandomShootingConfig":
        return cls(**{"budget": 12_000, "horizon": 5, "initial_std": 1.0, **overrides})


@dataclass(frozen=True, kw_only=True)
class CEMConfig(Config):
    """The defaults are PlaNet's: 10 iterations of 1,000 trajectories of 12 steps, top 100."""

    horizon: int = setting(12, at_least(1), "steps of a trajectory")
    iterations: int | None = setting(None, at_least(1), "refits", none="10, or fewer if need be")
    elite_ratio: float = setting(0.1, SHARE, "share of the samples that a policy is fitted to")
    clip_samples: bool = setting(False, SWITCH, "refit to clipped samples, as Kaixhin/PlaNet does")

    @property
    def min_budget(self) -> int:
        return self.horizon * (self.iterations or 1)

    @property
    def num_iterations(self) -> int:
        """A smaller budget shrinks both the iterations and the population, as in the paper."""
        trajectories = self.budget // self.horizon
        return self.iterations or max(1, min(10, round(math.sqrt(trajectories / 20))))

    @property
    def population(self) -> int:
        return self.budget // (self.horizon * self.num_iterations)

    @classmethod
    def toy(cls, **overrides: Any) -> "CEMConfig":
        values = {"budget": 12_000, "horizon": 5, "iterations": 5, "elite_ratio": 0.01}
        return cls(**{**values, "initial_std": 1.0, **overrides})

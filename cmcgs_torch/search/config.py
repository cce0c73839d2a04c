"""The settings of CMCGS, and the paper's presets."""

from dataclasses import dataclass
from typing import Any

from cmcgs_torch.core.config import (
    COMPILE,
    DISCRETE,
    DISCRETE_HORIZON,
    FAST_HEADS,
    FRACTION,
    NOT_NEGATIVE,
    PAIRED,
    RATE_COST,
    SHARE,
    SWITCH,
    TIE_BREAK,
    TUNED_AT,
    GuidedConfig,
    above,
    at_least,
    fast_sizes,
    one_of,
    setting,
)

_CLUSTERINGS = ("ward", "kmeans", "gmm", "average", "complete", "single")
_FINAL = one_of("mean_top", "best", "policy")
_BANDITS = (
    *("gaussian", "uniform-start", "uniform-exploration"),
    *("elite-variance", "weighted-mean", "voronoi", "softmax"),
)


@dataclass(frozen=True, kw_only=True)
class CMCGSConfig(GuidedConfig):
    """The defaults are the PlaNet column of the paper's hyperparameter table."""

    num_trajectories: int | None = setting(
        None, at_least(1), "trajectories per iteration", none="400, or what lasts ten iterations"
    )
    buffer_size: int = setting(500, at_least(1), "samples kept per layer")
    expansion_threshold: int = setting(50, at_least(1), "samples that earn a node or a layer")
    epsilon: float = setting(1.0, FRACTION, "share of trajectories that sample the node policies")
    num_top: int = setting(20, at_least(1), "best actions, for greedy and final actions")
    top_noise: float = setting(0.1, NOT_NEGATIVE, "noise on greedy actions, in action ranges")
    initial_depth: int = setting(3, at_least(1), "layers at the start")
    max_depth: int | None = setting(10, at_least(1), "most layers", none="no limit")
    rollout_length: int = setting(5, at_least(0), "random steps after the last layer")
    max_nodes: int | None = setting(None, at_least(1), "most nodes per layer", none="no limit")
    alpha: float = setting(5.0, above(1), "shape of the prior on a policy's variance")
    beta: float = setting(2.0, above(0), "scale of that prior, in initial variances")
    elite_ratio: float = setting(0.1, SHARE, "share of the samples that a policy is fitted to")
    final_action: str = setting("mean_top", _FINAL, "mean_top, best, or the root's policy")
    compile: bool = setting(False, SWITCH, COMPILE)
    action_rate_cost: float = setting(0.0, NOT_NEGATIVE, RATE_COST)
    tie_break: float = setting(0.0, FRACTION, TIE_BREAK)
    # The paper's ablations.
    clustering: str = setting("ward", one_of(*_CLUSTERINGS), ", ".join(_CLUSTERINGS))
    covariance: str = setting("diagonal", one_of("diagonal", "full"), "of states: diagonal or full")
    bandit: str = setting("gaussian", one_of(*_BANDITS), ", ".join(_BANDITS))
    uniform_share: float = setting(0.05, FRACTION, "of the actions, with uniform-exploration")
    # The rules of `auto`.
    bandit_temperature: float = setting(0.45, above(0), "of the softmax, in deviations of returns")
    noise_factor: float = setting(1.0, above(0), "on the noise of the nodes' policies")
    paired_noise: bool = setting(False, SWITCH, PAIRED)
    adaptive_noise: bool = setting(False, SWITCH, "shrink the noise while its size costs most")
    foresight: float | None = setting(
        None, above(0), "credit later rewards, by this times a measured discount", none="the whole"
    )
    feedback: bool = setting(False, SWITCH, "learn a linear policy on the features, and use it")
    feedback_pull: float = setting(0.7, FRACTION, "of a warm start towards that policy")
    feedback_ridge: float = setting(0.08, above(0), "penalty on that policy's gain")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_depth is not None and self.max_depth < self.initial_depth:
            raise ValueError(
                f"max_depth is {self.max_depth}; expected at least initial_depth, which is "
                f"{self.initial_depth}. Raise the one or lower the other"
            )
        if self.feedback and not self.warm_start:
            raise ValueError("feedback is learned between decisions; set warm_start, or drop it")

    @property
    def has_white_noise(self) -> bool:
        return not (self.noise_exponent or self.paired_noise)

    @property
    def learns(self) -> bool:
        """Whether a decision ends with `lessons.draw`."""
        own = self.feedback or self.foresight or self.adaptive_noise
        return bool(own) or self.final_action == "policy"

    @property
    def min_budget(self) -> int:
        return self.initial_depth + self.rollout_length

    @classmethod
    def planet(cls, **overrides: Any) -> "CMCGSConfig":
        """For learned models."""
        return cls(**overrides)

    @classmethod
    def control(cls, **overrides: Any) -> "CMCGSConfig":
        """For exact simulators and small budgets. Buffer and threshold follow the budget."""
        budget = at_least(1).check("budget", overrides.get("budget", 2500))
        size = at_least(1).check("buffer_size", overrides.get("buffer_size", max(1, budget // 5)))
        values = {
            "budget": budget,
            "num_trajectories": 1,
            "buffer_size": size,
            "expansion_threshold": max(25, size // 10),
            "epsilon": 0.7,
            "num_top": 3,
            "max_depth": None,
            "final_action": "best",
        }
        return cls(**{**values, **overrides})

    @classmethod
    def fast(cls, **overrides: Any) -> "CMCGSConfig":
        """This project's own, for learned models and small budgets. Sizes follow the budget."""
        return cls._fast({"max_nodes": 1, **overrides}, horizon=12)

    @classmethod
    def discrete(cls, **overrides: Any) -> "CMCGSConfig":
        """This project's own, for exact simulators with discrete actions: a long `fast`."""
        budget = at_least(1).check("budget", overrides.get("budget", DISCRETE["budget"]))
        values = {**DISCRETE, "max_nodes": 1, "max_depth": min(budget, DISCRETE_HORIZON)}
        return cls._fast(values | overrides, DISCRETE_HORIZON, iterations=3)

    @classmethod
    def _fast(cls, overrides: dict[str, Any], horizon: int, iterations: int = 5) -> "CMCGSConfig":
        budget, steps, depth, iterations = fast_sizes(overrides, horizon, iterations)
        depth = at_least(1).check("max_depth", overrides.get("max_depth") or depth)
        width = max(1, min(400, steps // (depth * iterations)))
        values = {
            **FAST_HEADS,
            "budget": budget,
            "num_trajectories": width,
            "buffer_size": min(500, 2 * width),
            "expansion_threshold": max(2, min(50, width // 2)),
            "num_top": max(1, min(40, width // 3)),
            "initial_depth": depth,
            "max_depth": depth,
            "rollout_length": 0,
            "elite_ratio": 0.2,
            "warm_start": True,
            "clip_margin": 0.5,
        }
        return cls(**{**values, **overrides})

    @classmethod
    def auto(cls, **overrides: Any) -> "CMCGSConfig":
        """This project's own, for any model and budget. It learns and adapts while it plans."""
        budget, steps, depth, _ = fast_sizes(overrides, horizon=14, iterations=3)
        depth = at_least(1).check("max_depth", overrides.get("max_depth") or depth)
        # More steps go into width. More iterations would exploit a learned model's errors.
        iterations = max(2, round(3 * (steps / TUNED_AT) ** 0.15))
        pairs = min(1024, steps // (2 * depth * iterations))
        width = overrides.get("num_trajectories") or max(1, 2 * pairs)
        width = at_least(1).check("num_trajectories", width)
        values = {
            **FAST_HEADS,
            "budget": budget,
            "num_trajectories": width,
            "buffer_size": max(width, 8),
            "expansion_threshold": max(2, width // 4),
            "initial_depth": depth,
            "max_depth": depth,
            "rollout_length": 0,
            "max_nodes": 1,
            "final_action": "policy",
            "bandit": "softmax",
            "noise_factor": 0.85,
            "foresight": 1.06,
            **dict.fromkeys(("warm_start", "paired_noise", "adaptive_noise", "feedback"), True),
        }
        if not overrides.get("warm_start", True):
            values["feedback"] = False
        return cls(**{**values, **overrides})

    @classmethod
    def toy(cls, **overrides: Any) -> "CMCGSConfig":
        """For the toy task: 2,400 trajectories of five steps."""
        values = {
            "budget": 12_000,
            "num_trajectories": 800,
            "buffer_size": 1000,
            "expansion_threshold": 100,
            "epsilon": 0.5,
            "num_top": 50,
            "initial_depth": 5,
            "max_depth": 5,
            "rollout_length": 0,
            "max_nodes": 2,
            "final_action": "best",
            "initial_std": 1.0,
        }
        return cls(**{**values, **overrides})

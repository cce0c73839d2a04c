"""The settings of CMCGS, in small groups that make up one flat class."""

import math
from dataclasses import dataclass
from typing import Any

from cmcgs_torch.core.config import (
    FRACTION,
    NOT_NEGATIVE,
    SHARE,
    SWITCH,
    BatchConfig,
    Condition,
    Config,
    GuidedConfig,
    above,
    at_least,
    documented,
    one_of,
    setting,
)
from cmcgs_torch.search import presets as values

_CLUSTERINGS = ("ward", "kmeans", "gmm", "average", "complete", "single")
_BANDITS = (
    *("gaussian", "uniform-start", "uniform-exploration"),
    *("elite-variance", "weighted-mean", "voronoi", "softmax"),
)

_SPLITS = Condition("with more than one node a layer", lambda x: x.max_nodes != 1)
_BRANCHES = Condition("with branching and a warm start", lambda x: x.branching and x.warm_start)
_GREEDY = Condition("with an epsilon below 1", lambda x: x.epsilon < 1)
_TOP = Condition(
    "by greedy actions, by mean_top, and by a warm start that learns nothing",
    lambda x: x.epsilon < 1 or x.final_action == "mean_top" or (x.warm_start and not x.learns),
)
_ELITES = Condition("by bandits other than softmax", lambda x: x.bandit != "softmax")
_PRIOR = Condition(
    "by bandits other than softmax and elite-variance",
    lambda x: x.bandit not in ("softmax", "elite-variance"),
)
_UNIFORM = Condition("by uniform-exploration", lambda x: x.bandit == "uniform-exploration")
_SOFT = Condition("by softmax, and in learning", lambda x: x.bandit == "softmax" or x.learns)
_FEEDBACK = Condition("with feedback", lambda x: x.feedback)


@dataclass(frozen=True, kw_only=True)
class GraphConfig(Config):
    """How large the graph is, and how it grows."""

    num_trajectories: int | None = setting(
        None, at_least(1), "trajectories per iteration", none="400, or what lasts ten iterations"
    )
    buffer_size: int = setting(500, at_least(1), "samples kept per layer")
    expansion_threshold: int = setting(50, at_least(1), "samples that earn a node or a layer")
    initial_depth: int = setting(3, at_least(1), "layers at the start")
    max_depth: int | None = setting(10, at_least(1), "most layers", none="no limit")
    rollout_length: int = setting(5, at_least(0), "random steps after the last layer")
    max_nodes: int | None = setting(None, at_least(1), "most nodes per layer", none="no limit")
    branching: bool = setting(
        False, SWITCH, "let a trajectory that is lost go on from the past of one that is not"
    )
    sweep_depth: int = setting(
        0,
        at_least(0),
        "most steps that a few trajectories look ahead, for as long as trajectories fall",
        only=_BRANCHES,
    )
    splitting: str = setting(
        "samples",
        one_of("samples", "evidence"),
        "what earns a node: enough samples, or evidence that the good ones fall into groups",
        only=_SPLITS,
    )
    clustering: str = setting(
        "ward",
        one_of(*_CLUSTERINGS),
        f"how a layer splits: {', '.join(_CLUSTERINGS)}",
        only=_SPLITS,
    )
    covariance: str = setting(
        "diagonal", one_of("diagonal", "full"), "of a node's states: diagonal or full", only=_SPLITS
    )

    @property
    def min_budget(self) -> int:
        """The steps of one trajectory through the first graph."""
        return self.initial_depth + self.rollout_length

    @property
    def plan_length(self) -> int:
        """The most layers. Layer d costs more than `expansion_threshold` × d steps."""
        grown = math.isqrt(2 * self.budget // (self.expansion_threshold + 1))
        return min(self.initial_depth + grown, self.max_depth or self.budget)


@dataclass(frozen=True, kw_only=True)
class BanditConfig(Config):
    """How a node's policy is fitted, how it acts, and which action is played in the end."""

    bandit: str = setting("gaussian", one_of(*_BANDITS), f"a node's rule: {', '.join(_BANDITS)}")
    epsilon: float = setting(1.0, FRACTION, "share of trajectories that sample the node policies")
    num_top: int = setting(20, at_least(1), "best actions that a node keeps", only=_TOP)
    top_noise: float = setting(
        0.1, NOT_NEGATIVE, "noise on greedy actions, in action ranges", only=_GREEDY
    )
    elite_ratio: float = setting(
        0.1, SHARE, "share of the samples that a policy is fitted to", only=_ELITES
    )
    alpha: float = setting(5.0, above(1), "shape of the prior on a policy's variance", only=_PRIOR)
    beta: float = setting(2.0, above(0), "scale of that prior, in initial variances", only=_PRIOR)
    uniform_share: float = setting(
        0.05, FRACTION, "share of the actions that stay uniform", only=_UNIFORM
    )
    bandit_temperature: float = setting(
        0.45, above(0), "temperature of the softmax, in deviations of the returns", only=_SOFT
    )
    noise_factor: float = setting(1.0, above(0), "factor on the noise of the nodes' policies")
    final_action: str = setting(
        "mean_top",
        one_of("mean_top", "best", "policy"),
        "what is played: the root's mean_top actions, its best, or the mean of its policy",
    )


@dataclass(frozen=True, kw_only=True)
class AdaptationConfig(Config):
    """What a root learns from one decision to the next."""

    adaptive_noise: bool = setting(
        False, SWITCH, "find each dimension's noise, so that a tenth of the rows match the mean"
    )
    doubt: bool = setting(
        False, SWITCH, "hold back as far as the model has failed to foresee each new root"
    )
    foresight: float | None = setting(
        None,
        above(0),
        "factor on a measured discount, by which a layer is credited with the rewards after it",
        none="crediting the whole return",
    )
    feedback: bool = setting(False, SWITCH, "learn a linear policy on the features, and use it")
    feedback_pull: float = setting(
        0.7,
        FRACTION,
        "how far a warm start is pulled towards that policy, and half as far without doubt",
        only=_FEEDBACK,
    )
    feedback_ridge: float = setting(
        0.08, above(0), "ridge penalty on that policy's gain", only=_FEEDBACK
    )


@documented("auto", "fast", "discrete", "planet", "control", "toy")
@dataclass(frozen=True, kw_only=True)
class CMCGSConfig(AdaptationConfig, BanditConfig, GraphConfig, GuidedConfig, BatchConfig):
    """The settings of CMCGS. The defaults are the paper's for PlaNet; start with `auto`.

    The paper's N_t is `num_trajectories`, m `expansion_threshold`, d_init `initial_depth`, d_max
    `max_depth`, N_r `rollout_length`, n_max `max_nodes`, N_top `num_top`, E_top `top_noise`, and
    r_elite `elite_ratio`.

    Every preset reads a field, unless its entry below says otherwise.
    """

    presets = ("auto", "fast", "discrete", "control")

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
        """Whether the noise is drawn independently. Adaptive noise is paired afterwards."""
        return not (self.noise_exponent or (self.paired_noise and not self.adaptive_noise))

    @property
    def measures(self) -> bool:
        """Whether it measures its discount or its noise's floor, which takes two stored pairs."""
        return bool(self.foresight or self.adaptive_noise) and self.buffer_size >= 4

    @property
    def learns(self) -> bool:
        """Whether a decision ends with `update_adaptation`."""
        adapts = self.feedback or self.foresight or self.adaptive_noise or self.doubt
        return bool(adapts) or self.final_action == "policy"

    @classmethod
    def auto(cls, **overrides: Any) -> "CMCGSConfig":
        """Make this project's default, for any model and budget. It adapts while it plans.

        Args:
            overrides: Any fields, or the `horizon` in steps. The sizes follow the `budget`.

        Returns:
            The config.
        """
        return cls(**values.auto(overrides))

    @classmethod
    def fast(cls, **overrides: Any) -> "CMCGSConfig":
        """Make this project's preset for learned models and small budgets.

        Args:
            overrides: Any fields, or the `horizon` in steps. The sizes follow the `budget`.

        Returns:
            The config.
        """
        return cls(**values.fast(overrides))

    @classmethod
    def discrete(cls, **overrides: Any) -> "CMCGSConfig":
        """Make this project's preset for exact simulators with discrete actions.

        Args:
            overrides: Any fields, or the `horizon` in steps. The sizes follow the `budget`.

        Returns:
            The config.
        """
        return cls(**values.discrete(overrides))

    @classmethod
    def planet(cls, **overrides: Any) -> "CMCGSConfig":
        """Make the paper's preset for learned models.

        Args:
            overrides: Any fields, or the `horizon` in steps.

        Returns:
            The config.
        """
        return cls(**values.fixed({}, overrides))

    @classmethod
    def control(cls, **overrides: Any) -> "CMCGSConfig":
        """Make the paper's preset for exact simulators and small budgets.

        Args:
            overrides: Any fields, or the `horizon` in steps. The sizes follow the `budget`.

        Returns:
            The config.
        """
        return cls(**values.control(overrides))

    @classmethod
    def toy(cls, **overrides: Any) -> "CMCGSConfig":
        """Make the paper's preset for its toy task: 2,400 trajectories of five steps.

        Args:
            overrides: Any fields, or the `horizon` in steps.

        Returns:
            The config.
        """
        return cls(**values.fixed(values.TOY, overrides))

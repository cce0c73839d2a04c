"""Settings of the baselines."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

from cmcgs_torch.core.config import (
    CLIP_MARGIN,
    DISCRETE,
    DISCRETE_HORIZON,
    FAST,
    FRACTION,
    NOT_NEGATIVE,
    SHARE,
    SWITCH,
    TRYOUT,
    TRYOUTS,
    TUNED_AT,
    VALUE_WEIGHT,
    BatchConfig,
    Config,
    FastSizes,
    GuidedConfig,
    above,
    at_least,
    documented,
    fast_sizes,
    one_of,
    setting,
)

Self = TypeVar("Self", bound="BaselineConfig")

_HORIZON, _ITERATIONS = "steps of a trajectory", "refits"
_FINAL = one_of("mean_top", "best")


@dataclass(frozen=True, kw_only=True)
class BaselineConfig(Config):
    """The defaults are for PlaNet. The presets take overrides; two are the paper's."""

    @classmethod
    def control(cls: type[Self], **overrides: Any) -> Self:
        """Make the paper's preset for exact simulators and small budgets.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        return cls._preset(overrides, budget=2500, horizon=10)

    @classmethod
    def discrete(cls: type[Self], **overrides: Any) -> Self:
        """Make this project's preset for exact simulators with discrete actions.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        return cls._preset(overrides, **DISCRETE, horizon=DISCRETE_HORIZON)

    @classmethod
    def toy(cls: type[Self], **overrides: Any) -> Self:
        """Make the paper's preset for its toy task.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        return cls._preset(overrides, budget=12_000, horizon=5, initial_std=1.0)

    @classmethod
    def _preset(cls: type[Self], overrides: dict[str, Any], **values: Any) -> Self:
        own = {field.name: values[field.name] for field in fields(cls) if field.name in values}
        return cls(**own | overrides)


@dataclass(frozen=True, kw_only=True)
class HorizonConfig(BaselineConfig):
    horizon: int = setting(12, at_least(1), _HORIZON)

    @property
    def min_budget(self) -> int:
        return self.horizon

    @property
    def keeps_rows(self) -> bool:
        """Whether the model gets every row at every step, even after its `done`."""
        return False


@dataclass(frozen=True, kw_only=True)
class ShootingConfig(BatchConfig, HorizonConfig):
    """The settings of planners that score whole action sequences."""


@documented()
@dataclass(frozen=True, kw_only=True)
class RandomShootingConfig(ShootingConfig):
    """`budget // horizon` trajectories, and more where some end early."""


@documented()
@dataclass(frozen=True, kw_only=True)
class CEMConfig(ShootingConfig):
    """The defaults are PlaNet's: 10 iterations of 1,000 trajectories of 12 steps, top 100."""

    presets = ("control",)

    iterations: int | None = setting(None, at_least(1), _ITERATIONS, none="10, or fewer if need be")
    elite_ratio: float = setting(0.1, SHARE, "share of the samples that a policy is fitted to")
    clip_samples: bool = setting(False, SWITCH, "refit to clipped samples, as Kaixhin/PlaNet does")
    final_action: str = setting("mean_top", _FINAL, "mean_top or best")
    value_weight: float | None = setting(
        None, FRACTION, VALUE_WEIGHT, none="all of a value that is passed in"
    )

    @property
    def min_budget(self) -> int:
        return self.horizon * (self.iterations or 1)

    @property
    def keeps_rows(self) -> bool:
        return self.iterations is not None  # which fixes the population

    @property
    def num_iterations(self) -> int:
        """A smaller budget shrinks both the iterations and the population, as in the paper."""
        return self.iterations or self._iterations_at(population_ratio=20)

    @property
    def population(self) -> int:
        return self.budget // (self.horizon * self.num_iterations)

    def _iterations_at(self, population_ratio: int) -> int:
        return max(1, min(10, round(math.sqrt(self.budget // self.horizon / population_ratio))))

    @classmethod
    def control(cls, **overrides: Any) -> "CEMConfig":
        """Make the paper's preset for simulators: 10 iterations of 50 at 5,000 steps, or fewer.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        iterations = super().control(**overrides)._iterations_at(population_ratio=5)
        return super().control(**{"iterations": iterations, **overrides})

    @classmethod
    def toy(cls, **overrides: Any) -> "CEMConfig":
        """Make the paper's preset for its toy task.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        return super().toy(**{"iterations": 5, "elite_ratio": 0.01, **overrides})


@documented()
@dataclass(frozen=True, kw_only=True)
class CMAESConfig(ShootingConfig):
    """The settings of CMA-ES."""

    min_population: ClassVar[int] = 4

    iterations: int | None = setting(None, at_least(1), _ITERATIONS, none="10, or fewer if need be")
    final_action: str = setting("mean_top", _FINAL, "mean_top or best")

    @property
    def min_budget(self) -> int:
        return self.horizon * self.min_population * (self.iterations or 1)

    @property
    def population(self) -> int:
        return max(self.min_population, self.budget // (self.horizon * (self.iterations or 10)))

    @classmethod
    def _preset(cls, overrides: dict[str, Any], **values: Any) -> "CMAESConfig":
        return super()._preset(overrides, final_action="best", **values)  # both models are exact


@documented()
@dataclass(frozen=True, kw_only=True)
class VOOTConfig(HorizonConfig):
    """The settings of VOOT."""

    discount: float = setting(0.99, FRACTION, "discount per step")
    horizon: int = setting(10, at_least(1), _HORIZON)
    exploration: float = setting(0.6, FRACTION, "chance that a new action ignores the best one")
    reevaluations: int = setting(5, at_least(1), "simulations of each action of the root")
    reevaluation_decay: float = setting(0.2, FRACTION, "factor on that number per level")


@dataclass(frozen=True, kw_only=True)
class MCTSConfig(BaselineConfig):
    discount: float = setting(0.99, FRACTION, "discount per step")
    rollout_length: int = setting(5, at_least(0), "random steps after the last layer")
    ucb_weight: float = setting(0.75, NOT_NEGATIVE, "weight of UCB's exploration term")

    @property
    def min_budget(self) -> int:
        return 1 + self.rollout_length


@documented()
@dataclass(frozen=True, kw_only=True)
class MCTSPWConfig(MCTSConfig):
    """The settings of MCTS with progressive widening."""

    widening_scale: float = setting(3.0, above(0), "a node visited N times has C N^κ actions: C")
    widening_exponent: float = setting(0.6, FRACTION, "and κ")


@documented()
@dataclass(frozen=True, kw_only=True)
class MCTSAbsConfig(MCTSConfig):
    """The settings of MCTS with state abstractions."""

    merge_radius: float = setting(0.1, NOT_NEGATIVE, "a child visited N times covers A / N^B: A")
    merge_decay: float = setting(1.0, NOT_NEGATIVE, "and B")


@dataclass(frozen=True, kw_only=True)
class WarmConfig(GuidedConfig, ShootingConfig):
    presets: ClassVar[tuple[str, ...]] = ("fast",)

    warm_start: bool = setting(True, SWITCH, "start from the last decision's search")
    iterations: int | None = setting(3, at_least(1), _ITERATIONS, none="10, or fewer if need be")
    noise_scale: float = setting(0.5, above(0), "factor on the initial deviation")

    @property
    def min_budget(self) -> int:
        return 2 * self.horizon * (self.iterations or 1)

    @property
    def populations(self) -> list[int]:
        total = self.budget // self.horizon
        count = self.iterations or min(10, total // 2)
        shares = [self._decay**-index for index in range(count)]
        # Two each, and the rest by share.
        return [2 + int((total - 2 * count) * share / sum(shares)) for share in shares]

    @property
    def _decay(self) -> float:
        return 1

    @classmethod
    def _tuned(cls: type[Self], overrides: dict[str, Any], sizes: FastSizes, **values: Any) -> Self:
        shape = {"budget": sizes.budget, "horizon": sizes.horizon, "iterations": sizes.iterations}
        return cls._preset(overrides, **FAST, **shape, **values)


@documented()
@dataclass(frozen=True, kw_only=True)
class ICEMConfig(WarmConfig):
    """The defaults are those of Pinneri et al. (2020)."""

    noise_exponent: float = setting(2.0, NOT_NEGATIVE, "noise has a power of 1 / frequency^X")
    clip_margin: float | None = setting(0.0, NOT_NEGATIVE, CLIP_MARGIN, none="no clipping")
    num_elites: int = setting(10, at_least(1), "sequences that the policy is fitted to")
    elites_kept: float = setting(0.3, FRACTION, "share of them that the next iteration keeps")
    momentum: float = setting(0.1, FRACTION, "share of the old policy in a refit")
    population_decay: float = setting(1.25, above(0), "each iteration is this many times smaller")
    final_action: str = setting("best", _FINAL, "mean_top or best")

    @property
    def _decay(self) -> float:
        return self.population_decay

    @classmethod
    def fast(cls, **overrides: Any) -> "ICEMConfig":
        """Make the preset that was tuned on PlaNet, as `CMCGSConfig.fast` was.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        sizes = fast_sizes(overrides, horizon=12, iterations=4)
        return cls._tuned(
            overrides,
            sizes._replace(iterations=min(5, sizes.iterations)),  # more measured worse
            num_elites=max(2, round(15 * math.sqrt(sizes.steps / TUNED_AT))),
            noise_scale=1.3,
            clip_margin=0.3,
            noise_exponent=0.25,
            final_action="mean_top",
        )


@documented()
@dataclass(frozen=True, kw_only=True)
class MPPIConfig(WarmConfig):
    """The defaults are those of Williams et al. (2017): one update a decision, white noise."""

    presets = ("fast", "tdmpc2")

    tryout: str = setting("always", TRYOUTS, TRYOUT)
    iterations: int | None = setting(1, at_least(1), _ITERATIONS, none="10, or fewer if need be")
    temperature: float = setting(0.3, above(0), "of the weights, in deviations of the returns")
    # What TD-MPC2's planner does otherwise.
    raw_temperature: bool = setting(False, SWITCH, "the temperature is in the returns' own unit")
    weighted_elites: int | None = setting(None, at_least(1), "weigh only the best", none="all")
    min_noise_scale: float | None = setting(
        None, above(0), "fit the deviation, from this up to noise_scale", none="a fixed deviation"
    )
    policy_once: bool = setting(False, SWITCH, "sample the policy's sequences once a decision")
    draw_action: bool = setting(False, SWITCH, "play one sequence, drawn by its weight")
    fresh_tail: bool = setting(
        False, SWITCH, "end a warm start on the nominal action, not its last"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.min_noise_scale or 0) > self.noise_scale:
            raise ValueError(
                f"min_noise_scale is {self.min_noise_scale}; expected at most noise_scale, which "
                f"is {self.noise_scale}"
            )

    @classmethod
    def tdmpc2(
        cls, *, action_size: int = 1, episode_length: int = 500, **overrides: Any
    ) -> "MPPIConfig":
        """Make the planner of TD-MPC2 (Hansen et al., 2024), as it acts in evaluation.

        Args:
            action_size: From 20 dimensions on, there are 8 iterations in place of 6.
            episode_length: In decisions. It sets the discount.
            overrides: Any field. Another budget changes the number of sequences, and of elites.

        Returns:
            The config.
        """
        iterations = 8 if at_least(1).check("action_size", action_size) >= 20 else 6
        length = at_least(1).check("episode_length", episode_length)
        own = 3 * 512 * iterations
        budget = at_least(1).check("budget", overrides.get("budget", own))
        values = {
            "budget": budget,
            "horizon": 3,
            "iterations": iterations,
            "discount": min(max(1 - 5 / length, 0.95), 0.995),
            "weighted_elites": max(2, 64 * budget // own),
            "temperature": 2.0,
            "raw_temperature": True,
            "noise_scale": 2.0,
            "min_noise_scale": 0.05,
            "clip_margin": 0.0,
            "policy_share": 24 / 512,
            "policy_noise": 0.0,
            "policy_once": True,
            "draw_action": True,
            "fresh_tail": True,
            "tryout": "never",
        }
        return cls(**values | overrides)

    @classmethod
    def fast(cls, **overrides: Any) -> "MPPIConfig":
        """Make the preset that was tuned on PlaNet, as `CMCGSConfig.fast` was.

        Args:
            overrides: Any fields.

        Returns:
            The config.
        """
        sizes = fast_sizes(overrides, horizon=12, iterations=3)
        return cls._tuned(overrides, sizes, clip_margin=0.5, noise_scale=1.0, temperature=0.25)


@dataclass(frozen=True, kw_only=True)
class PolicyConfig(BaselineConfig):
    """The policy head alone makes no model step, whatever the budget."""

"""Config fields that carry their own range and help text, for checks and for flags."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple


@dataclasses.dataclass(frozen=True)
class Rule:
    kind: type  # what a flag's text is parsed as
    accepts: Callable[[Any], bool]
    expected: str
    choices: tuple[str, ...] = ()

    def check(self, name: str, value: Any) -> Any:
        """The value as a plain int, float, str or bool."""
        kinds: dict[type, type] = {int: Integral, float: Real}
        typed = isinstance(value, kinds.get(self.kind, self.kind))
        if not typed or isinstance(value, bool) != (self.kind is bool) or not self.accepts(value):
            raise ValueError(f"{name} is {value!r}; expected {self.expected}")
        return self.kind(value)


def at_least(low: int) -> Rule:
    return Rule(int, lambda value: value >= low, f"an integer of at least {low}")


def between(low: int, high: int) -> Rule:
    return Rule(int, lambda value: low <= value <= high, f"an integer from {low} to {high:,}")


def above(low: float) -> Rule:
    return Rule(float, lambda value: low < value < math.inf, f"a finite number above {low}")


def one_of(*choices: str) -> Rule:
    return Rule(str, lambda value: value in choices, f"one of {', '.join(choices)}", choices)


FRACTION = Rule(float, lambda value: 0 <= value <= 1, "a number from 0 to 1")
SHARE = Rule(float, lambda value: 0 < value <= 1, "a number above 0 and at most 1")
NOT_NEGATIVE = Rule(float, lambda value: 0 <= value < math.inf, "a finite number of at least 0")
TEXT = Rule(str, bool, "text")
SWITCH = Rule(bool, lambda _: True, "True or False")

# Steps that early ends leave over buy more trajectories, and so more calls, but only until those
# are this many times the calls of a decision in which nothing ends.
MOST_EFFORT = 3

COMPILE = "compile the model's step, and on a GPU replay the search as CUDA graphs"
VALUE_WEIGHT = "of the value at the horizon, if there is one"
TIE_BREAK = "of a last reward, lost far from the first state; for rewards that are all alike"
RATE_COST = "weight of the squared change between actions, from the last one played"
PAIRED = "draw the noise in opposite pairs"
CLIP_MARGIN = "fit to samples clipped this far beyond the bounds, in half ranges"


def setting(default: Any, rule: Rule, help: str, *, none: str | None = None) -> Any:
    """A dataclass field. `none` says what None means, where that is allowed."""
    if none:
        rule = dataclasses.replace(rule, expected=f"{rule.expected}, or None for {none}")
    metadata = {"rule": rule, "help": help, "none": none}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """What the configs of all planners share."""

    budget: int = setting(120_000, at_least(1), "model steps per decision and root")
    initial_std: float | None = setting(
        None, above(0), "deviation of the first actions", none="half the action range"
    )
    discount: float = setting(1.0, FRACTION, "discount per step")
    time_limit: float | None = setting(None, above(0), "seconds per decision", none="no limit")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "rule" not in field.metadata:  # a plain field of a user's own config
                continue
            if value is not None or not field.metadata["none"]:
                checked = field.metadata["rule"].check(field.name, value)
                object.__setattr__(self, field.name, checked)
        if self.budget < self.min_budget:
            raise ValueError(
                f"budget is {self.budget}; expected at least {self.min_budget} with these "
                "settings. Raise it, or shorten the trajectories"
            )

    @property
    def min_budget(self) -> int:
        """The smallest budget that pays for a decision."""
        return 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class GuidedConfig(Config):
    """For planners that can draw on their last search, and on learned heads."""

    warm_start: bool = setting(False, SWITCH, "start from the last decision's search")
    noise_exponent: float = setting(0.0, NOT_NEGATIVE, "noise has a power of 1 / frequency^X")
    clip_margin: float | None = setting(None, NOT_NEGATIVE, CLIP_MARGIN, none="no clipping")
    value_weight: float = setting(1.0, FRACTION, VALUE_WEIGHT)
    policy_share: float = setting(0.25, FRACTION, "of the trajectories follow a given policy")
    policy_noise: float = setting(0.2, NOT_NEGATIVE, "on their actions, in initial deviations")


# What the `fast` presets share. A search exploits the errors of a value that has its full weight.
FAST_HEADS = {"value_weight": 0.03, "policy_share": 0.35}
# What the `discrete` presets share. Such tasks often pay the same for every step until they end.
DISCRETE = {"budget": 2500, "tie_break": 0.5}
DISCRETE_HORIZON = 30
TUNED_AT, _LONGEST = 3000, 14


class FastSizes(NamedTuple):
    budget: int
    steps: int  # that the sizes are meant for
    horizon: int
    iterations: int


def fast_sizes(overrides: dict[str, Any], horizon: int, iterations: int) -> FastSizes:
    """Scale a horizon and iterations that were tuned at 3,000 steps.

    Under a time limit the budget is only a cap: a large one by default, that scales nothing up.
    """
    limited = overrides.get("time_limit") is not None
    budget = overrides.get("budget", Config.budget if limited else TUNED_AT)
    budget = at_least(1).check("budget", budget)
    steps = min(budget, TUNED_AT) if limited else budget
    scaled = max(4, min(_LONGEST, round(horizon + 0.75 * math.log2(steps / TUNED_AT))))
    iterations = max(1, round(iterations * (steps / TUNED_AT) ** 0.35))
    return FastSizes(budget, steps, min(budget, scaled), iterations)

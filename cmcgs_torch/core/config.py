"""Config fields that carry their own range and help text, for checks and for flags."""

import dataclasses
import inspect
import math
import textwrap
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, TypeVar


@dataclasses.dataclass(frozen=True)
class Rule:
    """The values that a setting takes."""

    kind: type  # what a flag's text is parsed as
    accepts: Callable[[Any], bool]
    expected: str
    choices: tuple[str, ...] = ()
    per_action: bool = False  # whether it also takes a list, with a value for each dimension

    def check(self, name: str, value: Any) -> Any:
        """Return the value as a plain int, float, str or bool, or raise if it is not taken."""
        value = value.tolist() if self.per_action and hasattr(value, "tolist") else value
        if self.per_action and isinstance(value, list | tuple) and value:
            single = dataclasses.replace(self, per_action=False)
            return tuple(single.check(f"a value of {name}", x) for x in value)
        kinds: dict[type, type] = {int: Integral, float: Real}
        typed = isinstance(value, kinds.get(self.kind, self.kind))
        if not typed or isinstance(value, bool) != (self.kind is bool) or not self.accepts(value):
            raise ValueError(f"{name} is {value!r}; expected {self.expected}")
        return self.kind(value)


def at_least(low: int) -> Rule:
    """Take integers from `low` on."""
    return Rule(int, lambda value: value >= low, f"an integer of at least {low}")


def between(low: int, high: int) -> Rule:
    """Take integers from `low` to `high`."""
    return Rule(int, lambda value: low <= value <= high, f"an integer from {low} to {high:,}")


def above(low: float) -> Rule:
    """Take finite numbers above `low`."""
    return Rule(float, lambda value: low < value < math.inf, f"a finite number above {low}")


def one_of(*choices: str) -> Rule:
    """Take one of some words."""
    return Rule(str, lambda value: value in choices, f"one of {', '.join(choices)}", choices)


FRACTION = Rule(float, lambda value: 0 <= value <= 1, "a number from 0 to 1")
SHARE = Rule(float, lambda value: 0 < value <= 1, "a number above 0 and at most 1")
NOT_NEGATIVE = Rule(float, lambda value: 0 <= value < math.inf, "a finite number of at least 0")
TEXT = Rule(str, bool, "text")
SWITCH = Rule(bool, lambda _: True, "True or False")

# Steps that early ends leave over buy more trajectories, and so more calls, but only until those
# are this many times the calls of a decision in which nothing ends.
MOST_EFFORT = 3

VALUE_WEIGHT = "weight of the value at the horizon, if there is one"
TRYOUT = (
    "when to play the final plans once more, and take the best: always, never, or if needed, "
    "which is with a start, a nominal action or a constraint"
)
TRYOUTS = one_of("always", "needed", "never")
CLIP_MARGIN = "fit to samples clipped this far beyond the bounds, in half ranges"

ConfigClass = TypeVar("ConfigClass", bound=type)


class Condition(NamedTuple):
    """When a planner reads a setting that it otherwise ignores."""

    words: str
    holds: Callable[[Any], Any]  # of a config


def setting(
    default: Any, rule: Rule, help: str, *, none: str | None = None, only: Condition | None = None
) -> Any:
    """Declare a field of a config, which also becomes a flag and a key of a study.

    Args:
        default: Its value unless one is given.
        rule: The values that it takes, such as `at_least(1)`.
        help: What it means, for `help()` and `--help`.
        none: What None means, if that is allowed.
        only: When it is read, if not always.

    Returns:
        A dataclass field.
    """
    if none:
        rule = dataclasses.replace(rule, expected=f"{rule.expected}, or None for {none}")
    metadata = {"rule": rule, "help": help, "none": none, "only": only}
    return dataclasses.field(default=default, metadata=metadata)


def documented(*presets: str) -> Callable[[ConfigClass], ConfigClass]:
    """Add a config's fields to its docstring, with those of its `presets` that read each."""

    def describe(kind: Any, field: dataclasses.Field[Any]) -> str:
        none, only = field.metadata["none"], field.metadata["only"]
        text = f"{field.name}: {field.metadata['help']}. The default is {field.default!r}"
        text += f", and None means {none}." if none else "."
        if only:
            readers = [name for name in presets if only.holds(getattr(kind, name)())]
            text += f" It is read only {only.words}, so by: {', '.join(readers) or 'no preset'}."
        return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)

    def decorate(kind: Any) -> Any:
        lines = [describe(kind, field) for field in dataclasses.fields(kind)]
        kind.__doc__ = "\n".join([inspect.getdoc(kind) or "", "", "Attributes:", *lines])
        return kind

    return decorate


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """What the configs of all planners share."""

    presets: ClassVar[tuple[str, ...]] = ()  # the class methods whose sizes follow the budget

    budget: int = setting(120_000, at_least(1), "model steps per decision and root")
    initial_std: float | tuple[float, ...] | None = setting(
        None,
        dataclasses.replace(above(0), per_action=True),
        "deviation of the first actions, or in Python a list with one for each dimension",
        none="half the action range",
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

    @property
    def plan_length(self) -> int | None:
        """The most actions in a plan, if the settings say."""
        return getattr(self, "horizon", None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BatchConfig(Config):
    """The settings of planners that advance many trajectories at once."""

    compile: bool = setting(
        False, SWITCH, "compile the model's step, and on a GPU replay the search as CUDA graphs"
    )
    action_rate_cost: float = setting(
        0.0, NOT_NEGATIVE, "weight of the squared change between actions, from the last one played"
    )
    tie_break: float = setting(
        0.0, FRACTION, "among equal returns, how much the distance from the first state counts"
    )
    paired_noise: bool = setting(False, SWITCH, "draw the noise in opposite pairs")
    tryout: str = setting("needed", TRYOUTS, TRYOUT)
    refine_steps: int = setting(
        0, at_least(0), "gradient steps on the final sequence, through a differentiable model"
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class GuidedConfig(Config):
    """The settings of planners that draw on their last search, and on learned heads."""

    warm_start: bool = setting(False, SWITCH, "start from the last decision's search")
    noise_exponent: float = setting(0.0, NOT_NEGATIVE, "noise has a power of 1 / frequency^X")
    clip_margin: float | None = setting(None, NOT_NEGATIVE, CLIP_MARGIN, none="no clipping")
    value_weight: float | None = setting(
        1.0, FRACTION, VALUE_WEIGHT, none="the value's own `value_weight`, or else 1"
    )
    policy_share: float = setting(0.25, FRACTION, "share of trajectories that follow a policy head")
    policy_noise: float = setting(0.2, NOT_NEGATIVE, "noise on its actions, in initial deviations")


# What `auto` and the `fast` presets share.
FAST = {"value_weight": None, "policy_share": 0.35, "tryout": "always"}
# What the `discrete` presets share. Such tasks often pay the same for every step until they end.
DISCRETE = {"budget": 2500, "tie_break": 0.5}
DISCRETE_HORIZON = 30
TUNED_AT, _LONGEST = 3000, 14
PLAYS = 2  # of each plan in a tryout


def tryout_rows(when: str, needed: bool, plans: int, budget: int, steps: int) -> int:
    """Count the rows of a tryout. There are none if they would take a quarter of the budget."""
    rows, wanted = PLAYS * plans, when == "always" or (when == "needed" and needed)
    return rows if wanted and 4 * rows * steps <= budget else 0


def refining_rows(steps: int) -> int:
    """Count the rollouts that so many gradient steps take. The last only scores their result."""
    return steps + bool(steps)


class FastSizes(NamedTuple):
    """The shape of a search, as it follows from its budget."""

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

"""From the functions that a user gave a planner, to the problem that one call searches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from cmcgs_torch.core.actions import ActionSpace, Bounds
from cmcgs_torch.core.config import Config, GuidedConfig
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.context import validate_context, with_context
from cmcgs_torch.core.episode import EpisodeState
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.problem import Problem, require_batch_axis
from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.states import Head, Model, State, flatten
from cmcgs_torch.core.terms import Terms

Result = TypeVar("Result")

_DTYPE_FAULTS = ("dtype", "scalar type", "should be the same")  # as torch words them


class Binding(NamedTuple):
    """A planner's functions, with what one call adds to them."""

    model: Model
    value: Head | None
    policy: Head | None
    constraint: Constraint | None
    bounds: Bounds
    layout: Any  # of a Gymnasium space that is no plain vector
    roots: Roots
    context: State | None

    def checked(self) -> "Binding":
        """Refuse a context that does not fit the roots, or that no function takes."""
        if self.context is not None:
            validate_context(self.context, self.roots, self[:4])
        return self

    def bound(self, function: Any) -> Any:
        """Let a function of a state and an action take flat actions, and give it any context."""
        function = with_context(function, self.context)
        return self.layout.taking_flat(function) if self.layout else function

    def problem(self, config: Config, space: ActionSpace, random: Random) -> Problem:
        """Bind the model, the heads and the terms, for plain torch."""
        terms = Terms(
            self.constraint and self.bound(self.constraint),
            getattr(config, "action_rate_cost", 0.0),
            self.layout and self.layout.snap,
            getattr(config, "tie_break", 0.0),
        )
        value, policy = self.heads(config)
        return Problem(
            self.bound(self.model),
            space,
            value,
            value_weight(config, self.value),
            policy,
            terms,
            layout=self.layout,
            random=random,
            num_roots=self.roots.size,
            root_bytes=self.roots.bytes_each,
        )

    def heads(self, config: Config) -> list[Head | None]:
        """Give the value and the policy any context. None stands for one that has no part."""
        value = self.value if value_weight(config, self.value) else None
        policy = self.policy if getattr(config, "policy_share", True) else None
        return [with_context(head, self.context) for head in (value, policy)]

    def possible_spaces(self) -> list[ActionSpace]:
        """Make the action space in each dtype that the model may want, the likeliest first."""
        return [self.bounds.space(dtype, self.roots.device) for dtype in self.roots.dtypes]

    def in_right_space(
        self, known: dict[Any, ActionSpace], run: Callable[[ActionSpace], Result]
    ) -> Result:
        """Run on each possible space until the model takes one, which is then `known`."""
        key = (self.roots.device, *self.roots.dtypes)
        spaces = [known[key]] if key in known else self.possible_spaces()
        while True:
            space = spaces.pop(0)
            try:
                result = run(space)
            except (RuntimeError, IndexError) as error:
                if not spaces or not any(words in str(error) for words in _DTYPE_FAULTS):
                    model = self.bound(self.model)
                    require_batch_axis(model, self.roots.state, space.centre[None], error)
                    raise
            else:
                known[key] = space
                return result


def value_weight(config: Config, value: Head | None) -> float:
    """Take the config's weight. The presets leave it to a value that knows its own."""
    weight = getattr(config, "value_weight", None)
    if weight is None and isinstance(config, GuidedConfig):
        weight = getattr(value, "value_weight", None)
    return 1.0 if weight is None else weight


def looking_back(problem: Problem, episode: EpisodeState, roots: State) -> Problem:
    """Give a problem what its terms need from the episode: the last action, or the first root."""
    if problem.terms.rate_cost:
        previous = episode.previous_action(problem.num_roots, problem.space)
        problem = replace(problem, previous_action=previous)
    if problem.terms.tie_break:
        problem = replace(problem, first_root=episode.note_first_root(flatten(roots).float()))
    return problem

"""An environment, and the model that planners get for it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from torch import Tensor

from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.problem import check_model
from cmcgs_torch.core.states import Features, Head, Model, State


@dataclass(frozen=True)
class Task:
    """An environment of your own, with the model that planners use on it.

    Attributes:
        env: A Gymnasium id, or a function that makes a new environment.
        model: As a planner takes it. A simulator reads the environments through its own `capture`.
        observe: `observe(state, action, observation)` makes the model's state, which is otherwise
            the observation. It gets None for the first two at an episode's start.
        features, value, policy, constraint: For the planners that take them.
        seed: `seed(number)` restarts the model's own random numbers.
        name: What tables call the task.
        precision: The model's, for the record.
        suspects: Likely causes of wrong rewards, for the warning that such a model gets.
        approximate: Whether a simulator is meant to differ from the environment, as in a test of
            robustness. Otherwise a run refuses one that does.
    """

    env: Any
    model: Model
    _: KW_ONLY
    observe: Callable[[State | None, Tensor | None, Any], State] | None = None
    features: Features | None = None
    value: Head | None = None
    policy: Head | None = None
    constraint: Constraint | None = None
    seed: Callable[[int], object] | None = None
    name: str | None = None
    precision: str = "fp32"
    suspects: str = ""
    approximate: bool = False

    def __post_init__(self) -> None:
        check_model(self.model)
        if isinstance(self.env, str):
            import gymnasium  # only now: the planners need none

            try:
                spec = gymnasium.spec(self.env)  # which a worker can make without its registration
            except gymnasium.error.Error as error:
                raise ValueError(f"env is {self.env!r}: {error}") from None
            object.__setattr__(self, "name", self.name or self.env)
            object.__setattr__(self, "env", partial(gymnasium.make, spec))
        elif not callable(self.env):
            raise ValueError(
                f"env is {self.env!r}; each episode needs its own, so give a Gymnasium id or a "
                "function that makes one"
            )

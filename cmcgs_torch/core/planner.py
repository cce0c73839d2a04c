"""The interface of every planner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.config import Config, Rule
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.states import State, check_roots, leaves
from cmcgs_torch.core.trajectories import Head, Model, Problem
from cmcgs_torch.core.warm_start import Carry

ConfigT = TypeVar("ConfigT", bound=Config)

_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")


@dataclass(frozen=True)
class Plan:
    action: Tensor  # [B, A]
    model_steps: Tensor  # [B]
    graph: Any = None  # a GraphView from CMCGS


class Decision(NamedTuple):
    """All that a search is given."""

    problem: Problem
    roots: State
    random: "Random"
    clock: Clock

    @property
    def num_roots(self) -> int:
        return count_roots(self.roots)


class Planner(ABC, Generic[ConfigT]):
    """`model(state, action)` takes N rows, and returns (next_state, reward[, done])."""

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        config: ConfigT,
        seed: int | None,
        value: Head | None = None,
        policy: Head | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"model is {model!r}; expected a function of (state, action)")
        for name, head in (("value", value), ("policy", policy)):
            if head is not None and not callable(head):
                raise ValueError(f"{name} is {head!r}; expected a function of the state, or None")
        self.model, self.config = model, config
        self._value_weight = getattr(config, "value_weight", 1.0)
        self.value = value if self._value_weight else None
        self.policy = policy if getattr(config, "policy_share", 1) else None
        self._bounds = ActionSpace.between(action_low, action_high, config.initial_std)
        self._spaces: dict[tuple[torch.device, torch.dtype], ActionSpace] = {}
        self._clock, self._carry = Clock(), Carry()
        self.seed(seed)

    def __call__(self, state: State) -> Tensor:
        """Actions [B, A] for B root states."""
        return self.plan(state).action

    @torch.no_grad()
    def plan(self, state: State) -> Plan:
        leaf = check_roots(state)
        if (key := (leaf.device, leaf.dtype)) not in self._spaces:
            self._spaces[key] = self._bounds.like(leaf)
        count, clock = count_roots(state), self._clock
        model = clock.start(self.config.time_limit, self.model, count, leaf.device)
        problem = self._problem(model, self._spaces[key])
        plan = self._plan(Decision(problem, state, Random(self._generator(leaf.device)), clock))
        action = problem.propose(state) if self.policy and not clock.scored else plan.action
        return Plan(problem.space.clip(action), plan.model_steps + clock.lost_steps, plan.graph)

    def reset(self, mask: Any = None) -> None:
        """Forget what was carried over from earlier decisions, for all roots or the masked."""
        self._carry.forget(mask)

    def keep_roots(self, mask: Any) -> None:
        """The next decision is for the masked roots only, which keep what they carry."""
        self._carry.select(mask)

    def seed(self, seed: int | None) -> None:
        """Restart the planner's own random numbers. None takes fresh entropy."""
        self._seed = None if seed is None else _SEED.check("seed", seed)
        self._generators: dict[torch.device, torch.Generator] = {}

    @abstractmethod
    def _plan(self, decision: Decision) -> Plan:
        """With its action still scaled."""

    def _problem(self, model: Model, space: ActionSpace) -> Problem:
        return Problem(model, space, self.value, self._value_weight, self.policy)

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            generator = self._generators[device] = torch.Generator(device)
            generator.manual_seed(generator.seed() if self._seed is None else self._seed)
        return self._generators[device]


class Random:
    """Samples on a generator's device. Always float32, so a seed means the same at any dtype."""

    def __init__(self, generator: torch.Generator) -> None:
        self._options: dict[str, Any] = {"generator": generator, "device": generator.device}

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float32, **self._options)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float32, **self._options)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, **self._options)

    def seeds(self, count: int) -> list[int]:
        """For the generators of other libraries."""
        return torch.randint(2**32, (count,), **self._options).tolist()


def count_roots(roots: State) -> int:
    return leaves(roots)[0].shape[0]


def state_bytes(roots: State) -> int:
    """The size of one root."""
    return sum(leaf[0].numel() * leaf.element_size() for leaf in leaves(roots))


def require_finite(best_return: Tensor, clock: Clock) -> None:
    """The one device read that every decision makes."""
    if clock.scored and not (found := best_return.isfinite()).all():
        raise ValueError(
            f"no trajectory from root {(~found).nonzero()[:, 0].tolist()} had a finite return: "
            "the model gave NaN or infinite rewards or states. Check the model and that state"
        )

"""The interface of every planner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from cmcgs_torch.actions import ActionSpace
from cmcgs_torch.fields import Config, Rule
from cmcgs_torch.states import State, check_roots, leaves
from cmcgs_torch.trajectories import Model

ConfigT = TypeVar("ConfigT", bound=Config)

_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")


@dataclass(frozen=True)
class Plan:
    action: Tensor  # [B, A]
    model_steps: Tensor  # [B]
    graph: Any = None  # a GraphView from CMCGS


class Planner(ABC, Generic[ConfigT]):
    """`model(state, action)` takes N rows, and returns (next_state, reward[, done])."""

    def __init__(
        self, model: Model, action_low: Any, action_high: Any, config: ConfigT, seed: int | None
    ) -> None:
        if not callable(model):
            raise ValueError(f"model is {model!r}; expected a function of (state, action)")
        self.model = model
        self.config = config
        self._bounds = ActionSpace.between(action_low, action_high, config.initial_std)
        self._spaces: dict[tuple[torch.device, torch.dtype], ActionSpace] = {}
        self.seed(seed)

    def __call__(self, state: State) -> Tensor:
        """Actions [B, A] for B root states."""
        return self.plan(state).action

    @torch.no_grad()
    def plan(self, state: State) -> Plan:
        leaf = check_roots(state)
        if (key := (leaf.device, leaf.dtype)) not in self._spaces:
            self._spaces[key] = self._bounds.like(leaf)
        return self._plan(state, self._spaces[key], Random(self._generator(leaf.device)))

    def reset(self, mask: Any = None) -> None:
        """Forget what was carried over from earlier decisions, for all roots or the masked."""

    def seed(self, seed: int | None) -> None:
        """Restart the planner's own random numbers. None takes fresh entropy."""
        self._seed = None if seed is None else _SEED.check("seed", seed)
        self._generators: dict[torch.device, torch.Generator] = {}

    @abstractmethod
    def _plan(self, roots: State, space: ActionSpace, random: "Random") -> Plan: ...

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


def require_finite(best_return: Tensor) -> None:
    """The one device read that every decision makes."""
    if not (found := best_return.isfinite()).all():
        raise ValueError(
            f"no trajectory from root {(~found).nonzero()[:, 0].tolist()} had a finite return: "
            "the model gave NaN or infinite rewards or states. Check the model and that state"
        )

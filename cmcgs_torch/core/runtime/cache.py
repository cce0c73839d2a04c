"""What a planner has compiled and measured for its model, its heads and its config."""

from typing import Any

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.networks import Networks
from cmcgs_torch.core.runtime.accelerator import Accelerator
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import State, signature

_MOST_BUDGETS = 8  # whose compiled code and graphs are kept


class RuntimeCache:
    """None of it depends on an episode, and a copy of the planner starts without it.

    Args:
        ingredients: The config and the user's functions that it is for.
        compile_seconds: What the planner's earlier caches have spent.
    """

    def __init__(self, ingredients: tuple[Any, ...] = (), compile_seconds: float = 0.0) -> None:
        self.checker = KernelChecker(compile_seconds)
        self.clock = Clock(self.checker)
        self.networks = Networks.of(filter(callable, ingredients))
        self.spaces: dict[tuple[Any, ...], ActionSpace] = {}  # by the state's device and dtypes
        self._ingredients = ingredients
        self._accelerators: dict[Any, Accelerator] = {}

    def serves(self, ingredients: tuple[Any, ...]) -> bool:
        """Tell whether these are the very objects that it was made for."""
        return [*map(id, ingredients)] == [*map(id, self._ingredients)]

    def accelerator(self, budget: int, context: State | None = None) -> Accelerator:
        """Return the compiled code for a budget and a context's shape. The last eight are kept."""
        key = budget if context is None else (budget, signature(context))
        known = self._accelerators.pop(key, None)  # and put back last, as the latest
        accelerator = self._accelerators[key] = known or Accelerator(self.checker)
        if len(self._accelerators) > _MOST_BUDGETS:
            del self._accelerators[next(iter(self._accelerators))]
        return accelerator

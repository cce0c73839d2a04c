"""What a planner has compiled and measured for its model, its heads and its config."""

from typing import Any

from cmcgs_torch.core import batch_norm
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.runtime.accelerator import Accelerator
from cmcgs_torch.core.runtime.checker import KernelChecker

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
        self.batch_norms = batch_norm.find_layers(filter(callable, ingredients))
        self.spaces: dict[tuple[Any, ...], ActionSpace] = {}  # by the state's device and dtypes
        self._ingredients = ingredients
        self._accelerators: dict[int, Accelerator] = {}

    def serves(self, ingredients: tuple[Any, ...]) -> bool:
        """Tell whether these are the very objects that it was made for."""
        return [*map(id, ingredients)] == [*map(id, self._ingredients)]

    def accelerator(self, budget: int) -> Accelerator:
        """Return the compiled code for a budget, and drop that of the least recent beyond eight."""
        known = self._accelerators.pop(budget, None)  # and put back last, as the latest
        self._accelerators[budget] = known or Accelerator(self.checker)
        if len(self._accelerators) > _MOST_BUDGETS:
            del self._accelerators[next(iter(self._accelerators))]
        return self._accelerators[budget]

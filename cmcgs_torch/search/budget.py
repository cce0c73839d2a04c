"""How wide, how deep and how long a search goes."""

from bisect import bisect_left
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.config import MOST_EFFORT, tryout_rows
from cmcgs_torch.search.config import CMCGSConfig

_WIDTH, _MIN_ITERATIONS = 400, 10


class Size(NamedTuple):
    """The size of the next iteration."""

    width: int
    layers: int  # of the deepest root
    depth: Tensor | None  # [B] where roots can differ; 0 once a root's budget is spent


class Budget:
    """Counts model steps, and decides on depth expansion.

    Where trajectories never end, all roots go in step, and the counts are ints on the host. Where
    they can, the counts are tensors [B], and each iteration costs one device read. Some steps may
    be `reserved` for what follows the search, and with `length` for each root its own [B].
    """

    def __init__(self, config: CMCGSConfig, width: int, reserved: Any = 0) -> None:
        self.config, self._total = config, config.budget - reserved
        self.size = Size(width, config.initial_depth, None)
        self.spent = False
        self.steps: Any = 0
        self.grew: Any = False
        self._depth: Any = config.initial_depth
        self._arrivals: Any = 0  # trajectories that have reached the last layer
        self._effort: Any = 0  # steps, if each trajectory counted as its iteration's longest

    def charge(self, length: Tensor | None, next_width: int) -> None:
        """Pay for an iteration, and size the next. `length` [B, N] is None if nothing can end."""
        config, width = self.config, self.size.width
        if length is None:
            self.steps += width * (self.size.layers + config.rollout_length)
            self._arrivals += width
        else:
            self.steps = self.steps + length.sum(1)
            self._effort = self._effort + width * length.amax(1)
            self._arrivals = self._arrivals + (self._depth <= length.T).sum(0)
        width = next_width
        # The deepest graph whose iteration is paid for even if no trajectory ends early.
        affordable = (self._total - self.steps) // width - config.rollout_length
        self.grew = (self._arrivals > config.expansion_threshold) & (self._depth < affordable)
        if config.max_depth is not None:
            self.grew = self.grew & (self._depth < config.max_depth)
        self._depth = self._depth + self.grew
        self._arrivals = self._arrivals - self._arrivals * self.grew
        going = self._depth <= affordable
        if length is None:
            self.size, self.spent = Size(width, self._depth, None), not going
        else:
            going = going & (self._effort < MOST_EFFORT * config.budget)
            depth = self._depth * going
            layers, deepest = torch.stack([self._depth, depth]).amax(1).tolist()
            self.size, self.spent = Size(width, layers, depth), not deepest


@lru_cache(maxsize=64)
def search_width(config: CMCGSConfig, reserved: int = 0) -> int:
    """Choose N: as the config sets it, or up to 400 if the budget lasts ten iterations."""
    most = (config.budget - reserved) // config.min_budget
    if config.num_trajectories is not None:
        return min(config.num_trajectories, most)

    def too_wide(width: int) -> bool:
        budget = Budget(config, width, reserved)
        for _ in range(_MIN_ITERATIONS - 1):
            budget.charge(None, width)
            if budget.spent:
                return True
        return False

    return max(1, bisect_left(range(1, min(_WIDTH, most) + 1), True, key=too_wide))


def depths(config: CMCGSConfig, reserved: int = 0) -> list[int]:
    """List the layers of each iteration, if no trajectory ends and no time runs out."""
    budget, layers = Budget(config, search_width(config, reserved), reserved), []
    while not budget.spent:
        layers.append(budget.size.layers)
        budget.charge(None, budget.size.width)
    return layers


def tryout_steps(config: CMCGSConfig, has_entrant: bool, constrained: bool) -> int:
    """Count the steps that are reserved for a tryout, if the decision has one."""
    steps = config.plan_length + config.rollout_length
    plans = 3 + (has_entrant or config.learns)
    return steps * tryout_rows(
        config.tryout, has_entrant or constrained, plans, config.budget, steps
    )

"""Give a config another budget, with the sizes that its preset has there."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, TypeVar

from cmcgs_torch.core.config import Config, refining_rows

ConfigT = TypeVar("ConfigT", bound=Config)

# The fields from which a preset derives others, in that order.
_LEADING = ("time_limit", "max_depth", "num_trajectories", "buffer_size")


def with_budget(config: ConfigT, budget: int) -> ConfigT:
    """Set the budget. A smaller one resizes a preset, whose overrides stay as they are."""
    if type(config).presets and isinstance(budget, int) and budget < config.budget:
        return _resized(config, budget)
    return replace(config, budget=budget)


@lru_cache(maxsize=64)
def before_refining(config: Any) -> Any:
    """Take the steps that `refine_steps` needs off the budget."""
    needed = refining_rows(config.refine_steps) * config.plan_length
    if config.budget - needed < config.min_budget:
        raise ValueError(
            f"refine_steps={config.refine_steps} takes {needed:,} steps, which leaves too few of "
            f"the budget of {config.budget:,} for a search; raise the budget, or refine less"
        )
    return replace(config, budget=config.budget - needed)


@lru_cache(maxsize=64)
def _resized(config: Any, budget: int) -> Any:
    """Remake the config by the preset that needs the fewest overrides to give it."""
    kind = type(config)
    makers = [kind, *(getattr(kind, name) for name in kind.presets)]
    explained = [(make, x) for make in makers if (x := _overrides(make, config)) is not None]
    if not explained:
        return replace(config, budget=budget)
    make, overrides = min(explained, key=lambda pair: len(pair[1]))
    return make(**overrides | {"budget": budget})


def _overrides(make: Callable[..., Any], config: Any) -> dict[str, Any] | None:
    """Find the overrides with which `make` gives this config. None says that it cannot."""
    values, overrides = vars(config), {"budget": config.budget}
    try:
        for names in (*([name] for name in _LEADING), [x.name for x in fields(config)]):
            made = vars(make(**overrides))
            overrides |= {x: values[x] for x in names if made.get(x) != values.get(x)}
    except ValueError:
        return None
    return overrides

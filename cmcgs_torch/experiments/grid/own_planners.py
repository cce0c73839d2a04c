"""A user's own planner: a `Planner` subclass, or its name as `module:Class`."""

import hashlib
import inspect
import pkgutil
import sys
from contextlib import suppress
from operator import attrgetter
from typing import Any

import cloudpickle

from cmcgs_torch.core.config import Config
from cmcgs_torch.core.planner import Planner, config_type
from cmcgs_torch.experiments.grid.planners import PLANNERS, Entry, parameters, short_name
from cmcgs_torch.experiments.grid.users import FROM_A_FILE, load_module


def own_planner(given: Any, home: str) -> tuple[str, Entry]:
    """Its name in the results, and how to build it. One of our own classes is that planner."""
    kind = _loaded(given, home) if isinstance(given, str) else given
    if not isinstance(kind, type) or not issubclass(kind, Planner):
        shown = given if isinstance(given, str) else "a planner"
        raise ValueError(f"{shown} is {kind!r}; expected a subclass of cmcgs_torch.Planner")
    ours = {pkgutil.resolve_name(x.planner): name for name, x in reversed(PLANNERS.items())}
    if kind in ours:
        return ours[kind], PLANNERS[ours[kind]]
    name = short_name(given) if isinstance(given, str) else kind.__name__
    if inspect.isabstract(kind):
        raise ValueError(f"{name} does not search; write its _plan(self, decision)")
    if "config" not in (taken := parameters(kind)):
        raise ValueError(
            f"{name} cannot be given its budget; its constructor must take "
            "(model, action_low, action_high, *, config)"
        )

    # A variant of one of ours gets that one's presets, unless it brings a config of its own.
    base = next((PLANNERS[ours[x]] for x in kind.__mro__ if x in ours), Entry(None, Config))
    default = taken["config"].default if isinstance(taken["config"].default, Config) else None
    config = config_type(kind) or Config
    config = type(default) if isinstance(default, config) else config
    plain = default is None or default == config()
    return name, base._replace(
        planner=kind,
        config=config,
        defaults=base.defaults if plain else {},
        leads=False,
        digest=_digest(kind),
        default=None if plain else default,
    )


def _loaded(given: str, home: str) -> Any:
    source, _, name = given.strip().rpartition(":")
    module = load_module(source, home)
    if module.__name__.startswith(FROM_A_FILE):  # which a worker could not import
        cloudpickle.register_pickle_by_value(module)
    try:
        return attrgetter(name)(module)
    except AttributeError:
        raise ValueError(f"{source} has no class {name!r}") from None


def _digest(kind: type) -> str:
    """Of its file, or in a notebook of its methods, so that no folder mixes two versions of it."""
    digest = hashlib.sha256()
    methods = [x for x in vars(kind).values() if inspect.isfunction(x)]
    for part in (sys.modules.get(kind.__module__), *methods):
        with suppress(OSError, TypeError):
            digest.update(inspect.getsource(part).encode())  # type: ignore[arg-type]
    return digest.hexdigest()[:16]

"""The planners by name. A new one is an entry of `PLANNERS`. Importing this does not load torch."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cmcgs_torch.baselines import config as configs
from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.search.config import CMCGSConfig


class Entry(NamedTuple):
    planner: Any  # a user's class, or one of ours as `pkgutil.resolve_name` takes it
    config: Any
    presets: Mapping[str, str] = {}  # its own, in place of those that tasks name
    defaults: Mapping[str, Any] = {}
    leads: bool = False  # differences are taken to the first such planner, and time from it
    searches: bool = True  # or else it plays the policy head, whatever its budget
    digest: str = ""  # of a user's code
    default: Any = None  # the config that a user's class comes with, in place of any preset

    @property
    def fields(self) -> dict[str, dataclasses.Field[Any]]:
        return {x.name: x for x in dataclasses.fields(self.config) if "rule" in x.metadata}

    @property
    def kind(self) -> Any:
        """The planner's class. This loads torch."""
        return pkgutil.resolve_name(self.planner) if isinstance(self.planner, str) else self.planner

    def taken(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Its defaults, and those of the overrides that it has."""
        return {k: v for k, v in {**self.defaults, **overrides}.items() if k in self.fields}


_NO_HEADS = {"value_weight": 0, "policy_share": 0}  # as in the paper
_PRESETS = ("planet", "control", "discrete", "toy")
_FAST = dict.fromkeys(_PRESETS, "fast")
_AUTO = dict.fromkeys(_PRESETS, "auto")

PLANNERS = {
    "cmcgs": Entry("cmcgs_torch:CMCGS", CMCGSConfig, defaults=_NO_HEADS, leads=True),
    "cmcgs-fast": Entry("cmcgs_torch:CMCGS", CMCGSConfig, _FAST, leads=True),
    "cmcgs-auto": Entry("cmcgs_torch:CMCGS", CMCGSConfig, _AUTO, leads=True),
    "cem": Entry("cmcgs_torch:CEM", configs.CEMConfig, defaults=_NO_HEADS),
    "icem": Entry("cmcgs_torch:ICEM", configs.ICEMConfig, {"planet": "fast"}),
    "mppi": Entry("cmcgs_torch:MPPI", configs.MPPIConfig, {"planet": "fast"}),
    "td-mpc2": Entry("cmcgs_torch:MPPI", configs.MPPIConfig, dict.fromkeys(_PRESETS, "tdmpc2")),
    "random": Entry("cmcgs_torch:RandomShooting", configs.RandomShootingConfig),
    "cma-es": Entry("cmcgs_torch:CMAES", configs.CMAESConfig),
    "mcts-pw": Entry("cmcgs_torch:MCTSPW", configs.MCTSPWConfig),
    "voot": Entry("cmcgs_torch:VOOT", configs.VOOTConfig),
    "mcts-abs": Entry("cmcgs_torch:MCTSAbs", configs.MCTSAbsConfig),
    "policy": Entry(
        "cmcgs_torch.baselines.policy:PolicyAlone", configs.PolicyConfig, searches=False
    ),
}


def find_planner(given: Any) -> str:
    if name := spelling.find(str(given), PLANNERS):
        return name
    raise ValueError(
        f"unknown planner {given!r}; choose from {', '.join(PLANNERS)}, or give module:Class"
    )


def short_name(given: str) -> str:
    """`module:Name`, without a folder or a suffix."""
    module, _, name = given.strip().rpartition(":")
    return f"{Path(module).name.removesuffix('.py')}:{name}" if module else name


def leader(planners: Collection[str]) -> str | None:
    return next((name for name in PLANNERS if PLANNERS[name].leads and name in planners), None)


def config_fields(
    own: Mapping[str, Entry] = {},
) -> dict[str, tuple[dataclasses.Field[Any], list[str]]]:
    """Every config field, with the planners that have it. `own` are a user's."""
    found: dict[str, tuple[dataclasses.Field[Any], list[str]]] = {}
    for planner, entry in {**PLANNERS, **own}.items():
        for name, field in entry.fields.items():
            found.setdefault(name, (field, []))[1].append(planner)
    return found


def make_config(planner: str | Entry, preset: str, overrides: Mapping[str, Any]) -> Config:
    """Make a preset, with those of the overrides that the planner has."""
    entry = PLANNERS[planner] if isinstance(planner, str) else planner
    if entry.default is not None:
        return dataclasses.replace(entry.default, **entry.taken(overrides))
    preset = entry.presets.get(preset, preset)
    make = entry.config if preset == "planet" else getattr(entry.config, preset, entry.config)
    return make(**entry.taken(overrides))


def weighs_value(config: Mapping[str, Any]) -> bool:
    """Tell whether a config's fields give a value head any weight, which may be its own."""
    weight = config.get("value_weight", 0)
    return bool(weight) or (weight is None and "policy_share" in config)


def make_planner(
    planner: str | Entry, config: Config, model: Any, space: Any, **offered: Any
) -> Any:
    """It gets those of the offered arguments that it takes, and a value only with a weight."""
    if not weighs_value(vars(config)):
        offered.pop("value", None)
    kind = (PLANNERS[planner] if isinstance(planner, str) else planner).kind
    taken = {key: x for key, x in offered.items() if key in parameters(kind) and x is not None}
    if offered.get("constraint") and "constraint" not in taken:
        raise ValueError(f"{kind.__name__} takes no constraint; choose CMCGS, CEM, iCEM or MPPI")
    return kind.for_space(model, space, config=config, **taken)


def parameters(kind: Any) -> dict[str, inspect.Parameter]:
    """Of its constructor, with those that it hands on to its bases as `**options`."""
    from cmcgs_torch.core.planner import OPTIONAL_FUNCTIONS, Planner  # which loads torch

    found: dict[str, inspect.Parameter] = {}
    for base in (x for x in kind.__mro__ if "__init__" in vars(x)):
        own = inspect.signature(vars(base)["__init__"]).parameters
        unused = set(OPTIONAL_FUNCTIONS) - set(kind.takes) if base is Planner else ()
        found = {**{name: x for name, x in own.items() if name not in unused}, **found}
        if not any(x.kind is x.VAR_KEYWORD for x in own.values()):
            break
    return found

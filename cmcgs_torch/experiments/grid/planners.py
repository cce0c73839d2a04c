"""The planners by name. A new one is an entry of `PLANNERS`. Importing this does not load torch."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from cmcgs_torch.baselines import config as configs
from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.search.config import CMCGSConfig


class Entry(NamedTuple):
    planner: str  # its class, as `pkgutil.resolve_name` takes it
    config: Any
    presets: Mapping[str, str] = {}  # its own, in place of those that tasks name
    defaults: Mapping[str, Any] = {}
    leads: bool = False  # differences are taken to the first such planner, and time from it
    searches: bool = True  # or else it plays the policy head, whatever its budget

    @property
    def fields(self) -> dict[str, dataclasses.Field[Any]]:
        return {field.name: field for field in dataclasses.fields(self.config)}


_NO_HEADS = {"value_weight": 0, "policy_share": 0}  # as in the paper
_FAST = dict.fromkeys(("planet", "control", "toy"), "fast")

PLANNERS = {
    "cmcgs": Entry("cmcgs_torch:CMCGS", CMCGSConfig, defaults=_NO_HEADS, leads=True),
    "cmcgs-fast": Entry("cmcgs_torch:CMCGS", CMCGSConfig, _FAST, leads=True),
    "cem": Entry("cmcgs_torch:CEM", configs.CEMConfig, defaults=_NO_HEADS),
    "icem": Entry("cmcgs_torch:ICEM", configs.ICEMConfig, {"planet": "fast"}),
    "mppi": Entry("cmcgs_torch:MPPI", configs.MPPIConfig, {"planet": "fast"}),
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
    raise ValueError(f"unknown planner {given!r}; choose from {', '.join(PLANNERS)}")


def leader(planners: Collection[str]) -> str | None:
    return next((name for name in PLANNERS if PLANNERS[name].leads and name in planners), None)


def config_fields() -> dict[str, tuple[dataclasses.Field[Any], list[str]]]:
    """Every config field, with the planners that have it."""
    found: dict[str, tuple[dataclasses.Field[Any], list[str]]] = {}
    for planner, entry in PLANNERS.items():
        for name, field in entry.fields.items():
            found.setdefault(name, (field, []))[1].append(planner)
    return found


def make_config(
    planner: str, preset: str, overrides: Mapping[str, Any], *, first: bool = False
) -> Config:
    """A preset, with those of the overrides that the planner has.

    One that has been retuned since the `first` release keeps its old values as `_first_NAME`.
    """
    entry = PLANNERS[planner]
    preset = entry.presets.get(preset, preset)
    make = entry.config if preset == "planet" else getattr(entry.config, preset)
    make = getattr(entry.config, f"_first_{preset}", make) if first else make
    return make(**{k: v for k, v in {**entry.defaults, **overrides}.items() if k in entry.fields})


def make_planner(name: str, config: Config, model: Any, space: Any, **offered: Any) -> Any:
    """It gets those of the offered arguments that it takes, and a value only with a weight."""
    if not getattr(config, "value_weight", None):
        offered.pop("value", None)
    planner = pkgutil.resolve_name(PLANNERS[name].planner)
    takes = inspect.signature(planner).parameters
    taken = {key: x for key, x in offered.items() if key in takes and x is not None}
    return planner(model, space.low, space.high, config=config, **taken)

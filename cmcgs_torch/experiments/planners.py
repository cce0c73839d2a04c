"""The planners by name. Importing this does not load torch."""

import dataclasses
import inspect
from importlib import import_module
from typing import Any

import cmcgs_torch
from cmcgs_torch.baselines import config as baselines
from cmcgs_torch.core.config import Config
from cmcgs_torch.search.config import CMCGSConfig

PLANNERS: dict[str, tuple[str, Any]] = {
    "cmcgs": ("CMCGS", CMCGSConfig),
    "cmcgs-fast": ("CMCGS", CMCGSConfig),
    "cem": ("CEM", baselines.CEMConfig),
    "icem": ("ICEM", baselines.ICEMConfig),
    "mppi": ("MPPI", baselines.MPPIConfig),
    "random": ("RandomShooting", baselines.RandomShootingConfig),
    "cma-es": ("CMAES", baselines.CMAESConfig),
    "mcts-pw": ("MCTSPW", baselines.MCTSPWConfig),
    "voot": ("VOOT", baselines.VOOTConfig),
    "mcts-abs": ("MCTSAbs", baselines.MCTSAbsConfig),
    "policy": ("PolicyAlone", baselines.PolicyConfig),
}


def config_fields() -> dict[str, tuple[dataclasses.Field[Any], list[str]]]:
    """Every config field, with the planners that have it."""
    found: dict[str, tuple[dataclasses.Field[Any], list[str]]] = {}
    for planner, (_, config) in PLANNERS.items():
        for field in dataclasses.fields(config):
            found.setdefault(field.name, (field, []))[1].append(planner)
    return found


def make_config(planner: str, preset: str, overrides: dict[str, Any]) -> Config:
    """The paper's settings, with those of the overrides that the planner has."""
    config = PLANNERS[planner][1]
    own = {field.name for field in dataclasses.fields(config)}
    if planner in ("cmcgs", "cem"):  # the paper's planners have no heads
        overrides = {"value_weight": 0, "policy_share": 0, **overrides}
    if planner == "cmcgs-fast" or (preset == "planet" and planner in ("icem", "mppi")):
        preset = "fast"
    make = config if preset == "planet" else getattr(config, preset)
    return make(**{name: value for name, value in overrides.items() if name in own})


def make_planner(name: str, config: Config, model: Any, space: Any, **offered: Any) -> Any:
    """It gets those of the offered arguments that it takes, and a value only with a weight."""
    if not getattr(config, "value_weight", None):
        offered.pop("value", None)
    module = import_module("cmcgs_torch.baselines.policy") if name == "policy" else cmcgs_torch
    planner = getattr(module, PLANNERS[name][0])
    taken = {k: v for k, v in offered.items() if k in inspect.signature(planner).parameters}
    return planner(model, space.low, space.high, config=config, **taken)

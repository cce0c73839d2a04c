"""The planners by name. Importing this does not load torch."""

import dataclasses
from typing import Any

import cmcgs_torch
from cmcgs_torch.baselines.config import CEMConfig, RandomShootingConfig
from cmcgs_torch.fields import Config
from cmcgs_torch.search.config import CMCGSConfig

PLANNERS: dict[str, tuple[str, Any]] = {
    "cmcgs": ("CMCGS", CMCGSConfig),
    "cem": ("CEM", CEMConfig),
    "random": ("RandomShooting", RandomShootingConfig),
}


def config_fields() -> dict[str, tuple[dataclasses.Field[Any], list[str]]]:
    """Every config field, with the planners that have it."""
    found: dict[str, tuple[dataclasses.Field[Any], list[str]]] = {}
    for planner, (_, config) in PLANNERS.items():
        for field in dataclasses.fields(config):
            found.setdefault(field.name, (field, []))[1].append(planner)
    return found


def make_config(planner: str, task: str, overrides: dict[str, Any]) -> Config:
    """The paper's settings for this task, with those of the overrides that the planner has."""
    config = PLANNERS[planner][1]
    own = {field.name for field in dataclasses.fields(config)}
    preset = config.toy if task == "toy" else config
    return preset(**{name: value for name, value in overrides.items() if name in own})


def make_planner(name: str, config: Config, model: Any, space: Any, features: Any) -> Any:
    extra = {"features": features} if isinstance(config, CMCGSConfig) else {}
    planner = getattr(cmcgs_torch, PLANNERS[name][0])
    return planner(model, space.low, space.high, config=config, **extra)

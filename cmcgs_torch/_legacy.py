"""All that keeps programs and result folders of earlier releases working.

Old import paths give the very module that took their place, and old names the same object. This
imports nothing of the package, so that any part of it may use this.
"""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import reduce
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_BENCH = ("clustering", "contenders", "counting", "decision", "run", "scaling", "setup", "timing")
_SORTED = {  # from experiments/ into its folders
    "grid": ("planners", "settings", "tasks"),
    "play": ("episodes", "matching", "video", "workers"),
    "results": ("headers", "intervals", "store", "summary"),
    "training": ("recipes",),
}
MOVED = {
    "_moved": "_legacy",
    "actions": "core.actions",
    "autocast": "core.autocast",
    "carry": "core.warm_start",
    "clock": "core.deadline",
    "clustering.rounds": "clustering.merging",
    "clustering.screening": "clustering.merging_cpu",
    "colour": "core.noise",
    "core.accelerator": "core.cuda.accelerator",
    "core.graphs_cuda": "core.cuda.graphs",
    "core.rehearsal": "core.cuda.capture_check",
    "core.tally": "core.rollout_stats",
    "core.tally_cpu": "core.rollout_stats_cpu",
    "core.triton_first": "cmcgs_jit.triton_first",
    "drawing": "experiments.report.drawing",
    "dropin": "adapters.kaixhin",
    "experiments.bench": "bench",
    **{f"experiments.bench.{name}": f"bench.{name}" for name in _BENCH},
    **{
        f"experiments.{name}": f"experiments.{folder}.{name}"
        for folder, names in _SORTED.items()
        for name in names
    },
    "experiments.doctor": "cli.doctor",
    "experiments.ledger": "experiments.run",
    "experiments.machine": "core.machine",
    "experiments.plot": "experiments.report.figures",
    "experiments.report.merge": "experiments.results.merge",
    "experiments.study": "experiments.grid",
    "experiments.study.file": "experiments.grid.study",
    "experiments.study.grid": "experiments.grid.arms",
    "experiments.study.run": "experiments.run",
    "experiments.study.slurm": "experiments.play.slurm",
    "fields": "core.config",
    "memory": "core.memory",
    "planner": "core.planner",
    "search.bandit": "search.rules",
    "search.compiled": "core.cuda.accelerator",
    "states": "core.states",
    "trajectories": "core.trajectories",
}
RENAMED = {  # by today's module: an old name, and today's, with its module if that is another
    "core.cuda.capture_check": {"Rehearsal": "CaptureCheck"},
    "core.deadline": {"Clock.chore": "Clock.optional_work"},
    "core.rollout_stats": {"Tally": "RolloutStats"},
    "core.warm_start": {"Carry": "WarmStart"},
    "search.ablations": {"full_misfit": "full_neg_log_likelihood"},
    "search.arrays_cpu": {"Rules": "search.kernel_params:KernelParams"},
    "search.rules": {"Visit": "NodeContext"},
    "search.warm": {"harvest": "elite_means"},
    "search.widen": {"adopt": "apply_clusters"},
}
_PREFIX = "cmcgs_torch."

# The settings that the first release lacked, by planner, with the value that its commands acted on.
# They are left out of a folder's name, so that a command finds the folder that it began then.
ADDED_SINCE: dict[str, dict[str, Any]] = {
    **{name: {"compile": False} for name in ("icem", "mppi", "random", "cma-es")},
    "cem": {"compile": False, "value_weight": 0.0},
}
# Settings that came later, which are left out of a folder's name while they are at their default.
LATER_SETTINGS = (
    *("action_rate_cost", "raw_temperature", "weighted_elites", "min_noise_scale"),
    *("policy_once", "draw_action", "paired_noise", "bandit_temperature", "noise_factor"),
    *("adaptive_noise", "foresight", "feedback", "feedback_pull", "feedback_ridge"),
    "tie_break",
)
# Heads came with these two settings, so a folder without them used none.
WITHOUT_HEADS = {"value_weight": 0.0, "policy_share": 0.0}
# The first release's `fast` presets, from a config class and overrides.
_FIRST_FAST: dict[str, Callable[[Any, dict[str, Any]], Any]] = {
    "CMCGSConfig": lambda kind, given: kind._fast({"noise_exponent": 0.5, **given}, horizon=10),
    "ICEMConfig": lambda kind, given: kind._fast(given, iterations=5, noise_scale=0.7),
    "MPPIConfig": lambda kind, given: kind._fast(given, 14, noise_scale=0.7, temperature=0.4),
}


def new_name(old: str) -> str:
    return MOVED[old] if MOVED[old].startswith("cmcgs_jit.") else _PREFIX + MOVED[old]


class Redirect:
    """A finder for `sys.meta_path`, and the loader of the paths that have moved."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        own = name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None
        if own in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        if own in RENAMED and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
            return spec
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = import_module(new_name(name.removeprefix(_PREFIX)))


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for old, new in RENAMED[self.name.removeprefix(_PREFIX)].items():
            (*owner, name), (home, _, today) = old.split("."), new.rpartition(":")
            found = reduce(
                getattr, today.split("."), import_module(_PREFIX + home) if home else module
            )
            setattr(reduce(getattr, owner, module), name, found)


def first_config(entry: Any, preset: str, overrides: Mapping[str, Any]) -> Any:
    """Make a planner's config as the first release did. None if its preset is as it was."""
    make = _FIRST_FAST.get(entry.config.__name__)
    retuned = make and entry.presets.get(preset) == "fast" and isinstance(entry.planner, str)
    return make(entry.config, entry.taken(overrides)) if make and retuned else None


def with_legacy_presets(grid: Any, folder: Any, stored: Callable[[Any], dict[str, Any]]) -> Any:
    """Keep the first release's presets in a folder that began on them.

    `stored(arm)` is the config that the folder has for an arm.
    """

    def played(arm: Any) -> bool:
        there = stored(arm).items()
        return all(x in there or x[0] == "compile" for x in asdict(arm.config).items())

    def first(arm: Any) -> Any:
        try:
            return replace(
                arm, config=first_config(arm.entry, arm.source.preset, arm.overrides) or arm.config
            )
        except ValueError:  # that release would not have taken these overrides
            return arm

    if not any(not played(arm) and played(first(arm)) for arm in grid.arms):
        return grid
    warnings.warn(
        f"{folder} began on an earlier release's presets, and keeps them; for today's, choose "
        "another --out",
        stacklevel=1,
    )
    return replace(grid, arms=[first(arm) for arm in grid.arms])

"""Import paths of earlier releases. Each gives the very module that took its place."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_BENCH = ("clustering", "contenders", "counting", "decision", "run", "scaling", "setup", "timing")
_SORTED = {  # from experiments/ into its folders
    "grid": ("planners", "settings", "tasks"),
    "play": ("episodes", "matching", "video", "workers"),
    "results": ("headers", "intervals", "store", "summary"),
    "training": ("recipes",),
}
MOVED = {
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
    "search.compiled": "core.cuda.accelerator",
    "states": "core.states",
    "trajectories": "core.trajectories",
}
_PREFIX = "cmcgs_torch."


def new_name(old: str) -> str:
    return MOVED[old] if MOVED[old].startswith("cmcgs_jit.") else _PREFIX + MOVED[old]


class Redirect:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = import_module(new_name(name.removeprefix(_PREFIX)))

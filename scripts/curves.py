"""Gather the episodes behind the curves of return against time, and time their decisions.

The episodes were played on several machines. So this times all planners and budgets of a task in
turns, on one root of one machine, and writes results/curves/times.json.

    python scripts/curves.py
"""

import argparse
import json
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

from gymnasium.spaces import Box

from cmcgs_torch import machine
from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import interleave
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config, make_planner
from cmcgs_torch.experiments.results import scales
from cmcgs_torch.experiments.results.intervals import Estimate, mean_of_tasks
from cmcgs_torch.experiments.results.merge import merge
from cmcgs_torch.experiments.results.store import Record
from planet.atomic import write_json

RESULTS = Path(__file__).parents[1] / "results"
NAMES = ("cmcgs-auto", "cmcgs", "icem", "mppi", "cem")
BUDGETS = (1000, 3000, 12_000, 120_000)
SEVEN, THIRD_PARTY = "seven tasks", "third-party cheetah"
SOURCES = {
    SEVEN: ("curves/seven*", "auto/mppi", "auto/icem-cem", "12000", "120000"),
    THIRD_PARTY: ("curves/third-party*",),
}
EQUAL_STEPS = "mppi at equal steps"  # beside cmcgs-auto at 3,000


class Point(NamedTuple):
    mean: Estimate
    episodes: int  # of each task
    ms: float


def episodes(results: Path, panel: str) -> dict[tuple[str, int], dict[str, list[Record]]]:
    """By planner and budget, and then by task. The paper's table gives CEM at equal steps."""
    folders = [path for pattern in SOURCES[panel] for path in sorted(results.glob(pattern))]
    found: Any = defaultdict(lambda: defaultdict(list))
    for x in merge(folders).records:
        if not x["matched"] or x["budget"] < 12_000:
            found[x["planner"], x["budget"]][x["task"]].append(x)
    return {(name, n): found[name, n] for name in NAMES for n in BUDGETS if (name, n) in found}


def points(results: Path, panel: str) -> dict[tuple[str, int], Point]:
    times = json.loads((results / "curves/times.json").read_text("utf-8"))[panel]

    def point(name: str, budget: int, tasks: dict[str, list[Record]]) -> Point:
        returns = [[x["return"] for x in own] for own in tasks.values()]
        mean = mean_of_tasks(returns, [*map(scales.extremes, tasks, returns)])
        mean = mean.within(scales.limits(next(iter(tasks))))
        seconds = fmean(median(times[task][f"{name}/{budget}"]) for task in tasks)
        return Point(mean, min(map(len, returns)), 1000 * seconds)

    return {key: point(*key, tasks) for key, tasks in episodes(results, panel).items()}


def config_of(record: Record) -> Any:
    """With the steps that it really had, where those were matched in time."""
    entry = PLANNERS[record["planner"]]
    matched = {"budget": round(record["model_steps_per_decision"])} if record["matched"] else {}
    return entry.config(**entry.taken(record["config"] | matched))


def seconds(checkpoint: str, configs: dict[str, tuple[str, Any]], rounds: int) -> Any:
    arena = Arena(Setup(checkpoint=checkpoint, device="cpu"))
    world, space = arena.world, Box(-1, 1, arena.high.shape)
    planners = {
        key: make_planner(name, config, world.imagine, space, features=world.features, seed=0)
        for key, (name, config) in configs.items()
    }
    return interleave({key: partial(x, arena.roots) for key, x in planners.items()}, rounds)


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--checkpoint", default="weights/cheetah-run", help="the third-party one")
    parser.add_argument("--rounds", type=int, default=5, help="timed turns of each planner")
    options = parser.parse_args()
    machine.set_up_process(1)
    found: dict[str, Any] = {"hardware": machine.hardware("cpu")}
    for panel in (THIRD_PARTY, SEVEN):
        by_task: Any = defaultdict(
            lambda: {EQUAL_STEPS: ("mppi", make_config("mppi", "planet", {}))}
        )
        for (name, budget), tasks in episodes(RESULTS, panel).items():
            for task, records in tasks.items():
                by_task[task][f"{name}/{budget}"] = name, config_of(records[0])
        found[panel] = {
            task: seconds(task if panel == SEVEN else options.checkpoint, configs, options.rounds)
            for task, configs in by_task.items()
        }
    write_json(RESULTS / "curves/times.json", found)


if __name__ == "__main__":
    main()

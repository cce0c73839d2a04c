"""Play CEM or CMCGS at several budgets, and hold what its plans promise to what follows.

    python scripts/optimism.py walker-walk --horizon 8 --budgets 12000 120000
    python scripts/optimism.py walker-walk --cmcgs max_depth=5 rollout_length=3

It prints a Markdown table. All but its last column are rewards of a decision. The first three
are on the model's own scale, which on some shipped weights holds a value.
"""

import argparse
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch import machine
from cmcgs_torch.cli.main import reporting
from cmcgs_torch.core.states import State
from cmcgs_torch.experiments.grid.arms import Arm, resolve
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.play.episodes import Player, steps
from cmcgs_torch.experiments.play.forecast import forecast
from cmcgs_torch.experiments.report.formats import as_markdown
from cmcgs_torch.experiments.results.intervals import estimate
from cmcgs_torch.experiments.results.summary import interval
from planet import files
from planet.atomic import write_json


def measure(arm: Arm, where: Machine) -> dict[str, list[float]]:
    """Each episode's means, over the stretches of a horizon that it holds."""
    player, promises = Player(arm, arm.source.open(where), "cpu"), []
    reward_model, depths = files.read(arm.task).reward_model, []

    def decide(state: State) -> Tensor:
        plan = player.planner.plan(state)
        promises.append(plan.expected_return.tolist())
        depths.append(plan.sequence.shape[1])  # a small budget stops short of max_depth
        return plan.action

    with ExitStack() as stack:
        episodes = steps(player.task, *player.begin(stack, arm.seeds), decide, "cpu")
        played = list(islice(episodes, arm.max_decisions))
    horizon = depths[0] + getattr(arm.config, "rollout_length", 0)
    if not (starts := range(len(played) - horizon)):
        raise ValueError(f"an episode needs more decisions than the horizon's {horizon}")
    actions = torch.stack([step.action for step in played])
    seen = np.array([reward_model(*x.state).tolist() for x in played[1:]])
    real = np.array([step.rewards for step in played])
    sums = {
        "the plan promises": promises[: len(starts)],
        "forecast for the actions played": [
            forecast(player.task, played[t].state, actions[t : t + horizon]) for t in starts
        ],
        "at the states reached": [seen[t : t + horizon].sum(0) for t in starts],
        "the task pays": [real[t : t + horizon].sum(0) for t in starts],
    }
    found = {name: (np.mean(x, 0) / horizon).tolist() for name, x in sums.items()}
    return found | {"controls at a bound": (actions.abs() >= 1).float().mean((0, 2)).tolist()}


def table(record: dict[str, Any]) -> list[list[str]]:
    lines = [
        [f"{int(budget):,}", *(interval(estimate(x), ".2f") for x in found.values())]
        for budget, found in record["budgets"].items()
    ]
    return [["steps", *next(iter(record["budgets"].values()))], *lines]


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("task", help="one with shipped weights")
    parser.add_argument("--budgets", nargs="+", default=[12_000, 120_000], help="model steps")
    planner = parser.add_mutually_exclusive_group()
    planner.add_argument("--horizon", default=12, help="of CEM")
    planner.add_argument("--cmcgs", nargs="+", metavar="NAME=VALUE", help="play it, and not CEM")
    for name, default in {"seed": 0, "episodes": 4, "max-decisions": None}.items():
        parser.add_argument(f"--{name}", default=default, help="as for `cmcgs eval`")
    parser.add_argument("--json", type=Path, help="a file for each episode's figures")
    options = vars(parser.parse_args())
    path, task, horizon, cmcgs = map(options.pop, ("json", "task", "horizon", "cmcgs"))
    machine.set_up_process(1)
    config = dict(x.partition("=")[::2] for x in cmcgs) if cmcgs else {"horizon": horizon}
    options |= {"planners": ("cmcgs" if cmcgs else "cem",), "config": config}
    grid = resolve(Settings(tasks=(task,), device="cpu", **options))
    budgets = {arm.budget: measure(arm, grid.machine) for arm in grid.arms}
    record = {"settings": grid.asked, "hardware": machine.hardware("cpu"), "budgets": budgets}
    print(as_markdown(table(record)))
    if path:
        write_json(path, record)
    return 0


if __name__ == "__main__":
    raise SystemExit(reporting(main, ""))

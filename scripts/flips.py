"""Replay a batch of the cheetah with cmcgs-fast, and hold its model's forecasts to what followed.

    python scripts/flips.py --checkpoint weights/cheetah-run --seed 5000

A forecast is the model's return for the next actions that were really played, as many as the search
looks ahead. It prints them by how the cheetah lay at their start and their end, and counts flips.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

from cmcgs_torch import machine
from cmcgs_torch.cli.main import reporting
from cmcgs_torch.experiments.grid.arms import resolve
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.play.episodes import Player, steps
from cmcgs_torch.experiments.play.forecast import forecast
from cmcgs_torch.experiments.report.formats import as_markdown
from cmcgs_torch.experiments.results.intervals import estimate
from cmcgs_torch.experiments.results.summary import interval
from planet.atomic import write_json

TIPPED = 90  # degrees of pitch
PHASES = {(False, False): "running", (False, True): "tipping over", (True, True): "tipped over"}


def replay(settings: Settings) -> dict[str, Any]:
    """Each list has a row a decision, and a column an episode. A pitch follows its action."""
    grid = resolve(settings)
    [arm] = grid.arms
    player = Player(arm, arm.source.open(grid.machine), "cpu")
    played, pitches, horizon = [], [], player.planner.config.max_depth
    with ExitStack() as stack:
        envs, frames = player.begin(stack, arm.seeds)
        for step in steps(player.task, envs, frames, player.planner, "cpu"):
            played.append(step)
            pitches.append([np.degrees(env.physics.named.data.qpos["rooty"][0]) for env in envs])
            if len(played) == arm.max_decisions:
                break
    actions = torch.stack([step.action for step in played])
    forecasts = [
        forecast(player.task, step.state, actions[start : start + horizon])
        for start, step in enumerate(played[: max(0, len(played) - horizon + 1)])
    ]
    rewards = [step.rewards for step in played]
    found: dict[str, Any] = {"pitch": pitches, "reward": rewards, "forecast": forecasts}
    about = {"seeds": list(arm.seeds), "horizon": horizon, "hardware": machine.hardware("cpu")}
    return about | {name: np.round(x, 2).tolist() for name, x in found.items()}


def is_tipped(record: dict[str, Any]) -> np.ndarray:
    return np.cos(np.radians(record["pitch"])) < np.cos(np.radians(TIPPED))


def table(record: dict[str, Any]) -> list[list[str]]:
    rewards, horizon, tipped = np.array(record["reward"]), record["horizon"], is_tipped(record)
    found: dict[str, list[tuple[int, float, float]]] = {name: [] for name in PHASES.values()}
    for (start, episode), foreseen in np.ndenumerate(record["forecast"]):
        ends = (start > 0 and tipped[start - 1, episode], tipped[start + horizon - 1, episode])
        if ends in PHASES:
            real = rewards[start : start + horizon, episode].sum()
            found[PHASES[ends]].append((episode, foreseen, real))
    lines = [["the cheetah is", "episodes", "forecasts", "mean forecast", "mean real return"]]
    for phase, own in found.items():
        if own:
            episodes, *returns = zip(*own, strict=True)
            counts = (str(len(set(episodes))), f"{len(own):,}")
            lines.append([phase, *counts, *(f"{fmean(x):.1f}" for x in returns)])
    return lines


def counts(records: list[dict[str, Any]]) -> list[list[str]]:
    lines = [["layers", "mean return [95%]", "n", "tip over", "end tipped over"]]
    for record in records:
        tipped, returns = is_tipped(record), np.sum(record["reward"], 0).tolist()
        found = (len(returns), tipped.any(0).sum(), tipped[-1].sum())
        lines.append([str(record["horizon"]), interval(estimate(returns), ".0f"), *map(str, found)])
    return lines


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    for name, default in {"checkpoint": None, "seed": 0, "episodes": 5}.items():
        parser.add_argument(f"--{name}", default=default, help="as for `cmcgs eval`")
    for name in ("max-decisions", "max-depth"):
        parser.add_argument(f"--{name}", help="as for `cmcgs eval`")
    parser.add_argument("--json", type=Path, help="a file for each decision's figures")
    options = vars(parser.parse_args())
    path, depth = map(options.pop, ("json", "max_depth"))
    options["config"] = {"max_depth": depth} if depth else {}
    machine.set_up_process(1)
    record = replay(
        Settings(tasks=("cheetah-run",), planners=("cmcgs-fast",), device="cpu", **options)
    )
    print(as_markdown(table(record)), as_markdown(counts([record])), sep="\n\n")
    if path:
        write_json(path, record)
    return 0


if __name__ == "__main__":
    raise SystemExit(reporting(main, ""))

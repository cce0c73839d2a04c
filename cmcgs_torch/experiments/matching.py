"""Find the budgets at which the baselines take as long as CMCGS."""

import statistics
import time
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from cmcgs_torch.experiments.episodes import Player, timed
from cmcgs_torch.experiments.settings import Arm, Settings

_MIN_ROUNDS, _MAX_ROUNDS, _SECONDS = 6, 100, 40
_WARM_UP = 2  # rounds: one for the caches, and one to get the budgets near


def with_budget(arm: Arm, budget: float) -> Arm:
    return replace(
        arm, config=replace(arm.config, budget=max(round(budget), arm.config.min_budget))
    )


def match_time(reference: Arm, baselines: list[Arm], settings: Settings) -> dict[str, int]:
    """The reference plays, and the baselines are timed right after it on the same states.

    A slow moment of the machine then hits both sides of a ratio.
    """
    player = Player(reference, settings)
    arms = {arm.planner: arm for arm in baselines}
    estimates: dict[str, list[float]] = {name: [] for name in arms}

    def decide(state: Any) -> torch.Tensor:
        plan, target = timed(player.planner, state)
        for name, arm in arms.items():
            seconds = timed(player.planner_for(arm), state)[1]
            estimates[name].append(arm.config.budget * target / seconds)
            # Not the first third, because a small budget's fixed costs make it a poor guide.
            settled = estimates[name][max(_WARM_UP, len(estimates[name]) // 3) :]
            growth = min(statistics.median(settled or estimates[name][-1:]), 8 * arm.config.budget)
            arms[name] = with_budget(arm, growth)
        return plan.action

    seeds = settings.seeds(reference.task)[: settings.batch_size]
    with player.environments(seeds) as (envs, observations):
        policy, deadline = player.task.start(decide, 0, envs), time.monotonic() + _SECONDS
        for number in tqdm(range(_MAX_ROUNDS), "matching time", leave=False, disable=None):
            for row, action in enumerate(policy(observations)):
                observation, _, *ended, _ = envs[row].step(action)
                observations[row] = envs[row].reset()[0] if any(ended) else observation
            if number + 1 >= _MIN_ROUNDS and time.monotonic() > deadline:
                break
    return {name: arm.config.budget for name, arm in arms.items()}

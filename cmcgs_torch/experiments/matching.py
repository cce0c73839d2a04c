"""Find the budgets at which the baselines take as long as CMCGS."""

import statistics
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from cmcgs_torch.experiments.episodes import Player, timed
from cmcgs_torch.experiments.settings import Arm, Settings

_MIN_ROUNDS, _MAX_ROUNDS, _SECONDS = 6, 100, 40
_WARM_UP = 2  # rounds: one for the caches, and one to get the budgets near
# Where rows cost nothing, as on a large GPU, no budget would take long enough.
_MAX_GROWTH, _MAX_RATIO = 8, 100  # in a round, and over the reference's budget
_CLOSE = 0.05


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
    planners = {name: player.planner_for(arm) for name, arm in arms.items()}
    estimates: dict[str, list[float]] = {name: [] for name in arms}
    budgets = {name: float(arm.config.budget) for name, arm in arms.items()}
    spent = 0.0

    def decide(state: Any) -> torch.Tensor:
        nonlocal spent
        plan, target = timed(player.planner, state)
        spent += target
        for name, planner in planners.items():
            budget, seconds = planner.config.budget, timed(planner, state)[1]
            estimates[name].append(budget * target / seconds)
            # Not the first third, because a small budget's fixed costs make it a poor guide.
            settled = estimates[name][max(_WARM_UP, len(estimates[name]) // 3) :]
            most = min(_MAX_GROWTH * budget, _MAX_RATIO * reference.config.budget)
            budgets[name] = min(statistics.median(settled or estimates[name][-1:]), most)
            if abs(budgets[name] / budget - 1) > _CLOSE:  # a new planner compiles anew
                planners[name] = player.planner_for(with_budget(arms[name], budgets[name]))
            spent += seconds
        return plan.action

    seeds = settings.seeds(reference.task)[: settings.batch_size]
    with player.environments(seeds) as (envs, observations):
        policy = player.task.start(decide, 0, envs)
        for number in tqdm(range(_MAX_ROUNDS), "matching time", leave=False, disable=None):
            for row, action in enumerate(policy(observations)):
                observation, _, *ended, _ = envs[row].step(action)
                observations[row] = envs[row].reset()[0] if any(ended) else observation
            if number + 1 >= _MIN_ROUNDS and spent > _SECONDS:
                break
    return {name: with_budget(arm, budgets[name]).config.budget for name, arm in arms.items()}

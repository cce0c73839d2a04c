"""Find the budgets at which other planners take as long as the leading one."""

import statistics
from collections.abc import Sequence
from contextlib import ExitStack

from torch import Tensor

from cmcgs_torch.core.states import State
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.play.episodes import Player, steps, timed

_MIN_ROUNDS, _MAX_ROUNDS, _SECONDS = 6, 100, 40
_WARM_UP = 2  # rounds: one for the caches, and one to get the budgets near
# Where rows cost nothing, as on a large GPU, no budget would take long enough.
_MAX_GROWTH, _MAX_RATIO = 8, 100  # in a round, and over the leader's budget
_CLOSE = 0.05


def match_time(player: Player, arms: Sequence[Arm], seeds: Sequence[int]) -> list[int]:
    """The leader plays, and the others are timed right after it on the same states.

    A slow moment of the machine then hits both sides of a ratio.
    """
    planners = [player.planner_for(arm) for arm in arms]
    estimates: list[list[float]] = [[] for _ in arms]
    budgets, spent = [float(arm.budget) for arm in arms], 0.0

    def decide(state: State) -> Tensor:
        nonlocal spent
        plan, target = timed(player.planner, state)
        spent += target
        for index, (planner, found) in enumerate(zip(planners, estimates, strict=True)):
            budget, seconds = planner.config.budget, timed(planner, state)[1]
            found.append(budget * target / seconds)
            # Not the first third, because a small budget's fixed costs make it a poor guide.
            settled = found[max(_WARM_UP, len(found) // 3) :]
            most = min(_MAX_GROWTH * budget, _MAX_RATIO * player.arm.budget)
            budgets[index] = min(statistics.median(settled or found[-1:]), most)
            if abs(budgets[index] / budget - 1) > _CLOSE:  # a new planner compiles anew
                planners[index] = player.planner_for(arms[index].with_budget(budgets[index]))
            spent += seconds
        return plan.action

    def enough() -> bool:
        rounds = len(estimates[0])
        return rounds >= _MAX_ROUNDS or (rounds >= _MIN_ROUNDS and spent > _SECONDS)

    while not enough():
        with ExitStack() as stack:
            for step in steps(player.task, *player.begin(stack, seeds), decide, player.device):
                if enough() or not step.going.all():  # times are for a whole batch
                    break
    return [arm.with_budget(x).config.budget for arm, x in zip(arms, budgets, strict=True)]

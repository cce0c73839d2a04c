"""N trajectories from each of B roots, advanced through the model together."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import ranked
from cmcgs_torch.core.cuda.accelerator import Accelerator
from cmcgs_torch.core.problem import Model, Problem
from cmcgs_torch.core.rollout_stats import (
    RolloutStats,
    Score,
    closed,
    counting,
    final_values,
    with_final,
)
from cmcgs_torch.core.states import Features, State, checked_features, flatten, leaves, map_state
from cmcgs_torch.core.terms import Running, Terms, tie_breaking

_WORTH_SHRINKING = 0.75  # of the rows, at most, are left


class Trajectories:
    """`horizon` [B] ends the trajectories of some roots before the last step.

    On a CPU, where looking is free, `over` says when all have ended. With `shrink`, the model then
    also gets fewer rows once many have: still grouped by root, and equally many of each.
    The rewards of so many `steps` are kept. `first` [B, N] is the first step's, and is not finite
    where that step is forbidden.
    """

    def __init__(
        self,
        problem: Problem,
        roots: State,
        width: int,
        discount: float,
        horizon: Tensor | None = None,
        *,
        shrink: bool = False,
        steps: int = 0,
    ) -> None:
        self.problem, self.shape = problem, (leaves(roots)[0].shape[0], width)
        self.state = map_state(lambda leaf: leaf.repeat_interleave(width, dim=0), roots)
        self.over = False
        self.first: Any = None
        previous = problem.previous
        self._running = Running(None if previous is None else previous.repeat_interleave(width, 0))
        self._roots, self._discount, self._horizon = roots, discount, horizon
        self._score = _score_class(problem)(problem.space, roots, width, horizon, discount, steps)
        self._final: Tensor | None = None
        self._valued = bool(problem.value or problem.terms.tie_break)
        self._values: Any = 0.0  # at each root's horizon
        self._distances: list[Tensor] = []  # squared, from the problem's home
        self._looks = problem.free_to_look
        self._shrink, self._needed = shrink, width  # rows a root

    def proposals(self) -> Tensor | None:
        """The policy's actions [B, N, A] for the next step, if there is a policy."""
        problem = self.problem
        return problem.propose(self.state).unflatten(0, self.shape) if problem.policy else None

    def features(self, of: Features) -> Tensor:
        """[B × N, F]"""
        return checked_features(of, self.state, self.shape[0] * self.shape[1])

    def step(self, scaled_action: Any) -> None:
        """Apply actions [B, N, A]."""
        problem, score = self.problem, self._score
        valued = self._valued and self._horizon is not None
        live = counting(score.stats, self._horizon).clone() if valued else None
        if problem.accelerator:
            self._compiled_step(problem.accelerator, scaled_action)
        else:
            few = self._shrink and self._needed <= _WORTH_SHRINKING * self.shape[1]
            advance = self._on_needed_rows if few else problem.step
            given = (self._horizon, self._running, self.state, scaled_action)
            self.state, self._running, _ = _step(advance, problem.terms, score, *given)
        if self.first is None:
            self.first = score.stats.returns.clone()
            if (violation := self._running.violation) is not None:
                self.first = self.first.masked_fill(violation.view(self.shape) > 0, -torch.inf)
        if problem.home is not None:
            places = flatten(self.state).unflatten(0, self.shape).float()
            self._distances.append((places - problem.home[:, None]).nan_to_num(0).square().sum(2))
        if live is not None:
            self._values = self._estimate().where(live, self._values)
        if problem.terminates and self._looks:
            self._needed = score.most_counting()
            self.over = not self._needed

    def outcome(self) -> RolloutStats:
        """Close the statistics. A return is -inf if a reward, state or value was not finite.

        Under a constraint, the returns are those of `constraints.ranked`.
        """
        _, survival, violation = self._running
        if self._valued and self._horizon is None:
            self._values = self._estimate()
        if self._valued:
            values = self._values if survival is None else self._values * survival.view(self.shape)
            self._final = final_values(self._score.stats, values, self._discount)
        stats = closed(self._score.stats, self._final)
        if violation is None:
            return stats
        return RolloutStats(ranked(stats.returns, violation.view(self.shape)), *stats[1:])

    def rewards(self) -> Tensor:
        """[B, T, N]: each step's part of the `outcome`'s returns. The last has the value too."""
        return with_final(self._score.rewards(), self._score.stats.length, self._final)

    def _estimate(self) -> Any:
        """[B, N]: the return after the present states."""
        problem, reward = self.problem, self._score.stats.last_reward
        values = problem.estimate(self.state).view(self.shape) if problem.value else 0
        if problem.home is None:
            return values
        return values + problem.terms.tie_break * tie_breaking(reward, self._distances)

    def _on_needed_rows(self, state: State, action: Tensor) -> list[Any]:
        """The others keep their state."""
        roots, width = self.shape
        ended = ~counting(self._score.stats, self._horizon)
        starts = width * torch.arange(roots, device=action.device)[:, None]
        rows = (starts + ended.argsort(dim=1, stable=True)[:, : self._needed]).flatten()
        after, *results = self.problem.step(map_state(lambda x: x[rows], state), action[rows])
        merged = map_state(
            lambda new, old: old.to(new.dtype).index_copy(0, rows, new), after, state
        )
        return [merged, *(x.new_zeros(roots * width).index_copy_(0, rows, x) for x in results)]

    def _compiled_step(self, accelerator: Accelerator, scaled_action: Tensor) -> None:
        problem, score = self.problem, self._score
        step = partial(_whole_step, problem.model, problem.terms, self._discount)
        fixed = (problem.space, self._roots, self._horizon)
        self.state, self._running, stats, terminates = accelerator.region(
            "model's step", step, *fixed, score.stats, self._running, self.state, scaled_action
        )
        score.advance(stats)
        problem.note_call(self.shape[0] * self.shape[1], terminates)


def _step(
    model: Any,
    terms: Terms,
    score: Score,
    horizon: Tensor | None,
    running: Running,
    state: State,
    scaled_action: Any,
) -> tuple[State, Running, bool]:
    """Add one step to `score`. Also says whether the model returns `done`."""
    state, *result = model(state, score.clip(scaled_action))
    if not terms.change_nothing(result):
        live = counting(score.stats, horizon).flatten()
        action = score.clip(scaled_action)  # again, since the model may have written to it
        running, result = terms.applied(running, live, state, action, result)
    score.add(state, *result)
    return state, running, len(result) == 2


def _whole_step(
    model: Model,
    terms: Terms,
    discount: float,
    space: ActionSpace,
    roots: State,
    horizon: Tensor | None,
    stats: RolloutStats,
    running: Running,
    state: State,
    scaled_action: Tensor,
) -> tuple[State, Running, RolloutStats, bool]:
    """As one pure function, whose checks cost nothing once it is compiled."""
    score = Score(space, roots, scaled_action.shape[1], horizon, discount)
    score.stats = stats
    step = Problem(model, space, terms=terms).step
    state, running, terminates = _step(step, terms, score, horizon, running, state, scaled_action)
    return state, running, score.stats, terminates


def _score_class(problem: Problem) -> Any:
    if not problem.on_kernels:
        return Score
    from cmcgs_torch.core.rollout_stats_cpu import CpuScore

    return CpuScore

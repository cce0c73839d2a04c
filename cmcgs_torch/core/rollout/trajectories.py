"""N trajectories from each of B roots, advanced through the model together."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import ranked
from cmcgs_torch.core.problem import Problem, checked_result
from cmcgs_torch.core.rollout.stats import (
    RolloutStats,
    Score,
    closed,
    counting,
    final_values,
    with_final,
)
from cmcgs_torch.core.runtime.accelerator import Accelerator
from cmcgs_torch.core.states import (
    Features,
    Model,
    State,
    checked_features,
    flatten,
    leaves,
    map_state,
)
from cmcgs_torch.core.terms import Running, Terms, tie_breaking

_WORTH_SHRINKING = 0.75  # of the rows, at most, are left


class Trajectories:
    """Steps the model for all trajectories at once, and keeps their score.

    Args:
        problem: The model and the heads.
        roots: B states.
        width: N, the trajectories of each root.
        discount: Of each step.
        horizon: [B], the steps that count for each root, if some roots have fewer.
        shrink: Whether the model may get fewer rows once many have ended. They are still grouped
            by root, with equally many of each. This and `over` need reads to be free.
        steps: How many steps' rewards to keep.

    Attributes:
        over: Whether all trajectories are known to have ended.
        first: [B, N], the first step's reward. It is not finite where that step is forbidden.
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
        previous = problem.previous_action
        self._running = Running(None if previous is None else previous.repeat_interleave(width, 0))
        self._roots, self._discount, self._horizon = roots, discount, horizon
        self._score = _score_class(problem)(problem.space, roots, width, horizon, discount, steps)
        self._final: Tensor | None = None
        self._values: Any = 0.0  # at each root's horizon
        self._distances: Any = (0.0, 0.0)  # squared, from the episode's first root: last and sum
        self._parents: dict[int, Tensor] = {}  # of the branchings, by the steps before each
        self._made = 0  # steps
        self._reads = problem.reads_are_free
        self._shrink, self._needed = shrink, width  # rows a root

    def proposals(self) -> Tensor | None:
        """Ask the policy, if there is one, for the next step's actions [B, N, A]."""
        problem = self.problem
        return problem.propose(self.state).unflatten(0, self.shape) if problem.policy else None

    def features(self, of: Features) -> Tensor:
        """Compute the features [B × N, F] of the present states."""
        return checked_features(of, self.state, self.shape[0] * self.shape[1])

    def step(self, scaled_action: Any, taken: Tensor | None = None) -> None:
        """Apply actions [B, N, A]. The model, and no constraint, gets any `taken` ones instead."""
        problem, score = self.problem, self._score
        valued = problem.value and self._horizon is not None
        live: Any = valued or problem.first_root is not None
        live = counting(score.stats, self._horizon).clone() if live else None
        if accelerator := problem.backend.accelerator:
            self._compiled_step(accelerator, scaled_action, taken)
        else:
            few = self._shrink and self._needed <= _WORTH_SHRINKING * self.shape[1]
            advance = self._on_needed_rows if few else problem.step
            inputs = (self._horizon, self._running, self.state, scaled_action, taken)
            self.state, self._running, _ = _step(advance, problem.terms, score, *inputs)
        if self.first is None:
            self.first = score.stats.returns.clone()
            if (violation := self._running.violation) is not None:
                self.first = self.first.masked_fill(violation.view(self.shape) > 0, -torch.inf)
            if problem.timed and problem.usage.first_step is None:
                problem.usage.first_step = torch.as_tensor(scaled_action).clone(), self.first
        self._made += 1
        if problem.first_root is not None:
            places = flatten(self.state).unflatten(0, self.shape).float()
            offsets = (places - problem.first_root[:, None]).nan_to_num(0)
            distance, (last, total) = offsets.square().sum(2), self._distances
            self._distances = distance.where(live, last), total + distance.where(live, 0)
        if valued:
            self._values = self._estimate().where(live, self._values)
        self._count()

    def standing(self) -> tuple[RolloutStats, Tensor | None]:
        """Return the statistics so far, and the summed violations [B, N] of any constraint."""
        violation = self._running.violation
        return self._score.stats, None if violation is None else violation.view(self.shape)

    def fates(self) -> tuple[Tensor, Tensor]:
        """Mark the rows [B, N] that are finite and allowed, and those that have probably ended."""
        stats, violation = self.standing()
        sound = stats.returns.isfinite()
        unlikely = self.unlikely()
        ended = ~stats.unfinished if unlikely is None else unlikely
        return sound if violation is None else sound & (violation <= 0), ended

    def unlikely(self) -> Tensor | None:
        """Mark the rows [B, N] that have likelier ended than not, if `done` is a chance."""
        survival = self._running.survival
        return None if survival is None else survival.view(self.shape) < 0.5

    def branch(self, parents: Tensor) -> bool:
        """Let each row go on from its parent's [B, N] state and past. False says that none did."""
        if self._reads and parents.equal(self._own):
            return False
        rows = (parents + self._starts).flatten()

        def taken(x: Tensor) -> Tensor:
            return x.index_select(0, rows)

        self.state, self.first = map_state(taken, self.state), self.first.gather(1, parents)
        if any(x is not None for x in self._running):
            self._running = map_state(taken, self._running)
        if self.problem.value or self.problem.first_root is not None:
            by_root = (self._values, self._distances)
            self._values, self._distances = map_state(lambda x: x.gather(1, parents), by_root)
        self._score.branch(parents)
        self._parents[self._made] = parents
        self._count()
        return True

    def lineage(self, steps: int) -> Tensor | None:
        """Find the row [B, T, N] that made each step of a trajectory. None if none has branched."""
        if not self._parents:
            return None
        makers = [self._own]
        for made in range(steps, 0, -1):
            parents = self._parents.get(made)
            makers.append(makers[-1] if parents is None else parents.gather(1, makers[-1]))
        return torch.stack(makers[:0:-1], dim=1)

    def outcome(self) -> RolloutStats:
        """Close the statistics. A return is -inf if a reward, state or value was not finite.

        Under a constraint, the returns are those of `constraints.ranked`.
        """
        problem, stats, (_, survival, violation) = self.problem, self._score.stats, self._running
        if problem.value:
            values = self._estimate() if self._horizon is None else self._values
            values = values if survival is None else values * survival.view(self.shape)
            self._final = final_values(stats, values, self._discount)
        if problem.first_root is not None:
            cost = problem.terms.tie_break * tie_breaking(
                closed(stats, self._final), *self._distances
            )
            self._final = -cost if self._final is None else self._final - cost
        stats = closed(stats, self._final)
        if violation is None:
            return stats
        return RolloutStats(
            ranked(stats.returns, violation.view(self.shape), self.first), *stats[1:]
        )

    def rewards(self, lineage: Tensor | None = None) -> Tensor:
        """Return each step's part [B, T, N] of the returns. The last step has the value too."""
        return with_final(self._score.rewards(lineage), self._score.stats.length, self._final)

    @cached_property
    def _own(self) -> Tensor:
        """Each row's place [B, N] among those of its root."""
        return torch.arange(self.shape[1], device=self.first.device).expand(self.shape)

    @cached_property
    def _starts(self) -> Tensor:
        """Each root's first place [B, 1] among the model's rows."""
        return self.shape[1] * torch.arange(self.shape[0], device=self.first.device)[:, None]

    def _estimate(self) -> Tensor:
        """Estimate the returns [B, N] after the present states."""
        return self.problem.estimate(self.state).view(self.shape)

    def _count(self) -> None:
        """Count the rows that still need the model, where that is free."""
        if self.problem.usage.terminates and self._reads:
            self._needed = self._score.most_counting()
            self.over = not self._needed

    def _on_needed_rows(self, state: State, action: Tensor) -> list[Any]:
        """Step only as many rows as still count. The others keep their state."""
        roots, width = self.shape
        ended = ~counting(self._score.stats, self._horizon)
        rows = (self._starts + ended.argsort(dim=1, stable=True)[:, : self._needed]).flatten()
        after, *results = self.problem.step(map_state(lambda x: x[rows], state), action[rows])
        merged = map_state(
            lambda new, old: old.to(new.dtype).index_copy(0, rows, new), after, state
        )
        return [merged, *(x.new_zeros(roots * width).index_copy_(0, rows, x) for x in results)]

    def _compiled_step(self, accelerator: Accelerator, *actions: Tensor | None) -> None:
        problem, score = self.problem, self._score
        step = partial(_whole_step, problem.model, problem.terms, self._discount)
        fixed = (problem.space, self._roots, self._horizon)
        self.state, self._running, stats, terminates = accelerator.region(
            "model's step", step, *fixed, score.stats, self._running, self.state, *actions
        )
        score.advance(stats)
        problem.usage.add(self.shape[0] * self.shape[1], terminates)


def _step(
    model: Any,
    terms: Terms,
    score: Score,
    horizon: Tensor | None,
    running: Running,
    state: State,
    scaled_action: Any,
    taken: Tensor | None,
) -> tuple[State, Running, bool]:
    """Add one step to `score`. Also says whether the model returns `done`."""
    state, *result = model(state, score.clip(scaled_action if taken is None else taken))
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
    taken: Tensor | None,
) -> tuple[State, Running, RolloutStats, bool]:
    """Make a step as one pure function, whose checks cost nothing once it is compiled."""
    score = Score(space, roots, scaled_action.shape[1], horizon, discount)
    score.stats = stats

    def step(state: State, action: Tensor) -> tuple[Any, ...]:
        return checked_result(model(state, action), state, action.shape[0])

    inputs = (horizon, running, state, scaled_action, taken)
    state, running, terminates = _step(step, terms, score, *inputs)
    return state, running, score.stats, terminates


def _score_class(problem: Problem) -> Any:
    if problem.backend.kernels != "cpu":
        return Score
    from cmcgs_torch.core.rollout.stats_cpu import CpuScore

    return CpuScore

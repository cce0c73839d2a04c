"""Score whole action sequences: the step that all open-loop baselines share."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Program
from cmcgs_torch.baselines.config import HorizonConfig
from cmcgs_torch.baselines.elites import Scored
from cmcgs_torch.core import memory
from cmcgs_torch.core.config import MOST_EFFORT, GuidedConfig, tryout_rows
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import ConfigT, Planner
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused, tryout
from cmcgs_torch.core.rollout.safe_action import (
    Candidates,
    Choice,
    SafeActionSelector,
    cautious_noise,
)
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.runtime import trial
from cmcgs_torch.core.states import Head, State, map_state
from cmcgs_torch.core.targets import RootSamples

# After early ends: the least share of an iteration's steps, and the most multiples of its width.
_WORTH_A_WAVE, _WIDEST_WAVE = 0.05, 4


class Sizes(NamedTuple):
    """What a fused rollout is timed for."""

    roots: int
    width: int
    horizon: int
    actions: int

    def rounded(self) -> "Sizes":
        return Sizes(*map(gpu.block, self))


class Shot(NamedTuple):
    actions: Tensor  # [T, B, N, A], in whose last few rows a policy's have taken their place
    stats: RolloutStats
    first: Tensor | None = None  # [B, N], as `Trajectories.first`; None from a fused rollout


def guided_rows(config: HorizonConfig, problem: Problem, width: int) -> int:
    return math.ceil(getattr(config, "policy_share", 0) * width) if problem.policy else 0


def shoot(
    config: HorizonConfig,
    variant: gpu.Variant | None,
    decision: Decision,
    actions: Tensor,
    policy: bool,
    going: Tensor | None,
) -> Shot:
    """Play scaled actions [T, B, N, A], step by step or in that `variant` of a fused rollout."""
    problem, (steps, count, width, size) = decision.problem, actions.shape
    guided = guided_rows(config, problem, width) if policy else 0

    def jitter(*steps: int) -> Tensor:
        spread = getattr(config, "policy_noise", 0) * problem.space.initial_std
        return spread * decision.random.normal(*steps, count, guided, size)

    if not problem.backend.fused:
        noises = iter(jitter, None) if guided else None
        horizon = None if going is None else steps * going
        return _play(config, problem, decision.roots, actions, noises, horizon)

    def reference(*given: Any) -> Shot:
        return _play(config, *given)._replace(first=None)

    functions = (partial(_play_fused, config, variant), reference)
    given = (decision.roots, actions.contiguous(), jitter(steps) if problem.policy else None)
    return fused.checked(problem, functions, steps, count * width, *given)


def _play(
    config: HorizonConfig,
    problem: Problem,
    roots: State,
    actions: Tensor,
    jitter: Any,
    horizon: Tensor | None = None,
) -> Shot:
    """`jitter` yields each step's noise [B, G, A] on a policy's actions, for the last G rows."""
    shrink, noises = not config.keeps_rows, iter(() if jitter is None else jitter)
    width = actions.shape[2]
    trajectories = Trajectories(problem, roots, width, config.discount, horizon, shrink=shrink)
    for action in actions:
        if jitter is not None and (proposed := trajectories.proposals()) is not None:
            guided = (noise := next(noises)).shape[1]
            action[:, width - guided :] = proposed[:, width - guided :] + noise
        trajectories.step(action)
        if shrink and trajectories.over:
            break
    return Shot(actions, trajectories.outcome(), trajectories.first)


def _play_fused(
    config: HorizonConfig,
    variant: gpu.Variant | None,
    problem: Problem,
    roots: State,
    actions: Tensor,
    jitter: Tensor | None,
) -> Shot:
    given = (actions, problem.space, jitter, 0 if jitter is None else jitter.shape[2])
    choose = gpu.Function("cmcgs_torch.baselines.shooting_triton:choose"), given
    steps, _, width, _ = actions.shape
    played = fused.roll_out(variant, problem, roots, width, steps, config.discount, choose)
    return Shot(actions, played.stats)


def _choose_rollout(problem: Problem, width: int, horizon: int) -> gpu.Variant | None:
    """Find the variant of the fused rollout for up to `width` sequences at once."""
    sizes = Sizes(problem.num_roots, width, horizon, len(problem.space.centre))
    chooser, steps = Program.of(Path(__file__).with_suffix(".cuh")), math.prod(sizes[:3])
    case = "cmcgs_torch.baselines.trial_case:rollout"
    return trial.choose(
        problem.backend.checker,
        problem.space.low.device,
        sizes,
        lambda: [fused.contest(problem, chooser, steps, None, case, sizes)],
    )["rollout"]


class ShootingPlanner(Planner[ConfigT]):
    """A planner that scores whole action sequences with `Shooting`, and in no other way.

    It gets a model's fused rollout, CUDA graphs, early ends, `start=` and `trace=` from there.

    Args:
        model, action_low, action_high, config, seed, value, policy, constraint, nominal: As for
            `Planner`.
    """

    takes_start, _takes_any_policy = True, False

    def _fused_rollout(self, policy: Head | None) -> fused.FusedRollout | None:
        return fused.offered(self.model, None, policy)


class Shooting:
    """Scores sequences [T, B, N, A] in [-1, 1], and keeps the steps spent and each root's best.

    Args:
        decision: What `_plan` was given.
        config: It has the `horizon` T.
        widest: The most sequences that will be scored at once.
        bytes_per_root: The memory that the planner itself needs, to refuse what cannot fit.

    Attributes:
        start: [T, B, 1, A], the caller's or the last decision's sequence, or the nominal action.
        best: [T, B, 1, A], each root's best sequence, and `start` until one has been scored.
        best_return: [B], its return.
        steps: [B], the model steps spent so far.
    """

    def __init__(
        self, decision: Decision, config: HorizonConfig, widest: int, bytes_per_root: int = 0
    ) -> None:
        _require_memory(decision, config.horizon, widest, bytes_per_root)
        problem, backend = decision.problem, decision.problem.backend
        backend.checker.chosen = {"rollout": f"torch: {backend.why_not_fused}"}
        self._variant = backend.fused and _choose_rollout(problem, widest, config.horizon)
        self.decision, self.config, centre = decision, config, problem.space.centre
        self.best_return = centre.new_full((decision.num_roots,), -torch.inf)
        shape = (config.horizon, decision.num_roots, 1, len(centre))
        carried = problem.recall(config.horizon)
        self.best = self.start = centre.new_zeros(shape) if carried is None else carried[:, :, :1]
        self.steps = torch.zeros_like(self.best_return, dtype=torch.long)
        self._selector, self._searched = SafeActionSelector(problem), self.best_return[:, None]
        self._entrant = problem.entrant(config.horizon)
        self._tryout_rows = 0  # that `widths` has left of the budget
        self._verdict: tryout.Verdict | None = None
        self._samples: RootSamples | None = None

    def noise(self, width: int, exponent: float = 0) -> Tensor:
        """Draw standard normal sequences. The first is zeros for a root that must try its mean.

        Args:
            width: How many for each root.
            exponent: Their power falls as 1 / frequency^exponent, so 0 is white.

        Returns:
            [T, B, width, A].
        """
        horizon, roots, _, size = self.best.shape
        random, paired = self.decision.random, getattr(self.config, "paired_noise", False)
        white = (random.paired if paired else random.normal)(horizon, roots, width, size)
        noise = random.colour(exponent, white)
        return cautious_noise(noise, self._selector.cautious)

    def widths(self, planned: list[int]) -> Iterator[int]:
        """Give the width of each iteration.

        Args:
            planned: The populations that the budget pays for.

        Returns:
            Those, less the rows of any tryout. Under a time limit they are narrower, and more.
        """
        config, clock = self.config, self.decision.clock
        when, problem = getattr(config, "tryout", "never"), self.decision.problem
        needed = problem.has_entrant or problem.constrained
        rows = tryout_rows(when, needed, 3 + problem.has_entrant, config.budget, config.horizon)
        spare = config.budget // config.horizon - sum(planned)
        if planned[-1] + spare >= rows + 2:
            self._tryout_rows = rows
            clock.reserve(config.horizon * bool(rows))
        left = sum(planned) - max(0, self._tryout_rows - spare)
        for most in planned if clock.limit is None else itertools.repeat(planned[0]):
            if not left:
                return
            if clock.scored:
                clock.check()
            width = min(clock.width(most), left)
            left -= width
            yield width

    def shoot(self, actions: Tensor, policy: bool = True, going: Tensor | None = None) -> Shot:
        """Play sequences, without charging or recording them.

        Args:
            actions: [T, B, N, A], scaled.
            policy: Whether the last rows follow the policy head, if there is one.
            going: [B], the roots whose outcome matters, if not all do.

        Returns:
            The actions as they were played, and their statistics.
        """
        reads = self.decision.problem.reads_are_free
        if going is None or self.config.keeps_rows or not reads or going.all():
            going = None  # there are no rows to save
        play = partial(shoot, self.config, self._variant)
        return self.decision.replayed("rollout", play, actions, policy, going)

    def score(self, draw: Callable[[int], Tensor], width: int, policy: bool = True) -> Scored:
        """Play an iteration. The steps that sequences leave by ending early buy more of them.

        Args:
            draw: `draw(n)` returns n sequences [T, B, n, A] for each root.
            width: The sequences whose steps to spend.
            policy: Whether some follow the policy head, if there is one.

        Returns:
            The sequences, their returns [B, N], and how many each root paid for.
        """
        config, horizon, problem = self.config, self.config.horizon, self.decision.problem
        last_call = problem.usage.calls + (MOST_EFFORT - 1) * horizon  # at which a wave may begin
        actions, outcome, first = self.shoot(draw(width), policy)
        steps, returns = outcome.length.sum(1), outcome.returns
        if first is not None:
            by_row = actions.permute(1, 2, 0, 3)
            self._selector.see(Candidates(by_row, returns, outcome.length, first))
        count = torch.full_like(steps, width)
        # Not under a time limit, which is better spent on the next iteration.
        refill = problem.usage.terminates and self.decision.clock.limit is None
        while refill and problem.usage.calls <= last_call:
            left = width * horizon - steps
            if not (more := self._wave(left, steps / count, width)):
                break
            wave = self.shoot(draw(more), policy, going=left >= horizon)
            extra, (scores, length, *_), _ = wave
            # In their order, as long as a whole sequence would fit: short ones get no advantage.
            paid = length.cumsum(1) - length + horizon <= left[:, None]
            actions = torch.cat([actions, extra], dim=2)
            returns = torch.cat([returns, scores.masked_fill(~paid, -torch.inf)], dim=1)
            count, steps = count + paid.sum(1), steps + (length * paid).sum(1)
        if isinstance(config, GuidedConfig):
            actions = problem.space.within(actions, config.clip_margin)
        self.record(actions, returns, steps, count)
        return Scored(actions, returns, count)

    def _wave(self, left: Tensor, mean_length: Tensor, width: int) -> int:
        """The sequences that should use up what is left, or 0 if that is not worth their calls."""
        horizon = self.config.horizon
        worth = left >= max(horizon, _WORTH_A_WAVE * width * horizon)
        more = min(math.ceil((worth * left / mean_length).max()), _WIDEST_WAVE * width)
        compiles = self.decision.problem.backend.accelerator
        return -(-more // width) * width if compiles else more  # in few sizes

    def record(self, actions: Tensor, returns: Tensor, steps: Tensor, count: Any = None) -> None:
        """End an iteration that was played with `shoot`. `score` does this itself.

        Args:
            actions: [T, B, N, A].
            returns: [B, N].
            steps: [B], to charge to the budget.
            count: [B], the sequences that were played, if some returns stand for none.
        """
        self.decision.record(returns, returns.shape[1] if count is None else count)
        (top, row), self._searched = returns.max(1), returns
        self._samples = RootSamples(actions[0], returns)
        sequence = actions.take_along_dim(row[None, :, None, None], dim=2)
        self.best = torch.where((top > self.best_return)[:, None, None], sequence, self.best)
        self.best_return, self.steps = self.best_return.maximum(top), self.steps + steps
        self.decision.clock.lap()

    def weigh(self, scored: Scored, weights: Tensor, mean: Tensor | None = None) -> None:
        """Say which sequences make `Plan.root`, in place of the last iteration's best tenth.

        Args:
            scored: The sequences.
            weights: [B, N], in any unit.
            mean: [T, B, 1, A], if the search prefers another sequence than it plays.
        """
        first = None if mean is None else mean[0, :, 0]
        self._samples = RootSamples(scored.actions[0], scored.returns, weights, first)

    def try_out(self, mean: Tensor, samples: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Play the decision's tryout, if it has one. `plan` calls this unless it has been called.

        Args:
            mean: [T, B, 1, A], the sequence that the search prefers.
            samples: The weights [B, N, 1] and the sequences [T, B, N, A] whose mean it is.

        Returns:
            The sequence [T, B, 1, A] that did best, or without a tryout the mean.
        """
        decision, rows, self._tryout_rows = self.decision, self._tryout_rows, 0
        constrained = decision.problem.constrained
        with decision.clock.closing() if rows else nullcontext(False) as in_time:
            if in_time:
                inside, ends = mean, decision.problem.space.ends
                if samples:
                    inside = tryout.inside(*samples, ends, mean[:, :, 0])[:, :, None]
                plans = (mean, inside, self.best)
                plans = map_state(lambda x: x[:, :, 0].transpose(0, 1), plans)
                entered = tryout.line_up(*plans, self._entrant)
                actions, stats, first = self.shoot(entered, policy=False)
                first = stats.returns if first is None else first
                tried = Candidates(actions.permute(1, 2, 0, 3), *stats[:2], first)
                inputs = (tried, self._searched, plans[0], tryout.UNMEASURED, constrained, True)
                self._verdict = decision.compiled("verdict", tryout.judge, *inputs)
                self.steps = self.steps + stats.length.sum(1)
        return self._verdict.choice.sequence.transpose(0, 1)[:, :, None] if self._verdict else mean

    def plan(self, mean: Tensor | None = None, expected: Tensor | None = None) -> Plan:
        """Finish the decision.

        Args:
            mean: [T, B, 1, A], to play in place of the best sequence, wherever that is safe.
            expected: [B], its return.

        Returns:
            What `_plan` should return.
        """
        self.try_out(self.best if mean is None else mean)
        if self._verdict:
            samples = self._samples and self._samples._replace(is_tried=True)
            return self._verdict.choice.plan(self.steps, samples)
        best, own = Choice(self.best[:, :, 0].transpose(0, 1), self.best_return), None
        if mean is not None:
            top = self.best_return
            expected = top if expected is None else expected.where(expected.isfinite(), top)
            own = Choice(mean[:, :, 0].transpose(0, 1), expected)
        return self._selector.choose(own, best).plan(self.steps, self._samples)


def _require_memory(decision: Decision, horizon: int, width: int, per_root: int) -> None:
    centre = decision.problem.space.centre
    row = 4 * decision.problem.root_bytes + horizon * (4 * centre.nbytes + 48)
    way_out = "lower the budget or the horizon, or plan for fewer roots at once"
    memory.require(decision.num_roots * (width * row + per_root), centre.device, way_out)

"""Keep a plan that the model has shown to last, and play it where the search's proposal would not.

Each decision sweeps for a new such plan. If that begins with the proposal's first action, or if
resting after the proposal lasts as long, the search has its way.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.constraints import allowed
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.episode import or_zeros
from cmcgs_torch.core.rollout.safe_action import Choice
from cmcgs_torch.core.states import map_state, where_rows
from cmcgs_torch.search.adaptive.feedback import thinned
from cmcgs_torch.search.depth import regulator
from cmcgs_torch.search.depth.motors import calibrated
from cmcgs_torch.search.depth.regulator import LONGEST_LIFE, Regulator, Safety
from cmcgs_torch.search.depth.sweep import Log, Means, Sweep, lives
from cmcgs_torch.search.depth.watch import SweepSize
from cmcgs_torch.search.phases.sweep_step import Orders, calm_rows

_WORTH_PLAYING = 2  # horizons that a plan must last to overrule the search
_FORFEIT = 2  # horizons of rewards that an ending must pay to be a goal
_STRAIN_RATE, _MOST_STRAIN = 0.1, 0.7
_PACE_RATE = 0.3


class Refuge(NamedTuple):
    """The plan that has lasted, and what the sweeps have taught. It starts as zeros."""

    actions: Tensor  # [B, D, A]
    states: Tensor  # [B, D, G], from which they were taken
    length: Tensor  # [B]
    strain: Tensor  # [B]: the share of the recent sweeps that did not last unaided
    stuck: Tensor  # [B]: whether the last one died out
    pace: Tensor  # [B]: what a step earns; 0 before the first sweep
    safety: Safety
    regulator: Regulator
    motors: Any = None  # [B, 2, A]. A planner's state of format 1 has none

    @classmethod
    def for_roots(
        cls, carried: "Refuge | None", roots: Tensor, actions: int, layers: int
    ) -> "Refuge":
        """Take what was carried, and zeros for each part that does not fit these `roots` [B, F]."""
        count, used = thinned(roots).shape
        exact = roots if roots.is_mps else roots.double()

        def fitted(old: object, like: Tensor, shapes: list[tuple[int, ...]]) -> list[Tensor]:
            parts = old if isinstance(old, tuple) else [None] * len(shapes)
            return [or_zeros(x, like, count, *y) for x, y in zip(parts, shapes, strict=False)]

        fits = carried if carried and carried.actions.shape[1] == layers else None
        plan = fitted(fits, roots, [(layers, actions), (layers, used), (), (), (), ()])
        safety = fitted(fits and fits.safety, exact, [*Safety.shapes(used)])
        feedback = fitted(fits and fits.regulator, exact, [*Regulator.shapes(used, actions)])
        motors = or_zeros(fits and fits.motors, roots, count, 2, actions)
        return cls._make([*plan, Safety(*safety), Regulator(*feedback), motors])

    def arrived_at(self, roots: Tensor, std: Tensor) -> "Refuge":
        """Learn about the motors from how far the new `roots` [B, F] are off the plan."""
        error = (thinned(roots) - self.states[:, 0]) * (self.length[:, None] > 0)
        inputs = (self.regulator, self.actions[:, -1:], error[:, None], std)
        return self._replace(motors=calibrated(self.motors, *inputs))

    def after(self, steps: int) -> "Refuge":
        """Move on along the plan. One step back finds the action that was last played."""
        actions, states = (x.roll(-steps, dims=1) for x in self[:2])
        length = (self.length - steps).clamp(0, actions.shape[1]) * (self.length > 0)
        return self._replace(actions=actions, states=states, length=length)


class Verdict(NamedTuple):
    """What the sweeps of one decision end with."""

    choice: Choice
    needed: Tensor  # [B]: whether they outlasted resting
    failed: Tensor  # [B]: whether they died out too early to tell
    next_root: Tensor  # [B, F], where they were needed
    steps: Tensor  # [B]
    refuge: Refuge  # from the next step on


class _Findings(NamedTuple):
    """What one sweep has shown. Each field is [B], unless it says otherwise."""

    needed: Tensor  # whether it outlasted resting
    lasted: Tensor  # whether it went far enough for its plan to be played
    expected: Tensor  # that plan's return
    next_root: Tensor  # [B, F]
    holds: Tensor  # whether the plan is kept


def look_deep(
    decision: Decision,
    means: Means,
    refuge: Refuge,
    proposed: Choice,
    layers: Tensor,
    size: SweepSize,
    discount: float,
    doubt: Tensor,
) -> Verdict | None:
    """Sweep for up to `layers` [B], and again where a sweep dies out early enough to leave some.

    None says that there was no time for any.
    """
    problem, horizon = decision.problem, proposed.sequence.shape[1]
    proposal = problem.space.within(proposed.sequence, 0)
    pace = (proposed.expected / horizon).where(allowed(proposed.expected, True), 0)
    refuge = refuge._replace(pace=refuge.pace.where(refuge.pace != 0, pace))
    nominal = torch.zeros_like(proposal[:, 0]) if problem.nominal is None else problem.nominal
    nominal = nominal.expand_as(proposal[:, 0])[:, None]

    left, swept, outcome = layers, layers > 0, None
    while swept.any():
        orders = _orders(refuge, left * swept, proposal, nominal, doubt, problem.space)
        sweep = Sweep(decision, means, orders, refuge.motors, size.rows)
        if not (log := sweep.run()):
            break
        makers = sweep.survivor(log)
        learned = _learn(refuge, orders, sweep, log, makers, is_first=outcome is None)
        judged = _judge(sweep, log, makers, horizon, discount)
        refuge = where_rows(swept, learned, refuge)
        outcome = where_rows(swept, judged, outcome or map_state(torch.zeros_like, judged))
        left = left - sweep.parts.made
        swept = sweep.parts.extinct & (left > refuge.length)
    if outcome is None:
        return None

    needed, lasted, expected, next_root, holds = outcome
    failed = ~lasted & (refuge.stuck != 0)
    overruled = needed & (refuge.actions[:, 0] != proposal[:, 0]).any(1)
    feasible = torch.ones_like(needed) if proposed.feasible is None else proposed.feasible
    lasting = Choice(refuge.actions[:, :horizon], expected, torch.ones_like(needed))
    choice = where_rows(overruled, lasting, proposed._replace(feasible=feasible))
    refuge = refuge._replace(length=refuge.length * holds).after(1)
    return Verdict(choice, needed, failed, next_root, size.rows * (layers - left), refuge)


def _orders(
    refuge: Refuge,
    layers: Tensor,
    proposal: Tensor,
    nominal: Tensor,
    doubt: Tensor,
    space: ActionSpace,
) -> Orders:
    bold = (refuge.strain <= _MOST_STRAIN - doubt) & (refuge.stuck == 0)
    goal = _FORFEIT * proposal.shape[1] * refuge.pace
    home = refuge.regulator.mean[..., : refuge.states.shape[2]]
    linear = (x.to(proposal.dtype) for x in (home, refuge.regulator.gain, refuge.safety.weights))
    parts = (layers, proposal, bold, goal, *refuge[:3], nominal, *linear)
    return Orders(*(x.contiguous() for x in (*parts, space.initial_std, space.limits(0))))


def _learn(
    refuge: Refuge,
    orders: Orders,
    sweep: Sweep,
    log: Log,
    makers: Tensor,
    is_first: bool,
) -> Refuge:
    """Take the plan of a sweep's `makers` [B, T], and fit the safety and the regulator to it."""
    life, stood = lives(log), log.counted & ~log.fell
    made, extinct, aided = sweep.parts.made, sweep.parts.extinct, sweep.parts.aided
    step = torch.arange(life.shape[1], device=life.device)[:, None]
    told = extinct[:, None, None] | (step < made[:, None, None] - LONGEST_LIFE)
    safety = regulator.fit_safety(refuge.safety, log.after, life, stood & told)
    calm = slice(1, calm_rows(life.shape[2]))
    steps = torch.cat([part[:, :, calm] for part in log[:3]], dim=3).flatten(1, 2)
    units = (orders.nominal, orders.std)
    fitted = regulator.fit_regulator(refuge.regulator, steps, life[..., calm].flatten(1), *units)

    # Rows that all end just where the last plan did have met a time limit, and no trap.
    lasts = ~extinct | (~aided & (made == refuge.length))
    strained = (~lasts | aided | (not is_first)).to(refuge.strain.dtype)
    stuck = (~lasts).to(refuge.stuck.dtype) if is_first else refuge.stuck
    earned = log.rewards.where(stood, 0).sum((1, 2)) / stood.sum((1, 2)).clamp(min=1)
    actions, states = (
        torch.nn.functional.pad(_along(x, makers), (0, 0, 0, refuge.actions.shape[1] - len(step)))
        for x in (log.actions, log.states)
    )
    strain, pace = refuge.strain.lerp(strained, _STRAIN_RATE), refuge.pace.lerp(earned, _PACE_RATE)
    plan = (actions, states, made.to(strain.dtype))
    return Refuge(*plan, strain, stuck, pace, safety, fitted, refuge.motors)


def _judge(sweep: Sweep, log: Log, makers: Tensor, horizon: int, discount: float) -> _Findings:
    """Tell what the plan of a sweep's `makers` [B, T] is worth."""
    rested = sweep.parts.rested == sweep.parts.made
    lasted = sweep.parts.made >= _WORTH_PLAYING * horizon
    needed = ~rested & lasted
    first = makers[:, :horizon, None]
    rewards = log.rewards[:, :horizon].where(log.counted[:, :horizon], 0).gather(2, first)[..., 0]
    weights = discount ** torch.arange(rewards.shape[1], device=rewards.device)
    expected = (weights * rewards).sum(1) + discount**horizon * sweep.values.gather(
        1, first[:, -1]
    )[:, 0]
    next_root = _along(sweep.next_roots[:, None], makers[:, :1])[:, 0]
    return _Findings(needed, lasted, expected, next_root, holds=needed | rested)


def _along(x: Tensor, makers: Tensor) -> Tensor:
    """Take from x [B, T, N, ·] the row of each step's maker [B, T]."""
    return x.take_along_dim(makers[..., None, None], dim=2)[:, :, 0]

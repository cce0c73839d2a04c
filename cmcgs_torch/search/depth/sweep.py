"""A sweep: a few rows go very deep, and each that falls goes on from one that has not.

A hopper is lost 60 to 80 steps before it falls, far beyond a search's horizon. A sweep looks for
one plan that lasts, or that ends at a goal. `phases/sweep_step.py` says what each row plays. While
sweeps last with ease, the calm and the wild rows begin with some steps of the search's proposal.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.states import Features
from cmcgs_torch.search.adaptive.feedback import thinned
from cmcgs_torch.search.depth.motors import as_taken
from cmcgs_torch.search.depth.regulator import LONGEST_LIFE
from cmcgs_torch.search.phases.sweep_step import Draws, Fates, Orders, Parts, Turn, going

_GREED, _GREEDY_STEPS = 0.7, 60  # a bold sweep's weight on the return, beside that on safety
_FIRST_CULL, _CULL_EVERY = 15, 5  # steps


class Means(NamedTuple):
    """What a sweep runs on: the planner's features, and `sweep_step` or its kernels."""

    features: Features
    choose: Callable[..., tuple[Parts, Tensor]]
    regroup: Callable[..., tuple[Parts, Turn]]


class Log(NamedTuple):
    """What the rows did, before any branching. The axes are B and N, or B, T and N."""

    states: Tensor
    actions: Tensor
    after: Tensor  # the next states
    rewards: Tensor
    counted: Tensor  # whether the step was made
    fell: Tensor
    parents: Tensor  # from which the rows went on


class Sweep:
    """Plays one sweep from each root, with `motors` [B, 2, A] as the real ones seem to be.

    Attributes:
        parts: Where it stands.
        next_roots: [B, N, F], the features after the first step.
        values: [B, N], of any value head, after as many steps as the proposal has.
    """

    def __init__(
        self, decision: Decision, means: Means, orders: Orders, motors: Tensor, rows: int
    ) -> None:
        problem, random = replace(decision.problem, first_root=None, value=None), decision.random
        self._decision, self._means, self._orders = decision, means, orders
        self._rows = Trajectories(problem, decision.roots, rows, 1.0, orders.layers)
        self._motors = motors if motors.any() else None
        (roots, _, actions), self._layers = orders.proposal.shape, int(orders.layers.max())
        noise = random.normal(2, self._layers + 1, roots, rows, actions)
        self._draws = Draws(noise[0], noise[1], random.uniform(self._layers + 1, roots, rows))
        self._log: list[Log] = []
        self.parts = _first_parts(orders, self._draws)
        self.next_roots = self.values = orders.goal.new_zeros(roots, rows)

    def run(self) -> Log | None:
        """Play until the layers, the rows or the time run out. None says that no step was made."""
        problem, clock = self._decision.problem, self._decision.clock
        states = thinned(self._observe())
        with clock.spare_time():
            for step in range(self._layers):
                clock.check()
                states = self._step(step, states)
                if problem.reads_are_free and not going(self._orders, self.parts).any():
                    break
        parts = zip(*self._log, strict=True)
        return Log(*(torch.stack(part, dim=1) for part in parts)) if self._log else None

    def survivor(self, log: Log) -> Tensor:
        """Trace a row back to its makers [B, T].

        That is a resting row that lasted. Else it is the safest, unless a goal has paid more.
        """
        made, resting = self.parts.made, self.parts.resting
        root, last = torch.arange(len(made), device=made.device), made - 1
        safety = (log.after[root, last] @ self._orders.safety)[..., 0]
        safety = safety.gather(1, log.parents[root, last]).masked_fill(resting, torch.inf)
        safest = 1 + safety[:, 1:].argmax(1, keepdim=True)
        returns = self._rows.standing()[0].returns
        most, best = returns.masked_fill(~self.parts.arrived, -torch.inf).max(1, keepdim=True)
        pays = (most > returns.gather(1, safest)) & ~resting.any(1, keepdim=True)
        row, makers = best.where(pays, safest), []
        for parents in reversed(log.parents.unbind(1)):
            makers.append(row := parents.gather(1, row))
        return torch.cat(makers[::-1], dim=1)

    def _step(self, step: int, states: Tensor) -> Tensor:
        """Advance every row from its `states` [B, N, G], and return the next ones."""
        problem, rows, fixed = self._decision.problem, self._rows, (self._orders, self._draws)
        self.parts, actions = self._means.choose(*fixed, self.parts, step, states)
        rows.step(actions, None if self._motors is None else as_taken(actions, self._motors))
        features = self._observe()
        if not step:
            self.next_roots = features
        if problem.value and step + 1 == self._orders.proposal.shape[1]:
            self.values = problem.estimate(rows.state).view(rows.shape)

        after, rewards = thinned(features), rows.standing()[0].last_reward.clone()
        fates = Fates(*rows.fates(), rewards, self._worth(step, after))
        self.parts, turn = self._means.regroup(*fixed, self.parts, step, fates)
        self._log.append(Log(states, actions, after, rewards, *turn))
        if not rows.branch(turn.parents):
            return after
        return after.gather(1, turn.parents[..., None].expand_as(after))

    def _worth(self, step: int, states: Tensor) -> Tensor | None:
        """Rate the rows [B, N], if this step culls."""
        if step + 1 < _FIRST_CULL or (step + 1) % _CULL_EVERY:
            return None
        safety = _standardised((states @ self._orders.safety)[..., 0])
        if step >= _GREEDY_STEPS:
            return safety
        greed = _GREED * self._orders.bold[:, None]
        return safety + greed * _standardised(self._rows.standing()[0].returns)

    def _observe(self) -> Tensor:
        """Copy the features [B, N, F] of the present states."""
        features = self._rows.features(self._means.features).reshape(*self._rows.shape, -1)
        return features.to(self._orders.home.dtype, copy=True)


def _first_parts(orders: Orders, draws: Draws) -> Parts:
    """Give the rows their parts. The last of the draws serve no step, and so serve this."""
    (roots, rows), horizon = draws.picks.shape[1:], orders.proposal.shape[1]
    row = torch.arange(rows, device=orders.layers.device).repeat(roots, 1)
    resting, zeros = row >= rows - 2, torch.zeros_like
    follows = (1 + horizon * draws.picks[-1]).long() * orders.bold[:, None]
    return Parts(
        wild=draws.fresh[-1].clone(),
        follows=follows.masked_fill(resting, horizon),
        replaying=(row == 0) & (orders.length[:, None] > 0),
        resting=resting,
        arrived=zeros(resting),
        made=zeros(orders.layers),
        rested=zeros(orders.layers),
        extinct=zeros(orders.bold),
        aided=zeros(orders.bold),
    )


def _standardised(x: Tensor) -> Tensor:
    x = (x - x.nanmean(1, keepdim=True)).nan_to_num(0, 0, 0)
    return (x / x.std(1, keepdim=True)).nan_to_num(0, 0, 0)


def lives(log: Log) -> Tensor:
    """Count the steps [B, T, N] that each row's descendants went on for, up to `LONGEST_LIFE`."""
    life = [torch.zeros_like(log.parents[:, 0])]
    for step in range(log.parents.shape[1] - 1, 0, -1):
        lived = (life[-1] + 1) * log.counted[:, step]
        life.append(life[0].scatter_reduce(1, log.parents[:, step - 1], lived, "amax"))
    return torch.stack(life[::-1], dim=1).clamp(max=LONGEST_LIFE)

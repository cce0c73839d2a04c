"""A sweep: a few rows go very deep, and each that falls goes on from one that has not.

A hopper is lost 60 to 80 steps before it falls, far beyond a search's horizon. A sweep looks for
one plan that lasts, or that ends at a goal. Its rows have these parts:

    replaying  row 0 plays the plan that lasted last time, and is the others' last resort
    calm       the next few follow the regulator
    wild       most play smooth noise, and the least safe of them make room for others
    resting    two play the search's proposal, and then the nominal action or the last one

While sweeps last with ease, the calm and the wild rows begin with some steps of the proposal too.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.rollout.trajectories import Trajectories
from cmcgs_torch.core.states import Features
from cmcgs_torch.search.adaptive.feedback import push, thinned
from cmcgs_torch.search.depth.motors import as_taken
from cmcgs_torch.search.depth.regulator import LONGEST_LIFE
from cmcgs_torch.search.phases.branch import one_of

_CALM_SHARE, _CULLED_SHARE = 0.2, 0.25  # of the rows
_COLOUR = 0.95  # the correlation of a wild row's noise, from one step to the next
_CALM_NOISE = 0.05
_GREED, _GREEDY_STEPS = 0.7, 60  # a bold sweep's weight on the return, beside that on safety
_FIRST_CULL, _CULL_EVERY = 15, 5  # steps


class Orders(NamedTuple):
    """What the rows of a sweep play. G are the features that feedback uses."""

    layers: Tensor  # [B]; 0 for a root that does not sweep
    proposal: Tensor  # [B, H, A]
    bold: Tensor  # [B]: whether the calm and the wild rows begin with it
    goal: Tensor  # [B]: an ending that pays this much is no fall
    actions: Tensor  # [B, D, A], of the plan that lasted
    states: Tensor  # [B, D, G], from which it took them
    length: Tensor  # [B], of that plan
    nominal: Tensor  # [B, 1, A]
    home: Tensor  # [B, 1, G], at which the regulator holds the body
    gain: Tensor  # [B, G + 1, A], the regulator's
    safety: Tensor  # [B, G, 1]
    motors: Tensor | None  # [B, 2, A], if the real ones differ from the model's


class Log(NamedTuple):
    """What the rows did, before any branching. The axes are B and N, or B, T and N."""

    states: Tensor
    actions: Tensor
    after: Tensor  # the next states
    rewards: Tensor
    counted: Tensor  # whether the step was made
    fell: Tensor
    parents: Tensor  # from which the rows went on


def calm_rows(rows: int) -> int:
    """Count the first rows, which have feedback."""
    return round(_CALM_SHARE * rows)


class Sweep:
    """Plays one sweep from each root.

    Attributes:
        made: [B], the layers that each root has played.
        extinct: [B], whether all its rows fell at once.
        aided: [B], whether they needed the plan that lasted last time.
        rested: [B], the layers that a resting row lasted.
        next_roots: [B, N, F], the features after the first step.
        values: [B, N], of any value head, after as many steps as the proposal has.
    """

    def __init__(self, decision: Decision, features: Features, orders: Orders, rows: int) -> None:
        problem, random = replace(decision.problem, first_root=None), decision.random
        self._decision, self._features, self._orders = decision, features, orders
        self._rows = Trajectories(
            replace(problem, value=None), decision.roots, rows, 1.0, orders.layers
        )
        (roots, horizon, actions), layers = orders.proposal.shape, int(orders.layers.max())
        self._noise, self._fresh = random.normal(2, layers + 1, roots, rows, actions).unbind()
        self._picks = random.uniform(layers + 1, roots, rows)
        self._row = torch.arange(rows, device=orders.layers.device)
        self._is_calm = self._row < calm_rows(rows)
        self._wild = self._fresh[-1]
        self._replaying = (self._row == 0) & (orders.length[:, None] > 0)
        self._resting = (self._row >= rows - 2).expand(roots, -1)
        self._rest = orders.proposal[:, -1:].where(self._row[:, None] % 2 == 0, orders.nominal)
        follows = (1 + horizon * self._picks[-1]).long() * orders.bold[:, None]
        self._follows = follows.masked_fill(self._resting, horizon)  # steps of the proposal
        self._arrived = torch.zeros_like(self._replaying)  # at a goal
        self._log: list[Log] = []
        self.made = self.rested = torch.zeros_like(orders.layers)
        self.extinct = self.aided = torch.zeros_like(orders.bold)
        self.next_roots = self.values = orders.goal.new_zeros(roots, rows)

    def run(self) -> Log | None:
        """Play until the layers, the rows or the time run out. None says that no step was made."""
        problem, clock = self._decision.problem, self._decision.clock
        states = thinned(self._observe())
        with clock.spare_time():
            for step in range(len(self._picks) - 1):
                clock.check()
                states = self._step(step, states)
                if problem.reads_are_free and not self._going().any():
                    break
        parts = zip(*self._log, strict=True)
        return Log(*(torch.stack(part, dim=1) for part in parts)) if self._log else None

    def survivor(self, log: Log) -> Tensor:
        """Trace a row back to its makers [B, T].

        That is a resting row that lasted. Else it is the safest, unless a goal has paid more.
        """
        root, last = torch.arange(len(self.made), device=self.made.device), self.made - 1
        safety = (log.after[root, last] @ self._orders.safety)[..., 0]
        safety = safety.gather(1, log.parents[root, last]).masked_fill(self._resting, torch.inf)
        safest = 1 + safety[:, 1:].argmax(1, keepdim=True)
        returns = self._rows.standing()[0].returns
        most, best = returns.masked_fill(~self._arrived, -torch.inf).max(1, keepdim=True)
        pays = (most > returns.gather(1, safest)) & ~self._resting.any(1, keepdim=True)
        row, makers = best.where(pays, safest), []
        for parents in reversed(log.parents.unbind(1)):
            makers.append(row := parents.gather(1, row))
        return torch.cat(makers[::-1], dim=1)

    def _step(self, step: int, states: Tensor) -> Tensor:
        """Advance every row from its `states` [B, N, G], and return the next ones."""
        problem, orders, going = self._decision.problem, self._orders, self._going()
        actions = self._choose(step, states)
        self._rows.step(
            actions, None if orders.motors is None else as_taken(actions, orders.motors)
        )
        features = self._observe()
        if not step:
            self.next_roots = features
        if problem.value and step + 1 == orders.proposal.shape[1]:
            self.values = problem.estimate(self._rows.state).view(self._rows.shape)

        stats, counted = self._rows.standing()[0], going[:, None] & ~self._arrived
        sound, ended = self._rows.fates()
        arrives = ended & (stats.last_reward >= orders.goal[:, None])
        fell = counted & (~sound | (ended & ~arrives))
        self._arrived = self._arrived | (arrives & sound)
        self.made, self.extinct = self.made + going, self.extinct | fell.all(1)
        self.rested = self.rested + (going & self._resting.any(1))

        after, rewards = thinned(features), stats.last_reward.clone()
        parents = self._parents(step, after, fell, going & ~self.extinct)
        self._log.append(Log(states, actions, after, rewards, counted, fell, parents))
        self._replaying = self._replaying & ~fell & (orders.length[:, None] > step + 1)
        if not self._rows.branch(parents):
            return after
        stays = parents == self._row
        self._wild = self._wild.where(stays[..., None], self._fresh[step])
        self._follows, self._resting = self._follows * stays, self._resting & stays
        self._arrived = self._arrived.gather(1, parents)
        return after.take_along_dim(parents[..., None], dim=1)

    def _choose(self, step: int, states: Tensor) -> Tensor:
        """Give each row the action [B, N, A] of its part."""
        orders, noise, space = self._orders, self._noise[step], self._decision.problem.space
        calm, replaying = self._is_calm[:, None], self._replaying[..., None]
        self._wild = _COLOUR * self._wild + (1 - _COLOUR**2) ** 0.5 * noise
        offsets = states - orders.states[:, step, None].where(replaying, orders.home)
        pushed = push(offsets, orders.gain[:, :-1])
        regulated = pushed + orders.gain[:, -1:] + _CALM_NOISE * space.initial_std * noise
        actions = orders.nominal + regulated.where(calm, space.initial_std * self._wild)
        actions = self._rest.where(self._resting[..., None], actions)
        if step < orders.proposal.shape[1]:
            actions = orders.proposal[:, step, None].where(self._follows[..., None] > step, actions)
        return space.within((orders.actions[:, step, None] + pushed).where(replaying, actions), 0)

    def _parents(self, step: int, states: Tensor, fell: Tensor, going: Tensor) -> Tensor:
        """Choose the row [B, N] from which each goes on. Most are their own."""
        lost = fell
        if step + 1 >= _FIRST_CULL and (step + 1) % _CULL_EVERY == 0:
            kept = self._is_calm | self._resting | self._arrived
            scores = _standardised((states @ self._orders.safety)[..., 0])
            if step < _GREEDY_STEPS:
                greed = _GREED * self._orders.bold[:, None]
                scores = scores + greed * _standardised(self._rows.standing()[0].returns)
            scores = scores.masked_fill(fell, -torch.inf)
            order = scores.masked_fill(kept, torch.inf).argsort(1).argsort(1)
            lost = fell | (~kept & (order < _CULLED_SHARE * len(self._row)))
        donors = ~lost & ~self._replaying
        stranded = going & ~donors.any(1)
        self.aided = self.aided | (stranded & self._replaying[:, 0])
        donors = donors.where(~stranded[:, None], ~fell)
        return one_of(donors, self._picks[step]).where(lost & going[:, None], self._row)

    def _going(self) -> Tensor:
        return (self.made < self._orders.layers) & ~self.extinct

    def _observe(self) -> Tensor:
        """Copy the features [B, N, F] of the present states."""
        features = self._rows.features(self._features).unflatten(0, self._rows.shape)
        return features.to(self._orders.home.dtype, copy=True)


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

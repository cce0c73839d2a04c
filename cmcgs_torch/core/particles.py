"""Plan on an ensemble or a stochastic model, by running every trajectory several times."""

import math
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core import memory
from cmcgs_torch.core.config import Rule, at_least
from cmcgs_torch.core.constraints import Constraint, violation_of
from cmcgs_torch.core.context import takes_context, with_context
from cmcgs_torch.core.nominal import nominal_of
from cmcgs_torch.core.problem import check_model, checked_result, require_boolean_done
from cmcgs_torch.core.states import (
    Head,
    Model,
    State,
    flatten,
    map_state,
    validate_state,
    where_rows,
)

_RISK = Rule(float, math.isfinite, "a finite number")


class Swarm(NamedTuple):
    """The state of `Particles`: several copies of each row."""

    copies: State  # each tensor is [N, count, ...]
    ended: Tensor  # [N, count]


class Particles:
    """A model that gives `model` `count` blocks of N rows, so that an ensemble can split them.

    A step's reward is the copies' mean, minus `risk` times their standard deviation. A copy that
    has ended earns 0 from then on, and a row is done when all of its copies are.

    Args:
        model: A stochastic model, or an ensemble that gives each block to one member.
        count: The copies of each row.
        risk: How much a spread of rewards costs. A negative one seeks it.
    """

    def __init__(self, model: Model, count: int, *, risk: float = 0.0) -> None:
        self.model = check_model(model)
        self.count, self.risk = at_least(1).check("count", count), _RISK.check("risk", risk)
        self.takes_context, nominal = takes_context(model), nominal_of(model)
        self.nominal = partial(self._first, nominal) if callable(nominal) else nominal

    def spread(self, state: State) -> Swarm:
        """Copy states of the inner model into the roots that a planner takes.

        Args:
            state: B states.

        Returns:
            `count` copies of each.
        """
        first, *others = validate_state(state)
        needed = self.count * sum(x.nbytes for x in (first, *others))
        memory.require(needed, first.device, "lower the count, or spread fewer roots at once")
        copies = map_state(lambda x: x[:, None].repeat_interleave(self.count, dim=1), state)
        return Swarm(copies, first.new_zeros((len(first), self.count), dtype=torch.bool))

    def features(self, state: Swarm) -> Tensor:
        """Average the copies, for a planner's `features`.

        Args:
            state: N rows of copies.

        Returns:
            The means [N, F] of their floating tensors.
        """
        return self._mean(flatten, state)

    def head(self, function: Head | Constraint) -> "_OverCopies":
        """Make a function of the inner model's states into one of this model's.

        A value, a policy or features are averaged over the copies, and a constraint must hold for
        each. To a head, a copy that has ended counts as 0.

        Args:
            function: A `value`, `policy`, `features` or `constraint`.

        Returns:
            The same kind of function.
        """
        return _OverCopies(self, function)

    def __call__(self, state: Swarm, action: Any, context: State | None = None) -> tuple[Any, ...]:
        """Step every copy.

        Args:
            state: N rows of copies.
            action: [N, A], which all copies of a row play.
            context: Any, for the inner model. It gets that of the B roots `count` times over.

        Returns:
            The next copies, the reward [N], and `done` [N] if the inner model has it.
        """
        blocks, ended = self._blocks(state), state.ended
        if hasattr(self.model, "capture"):  # a simulator finds each row's root by its place
            own = (map_state(itemgetter((slice(None), x)), state.copies) for x in range(self.count))
            result = map_state(lambda *x: torch.cat(x), *(self.model(x, action) for x in own))
        else:
            model = with_context(self.model, self._repeated(context))
            result = model(blocks, self._repeated(action))
        after, *values = checked_result(result, blocks, ended.numel())
        copies, reward, *done = map_state(self._rows, (after, *values))
        reward = torch.where(ended, 0, reward if reward.is_floating_point() else reward.float())
        mean = reward.mean(1)
        score = mean - self.risk * reward.std(1, correction=0) if self.risk else mean
        if not done:
            return Swarm(copies, ended), score
        ended = ended | require_boolean_done(done[0], "Particles")
        copies = where_rows(ended, state.copies, copies)  # they may hold anything
        return Swarm(copies, ended), score, ended.all(1)

    def _mean(self, function: Head, state: Swarm, living: bool = False) -> Tensor:
        x = self._rows(function(self._blocks(state)))
        x = x if x.is_floating_point() else x.float()
        return (where_rows(state.ended, torch.zeros_like(x), x) if living else x).mean(1)

    def _worst(self, constraint: Constraint, state: Swarm, action: Any) -> Tensor:
        actions = self._repeated(action)
        values = constraint(self._blocks(state), actions)
        excess = violation_of(lambda *_: values, None, state.ended.flatten())
        return self._rows(excess).amax(1)

    def _first(self, function: Head, state: Swarm) -> Any:
        return function(map_state(lambda x: x[:, 0], state.copies))

    def _repeated(self, rows: Any) -> Any:
        return map_state(lambda x: torch.cat([x] * self.count), rows)

    def _blocks(self, state: Swarm) -> State:
        if not isinstance(state, Swarm):
            raise ValueError("Particles got a state of the inner model; pass model.spread(state)")
        return map_state(lambda x: x.transpose(0, 1).flatten(0, 1).clone(), state.copies)

    def _rows(self, blocks: Tensor) -> Tensor:
        return blocks.unflatten(0, (self.count, -1)).transpose(0, 1)


class _OverCopies:
    """A head or a constraint of `Particles`. Only a constraint gets an action."""

    def __init__(self, particles: Particles, function: Any) -> None:
        self._particles, self._function = particles, function
        self.takes_context = takes_context(function)

    def __call__(self, state: Swarm, action: Any = None, context: State | None = None) -> Tensor:
        function = with_context(self._function, self._particles._repeated(context))
        if action is None:
            return self._particles._mean(function, state, living=True)
        return self._particles._worst(function, state, action)

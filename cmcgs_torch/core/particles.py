"""Plan on an ensemble or a stochastic model, by running every trajectory several times."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.config import Rule, at_least
from cmcgs_torch.core.problem import check_model, checked_result, require_boolean_done
from cmcgs_torch.core.states import Head, Model, State, flatten, map_state, validate_state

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

    def spread(self, state: State) -> Swarm:
        """Copy states of the inner model into the roots that a planner takes.

        Args:
            state: B states.

        Returns:
            `count` copies of each.
        """
        first = validate_state(state)[0]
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

    def head(self, function: Head) -> Head:
        """Average a function over the copies. Those that have ended count as 0.

        Args:
            function: A `value`, `policy` or `features` of the inner model's states.

        Returns:
            The same kind of function, of this model's states.
        """
        return partial(self._mean, function, living=True)

    def __call__(self, state: Swarm, action: Tensor) -> tuple[Any, ...]:
        """Step every copy.

        Args:
            state: N rows of copies.
            action: [N, A], which all copies of a row play.

        Returns:
            The next copies, the reward [N], and `done` [N] if the inner model has it.
        """
        blocks, ended = self._blocks(state), state.ended
        result = self.model(blocks, action.repeat(self.count, 1))
        after, *values = checked_result(result, blocks, ended.numel())
        copies, reward, *done = map_state(self._rows, (after, *values))
        reward = torch.where(ended, 0, reward if reward.is_floating_point() else reward.float())
        mean = reward.mean(1)
        score = mean - self.risk * reward.std(1, correction=0) if self.risk else mean
        if not done:
            return Swarm(copies, ended), score
        ended = ended | require_boolean_done(done[0], "Particles")
        copies = map_state(partial(_where, ended), state.copies, copies)  # they may hold anything
        return Swarm(copies, ended), score, ended.all(1)

    def _mean(self, function: Head, state: Swarm, living: bool = False) -> Tensor:
        x = self._rows(function(self._blocks(state)))
        x = x if x.is_floating_point() else x.float()
        return (_where(state.ended, torch.zeros_like(x), x) if living else x).mean(1)

    def _blocks(self, state: Swarm) -> State:
        if not isinstance(state, Swarm):
            raise ValueError("Particles got a state of the inner model; pass model.spread(state)")
        return map_state(lambda x: x.transpose(0, 1).flatten(0, 1).clone(), state.copies)

    def _rows(self, blocks: Tensor) -> Tensor:
        return blocks.unflatten(0, (self.count, -1)).transpose(0, 1)


def _where(ended: Tensor, old: Tensor, new: Tensor) -> Tensor:
    return torch.where(ended.view(*ended.shape, *[1] * (new.ndim - 2)), old, new)

"""Run one tree search per root, and give the model the next steps of all of them in one call.

A simulation is a generator: it yields an action, and is sent what the model made of it. Each
starts at the root and pays for every step, so the trees hold no states and suit stochastic models.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core import memory
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import ConfigT
from cmcgs_torch.core.problem import Problem, require_boolean_done
from cmcgs_torch.core.rollout.stats import diverged
from cmcgs_torch.core.states import Features, State, checked_features, from_host, map_state

_NODE_BYTES = 600  # a step adds at most one node


class Move(NamedTuple):
    action: np.ndarray  # [A], scaled
    instead: bool = False  # of the last move: from the state before it


class Step(NamedTuple):
    reward: float  # NaN if it or the next state is not finite
    done: bool
    features: Any  # [F] of the next state, for the searches that asked for them

    @property
    def final(self) -> bool:
        return self.done or math.isnan(self.reward)


class Tree(ABC, Generic[ConfigT]):
    def __init__(self, config: ConfigT, space: ActionSpace, seed: int) -> None:
        self.config, self.random = config, np.random.default_rng(seed)
        parts = (space.scale(space.low), space.scale(space.high), space.initial_std)
        self.low, self.high, self.std = (_array(part) for part in parts)

    @abstractmethod
    def simulate(self) -> Generator[Move, Step, Any]: ...

    @abstractmethod
    def best(self) -> tuple[list[np.ndarray], float]:
        """The actions to play, as far as the tree has any, and the value of the first."""

    def sample(self, mean: Any = 0, std: Any = None) -> np.ndarray:
        """By default from the initial policy of every other planner, which reaches the bounds."""
        noise = (self.std if std is None else std) * self.random.standard_normal(len(self.std))
        return np.minimum(np.maximum(mean + noise, self.low), self.high)


def search(
    kind: type[Tree[ConfigT]], config: ConfigT, decision: Decision, features: Features | None = None
) -> Plan:
    """Every root makes exactly `budget` steps. The simulation that is cut short is dropped."""
    (problem, roots, random, clock), space = decision, decision.problem.space
    count, device = decision.num_roots, space.centre.device
    estimate = count * (config.budget * _NODE_BYTES + 6 * problem.root_bytes)
    memory.require(estimate, torch.device("cpu"), "lower the budget, or plan for fewer roots")
    trees = [kind(config, space, seed) for seed in random.seeds(count)]
    simulations = [tree.simulate() for tree in trees]
    moves, state = [next(simulation) for simulation in simulations], roots
    made, unscored = 0, set(range(count))
    with clock.running():
        for number in range(1, config.budget + 1):
            action = space.clip(from_host([move.action for move in moves], space.centre))
            after, results = _step(problem, map_state(torch.clone, state), action, roots, features)
            sources = list(range(count))  # rows of: the next states, these states, the roots
            for row, step in enumerate(results):
                try:
                    moves[row] = simulations[row].send(step)
                    sources[row] += count * moves[row].instead
                except StopIteration:
                    simulations[row] = trees[row].simulate()
                    moves[row], sources[row] = next(simulations[row]), row + 2 * count
                    unscored.discard(row)
            state = _rows(torch.tensor(sources, device=device), after, state, roots)
            if not unscored:
                made = number
                clock.lap()
    guess = ([np.zeros(len(space.centre))], 0.0)
    paths, values = zip(
        *(guess if row in unscored else tree.best() for row, tree in enumerate(trees)), strict=True
    )
    paths = tuple(map(np.atleast_2d, paths))
    longest = max(map(len, paths))
    padded = np.array([np.pad(path, [(0, longest - len(path)), (0, 0)]) for path in paths])
    sequence, expected = from_host(padded, space.centre), from_host(values, space.centre)
    steps = torch.full((count,), made, device=device)
    return Plan(sequence[:, 0], steps, sequence=sequence, expected_return=expected)


def _step(
    problem: Problem, state: State, action: Tensor, roots: State, features: Features | None
) -> tuple[State, list[Step]]:
    count = len(action)
    after, reward, *done = problem.step(state, action)
    reward = reward.to(torch.promote_types(action.dtype, torch.float32))
    dones = require_boolean_done(done[0], "a tree search").tolist() if done else [False] * count
    seen = _array(checked_features(features, after, count)) if features else [None] * count
    broken = diverged(after, roots, reward[:, None])[:, 0].tolist()
    rows = zip(reward.tolist(), broken, dones, seen, strict=True)
    return after, [
        Step(r if math.isfinite(r) and (end or not bad) else math.nan, end, x)
        for r, bad, end, x in rows
    ]


def _rows(index: Tensor, *states: State) -> State:
    return map_state(lambda *parts: torch.cat(parts).index_select(0, index), *states)


def _array(x: Tensor) -> np.ndarray:
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    return wide.numpy(force=True).astype(float)

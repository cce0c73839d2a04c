"""Monte Carlo tree search with UCB, less the rule that gives a node a new action.

The paper leaves parts of its tree searches open. Here, each simulation starts at the root and pays
for all its steps, new actions come from a clipped Gaussian, and UCB works on values in [0, 1].
"""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from cmcgs_torch.baselines.config import MCTSConfig
from cmcgs_torch.baselines.lockstep import Move, Step, Tree
from cmcgs_torch.core.actions import ActionSpace

ConfigT = TypeVar("ConfigT", bound=MCTSConfig)
Descent = Generator[Move, Step, tuple[int, Step]]


class Node:
    def __init__(self) -> None:
        self.actions: list[np.ndarray] = []
        self.children: dict[int, Node] = defaultdict(Node)
        self.outcomes: list[np.ndarray] = []  # of each action, where a search compares them
        # Per action: visits; and over the finite ones their count, their returns, how many met no
        # terminal state, and the discounted steps that those made.
        self.sums = np.zeros((0, 5))

    @property
    def visits(self) -> np.ndarray:
        return self.sums[:, 0]

    def add(self, action: np.ndarray) -> int:
        self.actions.append(action)
        self.sums = np.concatenate([self.sums, np.zeros((1, 5))])
        return len(self.actions) - 1


class UCBTree(Tree[ConfigT]):
    def __init__(self, config: ConfigT, space: ActionSpace, seed: int) -> None:
        super().__init__(config, space, seed)
        self.root = Node()
        self._longest, self._worst_step = 0.0, math.inf

    @abstractmethod
    def descend(self, node: Node) -> Descent:
        """Take an old or a new action of the node. Returns its index, and the step."""

    def simulate(self) -> Generator[Move, Step, None]:
        node, path, rewards = self.root, [], []
        while True:
            index, step = yield from self.descend(node)
            path.append((node, index))
            rewards.append(step.reward)
            if step.final or not node.visits[index]:
                break
            node = node.children[index]
        for action in self.random.uniform(-1, 1, (self.config.rollout_length, len(self.std))):
            if step.final:
                break
            step = yield Move(action)
            rewards.append(step.reward)

        weights = self.config.discount ** np.arange(len(rewards))
        total, length, unfinished = weights @ rewards, weights.sum(), not step.final
        if unfinished:
            self._longest = max(self._longest, length)
            self._worst_step = min(self._worst_step, step.reward)
        finite = math.isfinite(total)
        gain = (1, 1, total, unfinished, unfinished * length) if finite else (1, 0, 0, 0, 0)
        for node, index in path:
            node.sums[index] += gain

    def values(self, node: Node) -> np.ndarray:
        """Mean returns. Short simulations are filled up with poor steps, as in CMCGS.

        Otherwise the sign of the rewards would decide whether deep branches win.
        """
        _, count, total, unfinished, length = node.sums.T
        if self._longest:
            total = total + self._worst_step * (unfinished * self._longest - length)
        return np.divide(total, count, out=np.full(len(count), -np.inf), where=count > 0)

    def choose(self, node: Node) -> int:
        """UCB1, on values scaled to [0, 1] among the node's actions."""
        values = self.values(node)
        finite = values[values > -np.inf]
        spread = np.ptp(finite) if len(finite) else 0
        bonus = np.sqrt(math.log(node.visits.sum()) / node.visits)
        return int((values + self.config.ucb_weight * (spread or 1) * bonus).argmax())

    def best(self) -> tuple[list[np.ndarray], float]:
        node, path = self.root, []
        while node.actions:
            index = int(self.values(node).argmax())
            path.append(node.actions[index])
            node = node.children[index]
        return path, self.values(self.root).max()

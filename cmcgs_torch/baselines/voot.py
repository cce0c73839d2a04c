"""Voronoi optimistic optimisation applied to trees (Kim et al., 2020)."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from cmcgs_torch.baselines.config import VOOTConfig
from cmcgs_torch.baselines.lockstep import Move, Step, Tree, search
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner


@dataclass
class _Node:
    actions: list[np.ndarray] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # the best return that followed each
    child: "_Node | None" = None  # of the newest action: no simulation returns to an older one
    evaluations: int = 0  # of that action


class _Voronoi(Tree[VOOTConfig]):
    def __init__(self, config: VOOTConfig, space: ActionSpace, seed: int) -> None:
        super().__init__(config, space, seed)
        self.root = _Node()
        self._best: tuple[list[np.ndarray], float] = [np.zeros(len(self.std))], -math.inf

    def simulate(self) -> Generator[Move, Step, None]:
        config, node, path = self.config, self.root, []
        for depth in range(config.horizon):
            due = config.reevaluations * config.reevaluation_decay**depth
            if node.child is None or node.evaluations >= due or depth == config.horizon - 1:
                node.actions.append(self._propose(node))
                node.values.append(-math.inf)
                node.child, node.evaluations = _Node(), 0
            node.evaluations += 1
            step = yield Move(node.actions[-1])
            path.append((node, step.reward))
            if step.final:
                break
            node = node.child
        value = 0.0
        for node, reward in reversed(path):
            value = reward + config.discount * value
            if value > node.values[-1]:  # never so for NaN
                node.values[-1] = value
        if value > self._best[1]:
            self._best = [node.actions[-1] for node, _ in path], value

    def _propose(self, node: _Node) -> np.ndarray:
        """Anywhere, or from a Gaussian that covers the best action's Voronoi cell."""
        if not node.actions or self.random.random() < self.config.exploration:
            return self.sample()
        best = node.actions[np.argmax(node.values)]
        distances = np.linalg.norm(np.array(node.actions) - best, axis=1)
        if not distances.any():
            return self.sample()
        return self.sample(best, distances[distances > 0].min() / (2 * len(best) ** 0.5))

    def best(self) -> tuple[list[np.ndarray], float]:
        return self._best


class VOOT(Planner[VOOTConfig]):
    """Values an action by the best return after it, which suits deterministic models.

    It samples the best Voronoi cell with a Gaussian that reaches halfway to the nearest action.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes = ()

    def _plan(self, decision: Decision) -> Plan:
        return search(_Voronoi, self.config, decision)

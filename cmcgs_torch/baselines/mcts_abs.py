"""MCTS with iteratively refined state abstractions (Sokota et al., 2021)."""

from typing import Any

import numpy as np

from cmcgs_torch.baselines.config import MCTSAbsConfig
from cmcgs_torch.baselines.lockstep import Move, Step, search
from cmcgs_torch.baselines.ucb import Descent, Node, UCBTree
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.states import Features, Model, flatten


class _Refining(UCBTree[MCTSAbsConfig]):
    def descend(self, node: Node) -> Descent:
        action = self.sample()
        step = yield Move(action)
        if self._is_new(node, outcome := _outcome(step)):
            node.outcomes.append(outcome)
            return node.add(action), step
        index = self.choose(node)
        return index, (yield Move(node.actions[index], instead=True))

    def _is_new(self, node: Node, outcome: np.ndarray) -> bool:
        """Distances are in units of the spread of the node's outcomes, reward and state apart."""
        known = np.array([*node.outcomes, outcome])
        finite = np.isfinite(known).all(1)
        if not finite[-1] or finite.sum() == 1:
            return True
        offsets, visits = known[finite] - outcome, node.visits[finite[:-1]]
        squared = np.zeros(len(visits))
        for part in np.split(offsets, [1, 2], axis=1):
            squared += np.square(part[:-1]).sum(1) / (part.var(0).sum() or 1)
        nearest, config = squared.argmin(), self.config
        return (
            squared[nearest] ** 0.5 > config.merge_radius * visits[nearest] ** -config.merge_decay
        )


def _outcome(step: Step) -> np.ndarray:
    features = np.nan_to_num(step.features, nan=0 if step.done else np.nan, posinf=0, neginf=0)
    return np.concatenate([[step.reward, step.done], features])


class MCTSAbs(Planner[MCTSAbsConfig]):
    """Each visit tries a new action, and keeps it unless it ends close to a known one.

    Close is less with every visit.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        features: `features(state) -> [N, F]`, what gets compared. By default all floating leaves.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: MCTSAbsConfig = MCTSAbsConfig(),
        features: Features | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, action_low, action_high, config, seed)
        self.features = features or flatten

    def _plan(self, decision: Decision) -> Plan:
        return search(_Refining, self.config, decision, self.features)

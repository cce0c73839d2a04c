"""MCTS with progressive widening (Couëtoux et al., 2011)."""

from cmcgs_torch.baselines.config import MCTSPWConfig
from cmcgs_torch.baselines.lockstep import Move, search
from cmcgs_torch.baselines.ucb import Descent, Node, UCBTree
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner


class _Widening(UCBTree[MCTSPWConfig]):
    def descend(self, node: Node) -> Descent:
        config = self.config
        earned = config.widening_scale * (node.visits.sum() + 1) ** config.widening_exponent
        index = node.add(self.sample()) if len(node.actions) < earned else self.choose(node)
        return index, (yield Move(node.actions[index]))


class MCTSPW(Planner[MCTSPWConfig]):
    """A node's number of actions grows with its visits. Plays the best mean return.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes = ()

    def _plan(self, decision: Decision) -> Plan:
        return search(_Widening, self.config, decision)

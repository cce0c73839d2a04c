"""No search: the row that shows what a search adds to its policy."""

from typing import Any

import torch

from cmcgs_torch.baselines.config import PolicyConfig
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.states import Head, Model


class PolicyAlone(Planner[PolicyConfig]):
    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        *,
        config: PolicyConfig,
        policy: Head | None = None,
    ) -> None:
        if policy is None:
            raise ValueError("the planner `policy` needs a checkpoint with heads")
        super().__init__(model, action_low, action_high, config, None, policy=policy)

    def _plan(self, decision: Decision) -> Plan:
        action = decision.problem.propose(decision.roots)
        return Plan(action, torch.zeros_like(action[:, 0], dtype=torch.long))

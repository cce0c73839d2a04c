"""What follows any search: gradient steps, the targets for a learner, and an exploring draw."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import allowed, unranked
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.networks import Networks
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import open_loop
from cmcgs_torch.core.rollout.refinement import refine
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.core.targets import Targets


class Finisher(NamedTuple):
    """Takes a plan whose actions are flat, and whose expected return is no longer ranked."""

    decision: Decision
    plain: Callable[[], Problem]  # makes the problem anew: without clock, kernels or compiled code
    discount: float
    networks: Networks

    def refined(self, plan: Plan, steps: int) -> tuple[Plan, Tensor | None]:
        """Take gradient steps. Also marks the roots [B] that gained by them, if there was time."""
        problem, (_, roots, _, clock) = self.plain(), self.decision
        space = problem.space
        found = refine(problem, roots, space.scale(plan.sequence), steps, self.discount, clock)
        if found is None:
            return plan, None
        sequence = space.clip(found.sequence).where(found.improved[:, None, None], plan.sequence)
        spent = found.rollouts * sequence.shape[1]
        plan = replace(
            plan,
            action=sequence[:, 0].clone(),
            sequence=sequence,
            expected_return=unranked(found.returns, problem.constrained),
            feasible=plan.feasible | allowed(found.returns, problem.constrained),
            model_steps=plan.model_steps + spent,
            model_rows=plan.model_rows + spent,
            samples=plan.samples and plan.samples._replace(mean=None, is_tried=True),
        )
        return plan, found.improved

    def targets(self, plan: Plan) -> Targets:
        """Prepare `Plan.root`. A sequence that no tryout has played is played when that is read."""
        problem, roots = self.decision.problem, self.decision.roots
        value: Callable[[], Tensor] = plan.expected_return.clone
        if not (plan.samples and plan.samples.is_tried):
            inputs = (map_state(torch.clone, roots), plan.sequence, self.discount, self.networks)
            value = partial(open_loop.value_of, self.plain(), *inputs)
        choices = problem.layout.choices if problem.layout else []
        action = plan.sequence[:, 0]
        return Targets(plan.samples, action, problem.space, problem.constrained, choices, value)

    def explored(self, plan: Plan, targets: Targets) -> Plan:
        """Play a draw from the root's distribution. The later actions stay as they were planned."""
        action = targets.draw(self.decision.random)
        sequence = torch.cat([action[:, None], plan.sequence[:, 1:]], dim=1)
        return replace(plan, action=action, sequence=sequence)

    def next_state(self, action: Tensor) -> State:
        """Step the roots once, with an action [B, A]."""
        return self.plain().step(map_state(torch.clone, self.decision.roots), action.clone())[0]

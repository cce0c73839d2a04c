"""What a planner's search is given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from cmcgs_torch.core.constraints import unranked, violation_of
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.plan import Iteration, Plan
from cmcgs_torch.core.problem import Problem, Usage
from cmcgs_torch.core.runtime import graphs
from cmcgs_torch.core.states import State, map_state

Result = TypeVar("Result")


class Decision(NamedTuple):
    """One call of a planner, as its `_plan` sees it.

    Attributes:
        problem: The model, as `problem.step(state, action)`, and the bounds, as `problem.space`.
        roots: The B states to plan from.
        random: The planner's own random numbers.
        clock: Its deadline. A loop inside `with clock.running():` ends when time is up.
    """

    problem: Problem
    roots: State
    random: Random
    clock: Clock

    @property
    def num_roots(self) -> int:
        """The batch size B."""
        return self.problem.num_roots

    def record(self, returns: Tensor, count: Any, num_nodes: Tensor | None = None) -> None:
        """Add an iteration to `Plan.trace`, if the caller asked for one.

        Args:
            returns: [B, N], with -inf for the rows that were not played.
            count: How many were played, as an int or a tensor.
            num_nodes: [B, L], from a planner that has a graph.
        """
        if self.problem.trace is not None:
            returns = unranked(returns, self.problem.constrained)
            self.problem.trace.append(Iteration.of(returns, count, num_nodes))

    def compiled(self, name: str, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function of tensors, compiled if it is to be part of a CUDA graph.

        Args:
            name: What warnings call it. With the arguments' shapes, it finds the compiled code.
            function: It may depend on nothing that varies but its arguments.
            arguments: Tensors and constants, alone or in containers.

        Returns:
            The function's result.
        """
        accelerator = self.problem.backend.accelerator
        if accelerator and graphs.serves(self.problem.space.low.device):
            return accelerator.region(name, function, *arguments)
        return function(*arguments)

    def replayed(
        self,
        name: str,
        function: Callable[..., Result],
        *arguments: Any,
        allow_fallback: bool = False,
    ) -> Result:
        """Call `function(decision, *arguments)`, as one CUDA graph if the config and device allow.

        Args:
            name: What warnings call it. With the arguments' shapes, it finds the graph.
            function: It may depend on nothing that varies but the decision and its arguments.
            arguments: Tensors and constants, alone or in containers.
            allow_fallback: Whether a function that reads from the device just runs, unannounced.

        Returns:
            The function's result.
        """
        problem, accelerator = self.problem, self.problem.backend.accelerator
        if accelerator is None:
            return function(self, *arguments)

        def pure(roots: State, past: dict[str, Any], *rest: Any) -> tuple[Result, Usage]:
            inner = replace(problem, **past, usage=Usage())
            return function(self._replace(problem=inner, roots=roots), *rest), inner.usage

        past = {x: getattr(problem, x) for x in ("previous_action", "first_root", "nominal")}
        result, usage = accelerator.replay(
            name, pure, self.roots, past, *arguments, allow_fallback=allow_fallback
        )
        if usage.calls:
            problem.usage.add(usage.rows, usage.terminates, usage.calls)
        return result

    def complete(self, plan: Plan) -> Plan:
        """Fill in what a search has left out of its plan. The planner calls this for it.

        Args:
            plan: As `_plan` returned it, with scaled actions.

        Returns:
            The plan with every field, and with its actions in the model's units.
        """
        problem, clock = self.problem, self.clock
        guess = clock.limit is not None and not clock.scored
        action, feasible = self._guess(plan.action) if guess else (plan.action, plan.feasible)
        later = action[:, None][:, :0] if plan.sequence is None else plan.sequence[:, 1:]
        sequence = problem.space.clip(torch.cat([action[:, None], later], dim=1))
        expected = plan.expected_return
        if guess or expected is None:
            expected = torch.full_like(action[:, 0], torch.nan)
        if feasible is None:
            feasible = self._keeps_constraint(sequence[:, 0])
        return Plan(
            sequence[:, 0].clone(),
            plan.model_steps + clock.lost_steps if clock.lost_steps else plan.model_steps,
            plan.graph,
            sequence=sequence,
            expected_return=expected,
            model_rows=torch.full_like(plan.model_steps, problem.usage.rows // problem.num_roots),
            feasible=feasible,
            trace=problem.trace,
            samples=None if guess else plan.samples,
        )

    def _guess(self, action: Tensor) -> tuple[Tensor, Tensor]:
        """Choose an action [B, A] though no trajectory has ended, and tell if it is allowed.

        Where something may be forbidden, it takes the nearest allowed first step that was tried.
        """
        problem = self.problem
        action = problem.propose(self.roots) if problem.policy else action
        if problem.usage.first_step is None:
            return action, torch.zeros_like(action[:, 0], dtype=torch.bool)
        tried, first = problem.usage.first_step
        allowed = first.isfinite()
        gaps = (tried - action[:, None]).square().sum(2).where(allowed, torch.inf)
        nearest = tried.take_along_dim(gaps.argmin(1)[:, None, None], dim=1)[:, 0]
        swap = allowed.any(1) & (~allowed.all(1) | problem.constrained)
        return nearest.where(swap[:, None], action), swap

    def _keeps_constraint(self, action: Tensor) -> Tensor:
        """Try an action [B, A] that its planner has not judged, if there is a constraint."""
        if not (constraint := self.problem.terms.constraint):
            return torch.ones_like(action[:, 0], dtype=torch.bool)
        with self.clock.stopped():
            state, *_ = self.problem.step(map_state(torch.clone, self.roots), action.clone())
        return violation_of(constraint, state, action) <= 0

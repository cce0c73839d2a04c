"""What a planner's search is given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from cmcgs_torch.core.constraints import unranked
from cmcgs_torch.core.cuda import graphs
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.plan import Iteration
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import State


class Decision(NamedTuple):
    """The model, the root states, the planner's random numbers, and its deadline."""

    problem: Problem
    roots: State
    random: Random
    clock: Clock

    @property
    def num_roots(self) -> int:
        return self.problem.num_roots

    def record(self, returns: Tensor, count: Any, num_nodes: Tensor | None = None) -> None:
        """Add an iteration to `Plan.trace`, if that was asked for. See `Iteration.of`."""
        if self.problem.trace is not None:
            returns = unranked(returns, self.problem.terms.constraint is not None)
            self.problem.trace.append(Iteration.of(returns, count, num_nodes))

    def in_few_launches(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a pure function of tensors: compiled, if it is to be part of a CUDA graph."""
        accelerator = self.problem.accelerator
        if accelerator and graphs.serves(self.problem.space.low.device):
            return accelerator.region(name, function, *arguments)
        return function(*arguments)

    def replayed(
        self, name: str, function: Callable[..., Any], *arguments: Any, allow_fallback: bool = False
    ) -> Any:
        """Call `function(decision, *arguments)`, as one CUDA graph if the config and device allow.

        All that varies between calls must be among the arguments.
        """
        accelerator = self.problem.accelerator
        if accelerator is None:
            return function(self, *arguments)

        def pure(roots: State, past: dict[str, Any], *rest: Any) -> Any:
            problem = replace(self.problem, **past, terminates=None, calls=0, rows=0)
            result = function(self._replace(problem=problem, roots=roots), *rest)
            return result, (problem.rows, problem.terminates, problem.calls)

        past = {"previous": self.problem.previous, "home": self.problem.home}
        result, (rows, terminates, calls) = accelerator.replay(
            name, pure, self.roots, past, *arguments, allow_fallback=allow_fallback
        )
        if calls:
            self.problem.note_call(rows, terminates, calls)
        return result

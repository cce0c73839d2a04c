"""The interface of every planner."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Generic, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor

import cmcgs_jit
from cmcgs_jit import gpu
from cmcgs_torch.core import fused
from cmcgs_torch.core.actions import ActionSpace, Bounds
from cmcgs_torch.core.config import Config, Rule
from cmcgs_torch.core.cuda import graphs
from cmcgs_torch.core.cuda.accelerator import Accelerator
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.problem import Head, Model, Problem, check_model, lacks_batch_axis
from cmcgs_torch.core.states import State, action_dtypes, check_roots, describe, leaves
from cmcgs_torch.core.warm_start import Carry

ConfigT = TypeVar("ConfigT", bound=Config)

_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")
_DTYPE_FAULTS = ("dtype", "scalar type", "should be the same")  # as torch words them


@dataclass(frozen=True)
class Plan:
    """A planner of your own may leave out the last four."""

    action: Tensor  # [B, A]
    model_steps: Tensor  # [B]: those that were charged to the budget
    graph: Any = None  # a GraphView from CMCGS
    sequence: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B, H, A]
    expected_return: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B]
    model_rows: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [B]


class Decision(NamedTuple):
    """All that a search is given."""

    problem: Problem
    roots: State
    random: Random
    clock: Clock

    @property
    def num_roots(self) -> int:
        return count_roots(self.roots)

    def in_few_launches(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a pure function of tensors: compiled, if it is to be part of a CUDA graph."""
        accelerator = self.problem.accelerator
        if accelerator and graphs.serves(self.problem.space.low.device):
            return accelerator.region(name, function, *arguments)
        return function(*arguments)

    def replayed(
        self, name: str, function: Callable[..., Any], *arguments: Any, allow_fallback: bool = False
    ) -> Any:
        """`function(decision, *arguments)`, as one CUDA graph if the config and the device allow.

        All that varies between calls must be among the arguments.
        """
        if self.problem.accelerator is None:
            return function(self, *arguments)

        def pure(roots: State, *rest: Any) -> Any:
            problem = replace(self.problem, terminates=None, calls=0, rows=0)
            result = function(self._replace(problem=problem, roots=roots), *rest)
            return result, (problem.rows, problem.terminates, problem.calls)

        replay = self.problem.accelerator.replay
        result, (rows, terminates, calls) = replay(
            name, pure, self.roots, *arguments, allow_fallback=allow_fallback
        )
        if calls:
            self.problem.note_call(rows, terminates, calls)
        return result


class Planner(ABC, Generic[ConfigT]):
    """`model(state, action)` takes N rows, and returns (next_state, reward[, done])."""

    _kernels: tuple[str, ...] = ("core.tally_cpu",)

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        config: ConfigT,
        seed: int | None,
        value: Head | None = None,
        policy: Head | None = None,
    ) -> None:
        if not isinstance(config, kind := _config_type(type(self))):
            raise ValueError(
                f"config is a {type(config).__name__}, and {type(self).__name__} takes a "
                f"{kind.__name__}; pass config={kind.__name__}(...)"
            )
        for name, head in (("value", value), ("policy", policy)):
            if head is not None and not callable(head):
                raise ValueError(f"{name} is {head!r}; expected a function of the state, or None")
        self.model, self.config = check_model(model), config
        weight = getattr(config, "value_weight", None)
        self._value_weight = 1.0 if weight is None else weight
        self.value = value if self._value_weight else None
        self.policy = policy if getattr(config, "policy_share", 1) else None
        self._bounds = Bounds(action_low, action_high, config.initial_std)
        self._spaces: dict[tuple[Any, ...], ActionSpace] = {}  # by the state's device and dtypes
        self._randoms: dict[torch.device, Random] = {}
        self._accelerated: tuple[list[Any], Accelerator] | None = None
        self._clock, self._carry = Clock(), Carry()
        self.seed(seed)

    def __call__(self, state: State) -> Tensor:
        """Actions [B, A] for B root states."""
        return self.plan(state).action

    @torch.no_grad()
    def plan(self, state: State) -> Plan:
        tensors = check_roots(state)
        try:
            return self._in_any_dtype(state, tensors[0].device, action_dtypes(tensors))
        except (RuntimeError, IndexError) as error:
            space = self._bounds.space(action_dtypes(tensors)[0], tensors[0].device)
            if lacks_batch_axis(self.model, state, space.centre[None]):
                raise ValueError(
                    f"the state is {describe(state)}, and has no batch axis; for one root, pass "
                    "state[None]"
                ) from error
            raise

    def _in_any_dtype(self, state: State, device: torch.device, dtypes: list[torch.dtype]) -> Plan:
        if (key := (device, *dtypes)) in self._spaces:
            return self._decide(state, self._spaces[key])
        # Of a state with several dtypes, only the model knows which one the actions need.
        while True:
            space = self._bounds.space(dtypes.pop(0), device)
            try:
                plan = self._decide(state, space)
            except RuntimeError as error:
                if not dtypes or not any(words in str(error) for words in _DTYPE_FAULTS):
                    raise
                self._accelerated = None
            else:
                self._spaces[key] = space
                return plan

    def reset(self, mask: Any = None) -> None:
        """Forget what was carried over from earlier decisions, for all roots or the masked."""
        self._carry.forget(mask)

    def keep_roots(self, mask: Any) -> None:
        """The next decision is for the masked roots only, which keep what they carry."""
        self._carry.select(mask)

    def seed(self, seed: int | None) -> None:
        """Restart the planner's own random numbers. None takes fresh entropy."""
        self._seed = None if seed is None else _SEED.check("seed", seed)
        for random in self._randoms.values():
            random.restart(self._seed)

    @property
    def compile_seconds(self) -> float:
        """What `compile=True` and a GPU's kernels have spent on compiling, checks and captures."""
        return self._accelerated[1].twins.seconds if self._accelerated else 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_accelerated": None, "_clock": Clock()}  # a copy compiles anew

    @abstractmethod
    def _plan(self, decision: Decision) -> Plan:
        """With its action and sequence still scaled."""

    def _start_from(self, sequence: Tensor) -> None:
        """For adapters whose host keeps the plan: the next decision is warmed by it [B, H, A]."""
        steps = self._bounds.space(sequence.dtype, sequence.device).scale(sequence).transpose(0, 1)
        played = steps.new_zeros(1, *steps.shape[1:])
        self._carry.keep(torch.cat([played, steps])[:, :, None])

    def _decide(self, roots: State, space: ActionSpace) -> Plan:
        device, clock = space.low.device, self._clock
        if device not in self._randoms:
            self._randoms[device] = Random(torch.Generator(device))
            self._randoms[device].restart(self._seed)
        problem, twins = self._problem(space), self._accelerator().twins
        in_one = bool(problem.accelerator or problem.fused)
        limit, count = self.config.time_limit, count_roots(roots)
        problem.model = clock.start(limit, self.model, count, device, twins, in_one)
        decision = Decision(problem, roots, self._randoms[device], clock)
        if limit is None:
            whole = decision.replayed(
                "decision", self._search, self._carry.kept, allow_fallback=True
            )
        else:
            whole = self._search(decision, self._carry.kept)
        twins.end_decision()
        plan, kept = whole
        # The one device read that every decision makes.
        returns = plan.expected_return.tolist()
        if lost := [root for root, x in enumerate(returns) if x == -math.inf]:
            raise ValueError(
                f"no trajectory from root {lost} had a finite return: "
                "the model gave NaN or infinite rewards or states. Check the model and that state"
            )
        self._carry.kept = kept
        return plan

    def _search(self, decision: Decision, kept: Any) -> tuple[Plan, Any]:
        """A decision as a function of its roots and of what it is handed by the one before."""
        problem, clock, before = decision.problem, decision.clock, self._carry.kept
        try:
            self._carry.kept = kept
            plan, kept = self._plan(decision), self._carry.kept
        finally:
            self._carry.kept = before
        guess = clock.limit is not None and not clock.scored
        action = problem.propose(decision.roots) if guess and self.policy else plan.action
        later = action[:, None][:, :0] if plan.sequence is None else plan.sequence[:, 1:]
        sequence = problem.space.clip(torch.cat([action[:, None], later], dim=1))
        expected = plan.expected_return
        if guess or expected is None:
            expected = torch.full_like(action[:, 0], torch.nan)
        whole = Plan(
            sequence[:, 0].clone(),
            plan.model_steps + clock.lost_steps if clock.lost_steps else plan.model_steps,
            plan.graph,
            sequence=sequence,
            expected_return=expected,
            model_rows=torch.full_like(plan.model_steps, problem.rows // decision.num_roots),
        )
        return whole, kept

    def _problem(self, space: ActionSpace) -> Problem:
        """The model and the heads, with the fast paths that serve them on this device."""
        problem = Problem(self.model, space, self.value, self._value_weight, self.policy)
        problem.accelerator = (
            self._accelerator() if getattr(self.config, "compile", False) else None
        )
        on_kernels = self._load_kernels(space)
        if gpu.serves(space.low.device) and space.low.dtype == torch.float32:
            problem.twins, problem.fused = self._accelerator().twins, self._fused_rollout()
        problem.on_kernels = on_kernels and not (problem.accelerator or problem.twins)
        return problem

    def _fused_rollout(self) -> fused.FusedRollout | None:
        """The model's offer, for the planners that can take one."""
        return None

    def _accelerator(self) -> Accelerator:
        """A new one if the user has swapped something that the old one compiled in."""
        public = [value for name, value in vars(self).items() if not name.startswith("_")]
        known = self._accelerated[0] if self._accelerated else []
        if not self._accelerated or [*map(id, known)] != [*map(id, public)]:
            self._accelerated = public, Accelerator()
        return self._accelerated[1]

    def _load_kernels(self, space: ActionSpace) -> bool:
        """Whether the CPU kernels can run. They may compile, so this comes before the clock."""
        if not space.low.is_cpu or not cmcgs_jit.available():
            return False
        for module in self._kernels:
            import_module(f"cmcgs_torch.{module}")
        return space.low.dtype == torch.float32


def _config_type(planner: type) -> type:
    """As in `class CEM(Planner[CEMConfig])`."""
    bases = (base for kind in planner.__mro__ for base in vars(kind).get("__orig_bases__", ()))
    named = (x for base in bases for x in get_args(base) if isinstance(x, type))
    return next((x for x in named if issubclass(x, Config)), object)


def count_roots(roots: State) -> int:
    return leaves(roots)[0].shape[0]


def state_bytes(roots: State) -> int:
    """The size of one root."""
    return sum(leaf.numel() // leaf.shape[0] * leaf.element_size() for leaf in leaves(roots))

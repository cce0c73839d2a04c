"""The interface of every planner."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any, ClassVar, Generic, TypeVar, get_args

import torch
from torch import Tensor

import cmcgs_jit
from cmcgs_jit import gpu
from cmcgs_torch.core import batch_norm, fused
from cmcgs_torch.core.actions import ActionSpace, Bounds
from cmcgs_torch.core.config import SWITCH, Config, Rule
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.cuda.accelerator import Accelerator
from cmcgs_torch.core.cuda.undo import keeping_luck
from cmcgs_torch.core.deadline import Clock, calibrations
from cmcgs_torch.core.decision import Decision as Decision
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.plan import Plan as Plan
from cmcgs_torch.core.problem import Head, Model, Problem, check_model, require_batch_axis
from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.states import State, flatten
from cmcgs_torch.core.terms import Terms
from cmcgs_torch.core.warm_start import Kept, Memory, WarmStart, checked_start, kept_for

ConfigT = TypeVar("ConfigT", bound=Config)
PlannerT = TypeVar("PlannerT", bound="Planner[Any]")

_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")
_DTYPE_FAULTS = ("dtype", "scalar type", "should be the same")  # as torch words them
_BUDGETS = 8  # whose compiled code and graphs a planner keeps


class Planner(ABC, Generic[ConfigT]):
    """Chooses actions by trying them on a model. A subclass writes `_plan`.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: Its settings. A subclass names their class, as in `Planner[CEMConfig]`.
        seed: Of the planner's own random numbers. None takes fresh entropy.
        value: `value(state) -> [N]`, the return after the horizon.
        policy: `policy(state) -> [N, A]`, actions for some trajectories to follow. It may return a
            `torch.distributions` object.
        constraint: `constraint(next_state, action) -> [N]` or `[N, C]`; at most 0 is allowed.
    """

    takes_start: ClassVar[bool] = False  # whether `_plan` reads `problem.warm_start`
    _takes_any_policy: ClassVar[bool] = True  # also without a `policy_share`
    _takes_choices: ClassVar[bool] = False  # whether `_plan` samples with `problem.layout`
    _kernels: tuple[str, ...] = ("core.rollout_stats_cpu",)

    def __init__(
        self,
        model: Model,
        action_low: Any,
        action_high: Any,
        config: ConfigT | None = None,
        seed: int | None = None,
        value: Head | None = None,
        policy: Head | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        kind = config_type(type(self))
        if config is not None and not isinstance(config, kind or object):
            assert kind
            raise ValueError(
                f"config is a {type(config).__name__}, and {type(self).__name__} takes a "
                f"{kind.__name__}; pass config={kind.__name__}(...)"
            )
        for name, head in (("value", value), ("policy", policy), ("constraint", constraint)):
            if head is not None and not callable(head):
                raise ValueError(f"{name} is {head!r}; expected a function of the state, or None")
        self.model, self.constraint = check_model(model), constraint
        self._layout: Any = None
        self.config: ConfigT = (kind or Config)() if config is None else config  # type: ignore[assignment]
        weight = getattr(self.config, "value_weight", None)
        self._value_weight = 1.0 if weight is None else weight
        self.value = value if self._value_weight else None
        self.policy = (
            policy if getattr(self.config, "policy_share", self._takes_any_policy) else None
        )
        self._bounds = Bounds(action_low, action_high, self.config.initial_std)
        self._spaces: dict[tuple[Any, ...], ActionSpace] = {}  # by the state's device and dtypes
        self._randoms: dict[torch.device, Random] = {}
        self._compiled_for: list[Any] = []  # the public attributes
        self._accelerators: dict[int, Accelerator] = {}  # by budget
        self._batch_norms: list[Any] = []
        self._compile_seconds, self._clock, self._warm_start = 0.0, Clock(), WarmStart()
        self.seed(seed)

    @classmethod
    def for_space(cls: type[PlannerT], model: Model, space: Any, **options: Any) -> PlannerT:
        """Make a planner for a Gymnasium action space.

        Args:
            model: It gets batches of the space's own samples, so int64 [N] for a `Discrete`. So do
                a constraint and the caller, and a policy and a `start` give them.
            space: A `Box`, `Discrete`, `MultiDiscrete`, or a `Tuple` or `Dict` of them. CMCGS and
                CEM take discrete parts.
            options: The constructor's keywords.
        """
        from cmcgs_torch.core.spaces import Layout, is_vector  # only now: it loads Gymnasium

        layout = Layout(space)
        if layout.choices and not cls._takes_choices:
            raise ValueError(
                f"{cls.__name__} plans continuous actions only, and the action space is {space}; "
                "choose CMCGS or CEM"
            )
        ends = (space.low, space.high) if is_vector(space) else (layout.low, layout.high)
        planner = cls(model, *ends, **options)
        planner._layout = None if is_vector(space) else layout
        return planner

    def __call__(self, state: State) -> Any:
        """Actions [B, A] for B root states."""
        return self.plan(state).action

    @torch.no_grad()
    def plan(
        self, state: State, *, budget: int | None = None, start: Any = None, trace: bool = False
    ) -> Plan:
        """Make one decision for each root. A call that fails leaves the warm start as it was.

        Args:
            state: B root states: tensors with the batch axis first, alone or in containers.
            budget: Model steps for each root in this call, in place of the config's.
            start: Actions [B, H, A] to search around, from the next one on, in the model's units.
                They take the place of a warm start.
            trace: Whether to fill `Plan.trace`.

        Returns:
            The actions, with what the search found on the way.
        """
        roots, trace = Roots.of(state), SWITCH.check("trace", trace)
        if start is not None and not self.takes_start:
            raise ValueError(f"{type(self).__name__} has no use for a start; leave it out")
        if start is not None and self._layout:
            start = self._layout.encode(start)
        key = (roots.device, *roots.dtypes)
        with self._at_budget(budget) as accelerator, batch_norm.in_eval_mode(self._batch_norms):
            # Of a state with several dtypes, only the model knows which one the actions need.
            untried = [] if key in self._spaces else list(roots.dtypes)
            while True:
                space = (
                    self._bounds.space(untried.pop(0), roots.device)
                    if untried
                    else self._spaces[key]
                )
                try:
                    plan = self._decide(roots, space, accelerator, start, trace)
                except (RuntimeError, IndexError) as error:
                    if not untried or not any(words in str(error) for words in _DTYPE_FAULTS):
                        require_batch_axis(
                            self._decoding(self.model), state, space.centre[None], error
                        )
                        raise
                else:
                    self._spaces[key] = space
                    return plan

    def warm_up(self, state: State) -> None:
        """Compile, and under a time limit calibrate, by planning a few times from these roots.

        No later action changes: what the planner carries is put back, and so are its random
        numbers and those that the model draws in torch.
        """
        roots, before, limit = Roots.of(state), self._warm_start, self.config.time_limit
        generator, space = self._random(roots.device).generator, self._bounds.space
        actions = (space(x, roots.device).centre.to(x).repeat(roots.size, 1) for x in roots.dtypes)
        calls = [lambda x, a=a: self._decoding(self.model)(x, a) for a in actions]
        heads = [head for head in (self.value, self.policy) if head]
        self._warm_start = WarmStart(before.kept, before.memory)
        try:
            with keeping_luck(generator, state, calls + heads), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "time_limit=.* ended a decision")
                for _ in range(calibrations(limit)):
                    self.plan(state)
        finally:
            self._warm_start = before

    def reset(self, mask: Any = None) -> None:
        """Forget what was carried over from earlier decisions, for all roots or the masked."""
        self._warm_start.forget(mask)

    def keep_roots(self, mask: Any) -> None:
        """Drop the roots outside a boolean mask. The others keep what they carry."""
        self._warm_start.select(mask)

    def seed(self, seed: int | None) -> None:
        """Restart the planner's own random numbers. None takes fresh entropy."""
        self._seed = None if seed is None else _SEED.check("seed", seed)
        for random in self._randoms.values():
            random.restart(self._seed)

    @property
    def compile_seconds(self) -> float:
        """What `compile=True` and a GPU's kernels have spent on compiling, checks and captures."""
        return self._compile_seconds

    @property
    def kernels(self) -> dict[str, str]:
        """What ran each phase of the last decision on a GPU, and why if that was not CUDA C++."""
        twins = next(reversed(self._accelerators.values()), Accelerator()).twins
        refused = {name: f"torch: {cause}" for name, cause in twins.refused.items()}
        return {name: refused.get(name, str(verdict)) for name, verdict in twins.latest.items()}

    def __getstate__(self) -> dict[str, Any]:
        anew: dict[str, Any] = {"_accelerators": {}, "_compiled_for": [], "_batch_norms": []}
        return {
            **vars(self),
            **anew,
            "_compile_seconds": 0.0,
            "_clock": Clock(),
        }  # it compiles anew

    @abstractmethod
    def _plan(self, decision: Decision) -> Plan:
        """Search from the roots. The plan's actions are still scaled to [-1, 1]."""

    def _start_from(self, sequence: Tensor) -> None:
        """For adapters whose host keeps the plan: carry it [B, H, A] into the next decision."""
        space = self._bounds.space(sequence.dtype, sequence.device)
        self._warm_start.kept = kept_for(space.scale(sequence))

    def _decide(
        self, roots: Roots, space: ActionSpace, accelerator: Accelerator, start: Any, trace: bool
    ) -> Plan:
        kept = self._warm_start.kept if start is None else checked_start(start, roots.size, space)
        problem, twins = self._problem(roots, space, accelerator), accelerator.twins
        carried = kept, self._warm_start.memory
        limit, in_one = self.config.time_limit, bool(problem.accelerator or problem.fused)
        before, problem.random = twins.seconds, self._random(roots.device)
        problem.model = self._clock.start(
            limit, problem.model, roots.size, roots.device, twins, in_one
        )
        decision = Decision(problem, roots.state, problem.random, self._clock)
        try:
            if limit is None:
                whole = decision.replayed(
                    "decision", self._search, *carried, trace, allow_fallback=True
                )
            else:
                whole = self._search(decision, *carried, trace)
        finally:
            self._compile_seconds += twins.seconds - before
        twins.end_decision()
        plan, kept, memory = whole
        returns = plan.expected_return.tolist()  # the one device read that every decision makes
        lost = [root for root, x in enumerate(returns) if x == -math.inf]
        if lost and not self.constraint:
            raise ValueError(
                f"no trajectory from root {lost} had a finite return: "
                "the model gave NaN or infinite rewards or states. Check the model and that state"
            )
        self._warm_start = WarmStart(kept or self._warm_start.kept, memory)
        self._clock.finish()
        return plan

    def _search(
        self, decision: Decision, kept: Kept | None, memory: Memory, trace: bool
    ) -> tuple[Plan, Kept | None, Memory]:
        """Run `_plan` as a pure function, which also returns what it keeps for the next one."""
        problem, clock = decision.problem, decision.clock
        problem.warm_start, problem.trace = WarmStart(kept, memory), [] if trace else None
        if problem.terms.rate_cost:
            problem.previous = problem.warm_start.last_played(problem.num_roots, problem.space)
        if problem.terms.tie_break:
            problem.home = problem.warm_start.first_root(flatten(decision.roots).float())
        plan = self._plan(decision)
        guess = clock.limit is not None and not clock.scored
        action = problem.propose(decision.roots) if guess and self.policy else plan.action
        later = action[:, None][:, :0] if plan.sequence is None else plan.sequence[:, 1:]
        sequence = problem.space.clip(torch.cat([action[:, None], later], dim=1))
        expected = plan.expected_return
        if guess or expected is None:
            expected = torch.full_like(action[:, 0], torch.nan)
        feasible = plan.feasible
        if guess or feasible is None:
            feasible = torch.full_like(expected, not guess, dtype=torch.bool)
        action = sequence[:, 0].clone()
        if problem.terms.rate_cost:
            problem.warm_start.note_played(self._layout.snap(action) if self._layout else action)
        if self._layout:
            action, sequence = self._layout.decode(action), self._layout.decode(sequence)
        whole = Plan(
            action,
            plan.model_steps + clock.lost_steps if clock.lost_steps else plan.model_steps,
            plan.graph,
            sequence=sequence,
            expected_return=expected,
            model_rows=torch.full_like(plan.model_steps, problem.rows // problem.num_roots),
            feasible=feasible,
            trace=problem.trace,
        )
        new = problem.warm_start
        return whole, None if new.kept is kept else new.kept, new.memory

    def _problem(self, roots: Roots, space: ActionSpace, accelerator: Accelerator) -> Problem:
        """Bind the model and the heads to the fast paths that serve them on this device."""
        heads, layout = (self.value, self._value_weight, self.policy), self._layout
        problem = Problem(self._decoding(self.model), space, *heads, layout=layout)
        problem.num_roots, problem.root_bytes = roots.size, roots.bytes_each
        problem.terms = Terms(
            self.constraint and self._decoding(self.constraint),
            getattr(self.config, "action_rate_cost", 0.0),
            layout and layout.snap,
            getattr(self.config, "tie_break", 0.0),
        )
        problem.accelerator = accelerator if getattr(self.config, "compile", False) else None
        on_kernels = self._load_kernels(space)
        if gpu.serves(roots.device) and space.low.dtype == torch.float32:
            problem.twins = accelerator.twins
            problem.fused = self._fused_rollout() if problem.terms == Terms() else None
        problem.on_kernels = on_kernels and not (problem.accelerator or problem.twins)
        return problem

    def _decoding(self, function: Any) -> Any:
        """Let a function of a state and the space's own samples take flat actions."""
        return self._layout.taking_flat(function) if self._layout else function

    def _fused_rollout(self) -> fused.FusedRollout | None:
        """Ask the model for its fused rollout, if this planner can use one."""
        return None

    def _random(self, device: torch.device) -> Random:
        if device not in self._randoms:
            self._randoms[device] = Random(torch.Generator(device))
            self._randoms[device].restart(self._seed)
        return self._randoms[device]

    @contextmanager
    def _at_budget(self, budget: int | None) -> Iterator[Accelerator]:
        """Swap the config for one call. Gives the accelerator of that budget."""
        own = self.config
        config = own if budget is None else replace(own, budget=budget)  # which checks it
        accelerator = self._accelerator(config.budget)
        self.config = config
        try:
            yield accelerator
        finally:
            self.config = own

    def _accelerator(self, budget: int | None = None) -> Accelerator:
        """Find one, or make a new one if the user has swapped something that was compiled in."""
        public = [value for name, value in vars(self).items() if not name.startswith("_")]
        if [*map(id, self._compiled_for)] != [*map(id, public)]:
            self._compiled_for, self._accelerators = public, {}
            self._batch_norms = batch_norm.find_layers(filter(callable, public))
        key = budget or self.config.budget
        known = self._accelerators.pop(key, None)  # and put back last, as the latest
        self._accelerators[key] = known or Accelerator()
        if len(self._accelerators) > _BUDGETS:
            del self._accelerators[next(iter(self._accelerators))]
        return self._accelerators[key]

    def _load_kernels(self, space: ActionSpace) -> bool:
        """Whether the CPU kernels can run. They may compile, so this comes before the clock."""
        if not space.low.is_cpu or not cmcgs_jit.available():
            return False
        for module in self._kernels:
            import_module(f"cmcgs_torch.{module}")
        return space.low.dtype == torch.float32


def config_type(planner: type) -> type[Config] | None:
    """The class that a planner names, as in `class CEM(Planner[CEMConfig])`."""
    bases = (base for kind in planner.__mro__ for base in vars(kind).get("__orig_bases__", ()))
    named = (x for base in bases for x in get_args(base) if isinstance(x, type))
    return next((x for x in named if issubclass(x, Config)), None)

"""The interface of every planner."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, get_args

import torch
from torch import Tensor

from cmcgs_torch.core import batch_norm, constraints
from cmcgs_torch.core.actions import ActionSpace, Bounds
from cmcgs_torch.core.config import SWITCH, Config, GuidedConfig, Rule
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.deadline import calibrations
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.episode import EpisodeState, Sequences, validate_start
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.nominal import Nominal, actions_at, constant_action, nominal_of
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem, check_model, require_batch_axis
from cmcgs_torch.core.resizing import with_budget
from cmcgs_torch.core.rollout.fused import FusedRollout
from cmcgs_torch.core.roots import Roots
from cmcgs_torch.core.runtime.backend import Backend, choose_backend
from cmcgs_torch.core.runtime.cache import RuntimeCache
from cmcgs_torch.core.runtime.undo import preserve_rng
from cmcgs_torch.core.states import Head, Model, State, flatten
from cmcgs_torch.core.terms import Terms

ConfigT = TypeVar("ConfigT", bound=Config)
PlannerT = TypeVar("PlannerT", bound="Planner[Any]")

OPTIONAL_FUNCTIONS = ("value", "policy", "constraint")
_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")
_DTYPE_FAULTS = ("dtype", "scalar type", "should be the same")  # as torch words them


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
        nominal: An action [A], or `nominal(state) -> [N, A]`: where a search starts, and what it
            plays as a last resort. By default the model's own, and else the middle of the range.
    """

    takes: ClassVar[tuple[str, ...]] = OPTIONAL_FUNCTIONS  # those that `_plan` can use
    takes_start: ClassVar[bool] = False  # whether `_plan` starts from `problem.recall`
    _takes_any_policy: ClassVar[bool] = True  # also without a `policy_share`
    _takes_choices: ClassVar[bool] = False  # whether `_plan` samples with `problem.layout`
    _cpu_kernels: ClassVar[str] = "cmcgs_torch.core.rollout.stats_cpu"  # the module that has them
    _episode_settings: ClassVar[tuple[str, ...]] = ("initial_std", "warm_start")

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
        nominal: Nominal = None,
    ) -> None:
        if nominal is not None and not self.takes_start:
            raise ValueError(f"{type(self).__name__} has no use for a nominal; leave it out")
        for name, head in zip(OPTIONAL_FUNCTIONS, (value, policy, constraint), strict=True):
            if head is not None and name not in self.takes:
                raise ValueError(f"{type(self).__name__} has no use for a {name}; leave it out")
            if head is not None and not callable(head):
                raise ValueError(f"{name} is {head!r}; expected a function of the state, or None")
        self.model, self.constraint = check_model(model), constraint
        self.value, self.policy = value, policy
        self.nominal = nominal_of(model) if nominal is None and self.takes_start else nominal
        self._config: ConfigT = self._validate_config(config)
        self._bounds = Bounds(action_low, action_high, self._config.initial_std)
        self._layout: Any = None
        self._randoms: dict[torch.device, Random] = {}
        self._episode, self._cache = EpisodeState(), RuntimeCache()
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

        Returns:
            A planner whose actions are samples of that space.
        """
        from cmcgs_torch.core.spaces import Layout, is_vector  # only now: it loads Gymnasium

        layout = Layout(space)
        if layout.choices and not cls._takes_choices:
            raise ValueError(
                f"{cls.__name__} plans continuous actions only, and the action space is {space}; "
                "choose CMCGS or CEM"
            )
        bounds = (space.low, space.high) if is_vector(space) else (layout.low, layout.high)
        planner = cls(model, *bounds, **options)
        planner._layout = None if is_vector(space) else layout
        return planner

    @property
    def config(self) -> ConfigT:
        """The settings. During a call that has a `budget`, they show that budget.

        A new config applies in full from the next decision on. It also ends the warm start if it
        changes what that means, as another `initial_std` does.
        """
        return self._config

    @config.setter
    def config(self, config: ConfigT) -> None:
        config, old = self._validate_config(config), self._config
        if any(getattr(config, x, None) != getattr(old, x, None) for x in self._episode_settings):
            self.reset()
        self._config = config
        self._bounds = Bounds(self._bounds.low, self._bounds.high, config.initial_std)

    @property
    def kernels(self) -> dict[str, str]:
        """What ran each phase of the last decision: a kernel, or torch with the reason."""
        return self._cache.checker.report()

    @property
    def compile_seconds(self) -> float:
        """The time spent so far on compiling, on checking kernels and on capturing CUDA graphs."""
        return self._cache.checker.seconds

    def __call__(self, state: State) -> Any:
        """Make one decision for each root, and return only its action.

        Args:
            state: B root states, as for `plan`.

        Returns:
            The actions [B, A].
        """
        return self.plan(state).action

    @torch.no_grad()
    def plan(
        self, state: State, *, budget: int | None = None, start: Any = None, trace: bool = False
    ) -> Plan:
        """Make one decision for each root. A call that fails leaves the warm start as it was.

        Args:
            state: B root states: tensors with the batch axis first, alone or in containers.
            budget: Model steps for each root in this call, in place of the config's. A smaller
                one resizes a preset.
            start: Actions [B, H, A] to search around, from the next one on, in the model's units.
                They take the place of a warm start, and are played if nothing better is found.
                A short one holds its last action.
            trace: Whether to fill `Plan.trace`.

        Returns:
            The actions, with what the search found on the way.
        """
        roots, trace = Roots.of(state), SWITCH.check("trace", trace)
        if start is not None and not self.takes_start:
            raise ValueError(f"{type(self).__name__} has no use for a start; leave it out")
        if start is not None and self._layout:
            start = self._layout.encode(start)
        cache, key = self._runtime(), (roots.device, *roots.dtypes)
        with self._at_budget(budget), batch_norm.in_eval_mode(cache.batch_norms):
            # Of a state with several dtypes, only the model knows which one the actions need.
            spaces = [cache.spaces[key]] if key in cache.spaces else self._possible_spaces(roots)
            while True:
                space = spaces.pop(0)
                try:
                    plan = self._decide(roots, space, start, trace)
                except (RuntimeError, IndexError) as error:
                    if not spaces or not any(words in str(error) for words in _DTYPE_FAULTS):
                        model = self._taking_flat(self.model)
                        require_batch_axis(model, state, space.centre[None], error)
                        raise
                else:
                    cache.spaces[key] = space
                    return plan

    def warm_up(self, state: State) -> None:
        """Compile, and under a time limit calibrate, by planning a few times.

        No later action changes: what the planner carries is put back, and so are its random
        numbers and those that the model draws in torch.

        Args:
            state: Root states of the shape that later decisions will have.
        """
        roots, episode, model = Roots.of(state), self._episode, self._taking_flat(self.model)
        centres = (x.centre.to(x.low).repeat(roots.size, 1) for x in self._possible_spaces(roots))
        steps = [lambda x, action=action: model(x, action) for action in centres]
        functions = [*steps, *filter(None, self._heads())]
        generator = self._random(roots.device).generator
        try:
            with preserve_rng(generator, state, functions), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "time_limit=.* ended a decision")
                for _ in range(calibrations(self.config.time_limit)):
                    self.plan(state)
        finally:
            self._episode = episode

    def reset(self, mask: Any = None) -> None:
        """Forget what was carried over from earlier decisions, as when an episode ends.

        Args:
            mask: One boolean for each root of the last decision. None resets all.
        """
        self._episode = EpisodeState() if mask is None else self._episode.cleared(mask)

    def keep_roots(self, mask: Any) -> None:
        """Drop some roots from the batch. The others keep what they carry.

        Args:
            mask: One boolean for each root of the last decision, true for those that stay.
        """
        self._episode = self._episode.selected(mask)

    def seed(self, seed: int | None) -> None:
        """Restart the planner's own random numbers.

        Args:
            seed: An integer of 64 bits. None takes fresh entropy.
        """
        self._seed = None if seed is None else _SEED.check("seed", seed)
        for random in self._randoms.values():
            random.restart(self._seed)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": RuntimeCache()}  # a copy compiles anew

    @abstractmethod
    def _plan(self, decision: Decision) -> Plan:
        """Search from the roots. The plan's actions are still scaled to [-1, 1]."""

    def _start_from(self, sequence: Tensor) -> None:
        """Carry `sequence` [B, H, A] into the next decision, for a host that keeps the plan."""
        space = self._bounds.space(sequence.dtype, sequence.device)
        sequences = Sequences.of(space.scale(sequence)[:, :, None])
        self._episode = replace(self._episode, sequences=sequences)

    def _decide(self, roots: Roots, space: ActionSpace, start: Any, trace: bool) -> Plan:
        """Run the search, as one CUDA graph if it can be, and keep what it carries on."""
        decision, episode = self._decision(roots, space), self._episode
        if start is not None:
            episode = replace(episode, sequences=validate_start(start, roots.size, space))
        inputs = (episode, start is not None, trace)
        if self.config.time_limit is None:
            plan, episode = decision.replayed(
                "decision", self._search, *inputs, allow_fallback=True
            )
        else:
            plan, episode = self._search(decision, *inputs)
        self._cache.checker.end_decision()
        if lost := self._lost_roots(roots, plan.expected_return):
            raise ValueError(
                f"no trajectory from root {lost} had a finite return: "
                "the model gave NaN or infinite rewards or states. Check the model and that state"
            )
        episode.sequences = episode.sequences or self._episode.sequences
        self._episode = episode
        if self.constraint:
            plan = replace(plan, expected_return=constraints.unranked(plan.expected_return, True))
        decision.clock.finish()
        return plan

    def _lost_roots(self, roots: Roots, expected: Tensor) -> list[int]:
        """List the roots that had no finite trajectory. This is every decision's one device read.

        Under a constraint, a root that is itself NaN counts as trapped, and stops no other.
        """
        is_lost = constraints.is_broken if self.constraint else (-math.inf).__eq__
        lost = [root for root, x in enumerate(expected.tolist()) if is_lost(x)]
        if self.constraint and 0 < len(lost) < roots.size:
            is_nan = flatten(roots.state).isnan().any(1).tolist()
            return [root for root in lost if not is_nan[root]]
        return lost

    def _search(
        self, decision: Decision, before: EpisodeState, has_start: bool, trace: bool
    ) -> tuple[Plan, EpisodeState]:
        """Run `_plan` as a pure function. The new state has sequences only if it kept some."""
        problem, episode = decision.problem, replace(before)
        rate_cost, tie_break = problem.terms.rate_cost, problem.terms.tie_break
        previous = episode.previous_action(problem.num_roots, problem.space) if rate_cost else None
        first = episode.note_first_root(flatten(decision.roots).float()) if tie_break else None
        nominal = problem.nominal
        if callable(self.nominal):
            nominal = actions_at(self.nominal, decision.roots, problem.space, self._layout)
        problem = replace(
            problem,
            nominal=nominal,
            has_start=has_start,
            episode=episode,
            previous_action=previous,
            first_root=first,
            trace=[] if trace else None,
        )
        decision = decision._replace(problem=problem)
        plan = decision.complete(self._plan(decision))
        episode.note_action(problem.terms.snapped(plan.action) if rate_cost else None)
        if episode.sequences is before.sequences:
            episode.sequences = None  # or a CUDA graph would copy them out again
        if layout := self._layout:
            action, sequence = layout.decode(plan.action), layout.decode(plan.sequence)
            plan = replace(plan, action=action, sequence=sequence)
        return plan, episode

    def _decision(self, roots: Roots, space: ActionSpace) -> Decision:
        """Bind the model and the heads to the backend that serves them, and start the clock."""
        config, layout, clock = self.config, self._layout, self._cache.clock
        (value, policy), random = self._heads(), self._random(roots.device)
        terms = Terms(
            self.constraint and self._taking_flat(self.constraint),
            getattr(config, "action_rate_cost", 0.0),
            layout and layout.snap,
            getattr(config, "tie_break", 0.0),
        )
        backend = self._backend(space)
        if backend.kernels == "gpu" and terms == Terms():
            backend = replace(backend, fused=self._fused_rollout(policy))
        whole_iterations = bool(backend.accelerator or backend.fused)
        clock.start(config.time_limit, roots.device, whole_iterations)
        problem = Problem(
            clock.guarded(self._taking_flat(self.model), roots.size),
            space,
            value,
            self._value_weight(),
            policy,
            terms,
            nominal=self._constant_nominal(space),
            timed=config.time_limit is not None and not whole_iterations,
            layout=layout,
            random=random,
            backend=backend,
            num_roots=roots.size,
            root_bytes=roots.bytes_each,
        )
        return Decision(problem, roots.state, random, clock)

    def _constant_nominal(self, space: ActionSpace) -> Tensor | None:
        """Scale a nominal action that is no function, once for each device and dtype."""
        if self.nominal is None or callable(self.nominal):
            return None
        make = partial(constant_action, self.nominal, layout=self._layout)
        return self._cache.checker.constant(make, space)

    def _backend(self, space: ActionSpace) -> Backend:
        """Choose where this decision runs. Kernels may compile here, before the clock starts."""
        compiles, cache = getattr(self.config, "compile", False), self._cache
        accelerator = cache.accelerator(self.config.budget) if compiles else None
        return choose_backend(space, cache.checker, accelerator, self._cpu_kernels)

    def _fused_rollout(self, policy: Head | None) -> FusedRollout | None:
        """Ask the model for its fused rollout, if this planner can use one."""
        return None

    def _runtime(self) -> RuntimeCache:
        """Return the cache, which is renewed if anything that it was compiled for is new."""
        ingredients = (self._config, *self._functions())
        if not self._cache.serves(ingredients):
            self._cache = RuntimeCache(ingredients, self.compile_seconds)
        return self._cache

    def _functions(self) -> tuple[Any, ...]:
        """List the user's functions that a decision calls."""
        return self.model, self.value, self.policy, self.constraint, self.nominal

    def _validate_config(self, config: Any) -> ConfigT:
        """Check that this planner can run on a config. None stands for its default."""
        kind: Any = config_type(type(self))
        if config is not None and kind and not isinstance(config, kind):
            raise ValueError(
                f"config is a {type(config).__name__}, and {type(self).__name__} takes a "
                f"{kind.__name__}; pass config={kind.__name__}(...)"
            )
        return (kind or Config)() if config is None else config  # type: ignore[return-value]

    def _heads(self) -> tuple[Head | None, Head | None]:
        """Return the value and the policy, each only if the config gives it a part."""
        guided = getattr(self.config, "policy_share", self._takes_any_policy)
        return self.value if self._value_weight() else None, self.policy if guided else None

    def _value_weight(self) -> float:
        """Take the config's weight. The presets leave it to a value that knows its own."""
        weight = getattr(self.config, "value_weight", None)
        if weight is None and isinstance(self.config, GuidedConfig):
            weight = getattr(self.value, "value_weight", None)
        return 1.0 if weight is None else weight

    def _possible_spaces(self, roots: Roots) -> list[ActionSpace]:
        """Make the action space in each dtype that the model may want, the likeliest first."""
        return [self._bounds.space(dtype, roots.device) for dtype in roots.dtypes]

    def _taking_flat(self, function: Any) -> Any:
        """Let a function of a state and the space's own samples take flat actions."""
        return self._layout.taking_flat(function) if self._layout else function

    def _random(self, device: torch.device) -> Random:
        if device not in self._randoms:
            self._randoms[device] = Random(torch.Generator(device))
            self._randoms[device].restart(self._seed)
        return self._randoms[device]

    @contextmanager
    def _at_budget(self, budget: int | None) -> Iterator[None]:
        """Show a call's budget in the config, for that call only."""
        config = self._config
        self._config = config if budget is None else with_budget(config, budget)
        try:
            yield
        finally:
            self._config = config


def config_type(planner: type) -> type[Config] | None:
    """Find the config class that a planner names, as in `class CEM(Planner[CEMConfig])`."""
    bases = (base for kind in planner.__mro__ for base in vars(kind).get("__orig_bases__", ()))
    named = (x for base in bases for x in get_args(base) if isinstance(x, type))
    return next((x for x in named if issubclass(x, Config)), None)

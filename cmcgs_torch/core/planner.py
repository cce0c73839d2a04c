"""The interface of every planner."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, get_args

import torch
from torch import Tensor

from cmcgs_torch.core import constraints, saving
from cmcgs_torch.core.actions import ActionSpace, Bounds
from cmcgs_torch.core.binding import Binding, looking_back
from cmcgs_torch.core.call import Call
from cmcgs_torch.core.config import SWITCH, Config, Rule
from cmcgs_torch.core.constraints import Constraint
from cmcgs_torch.core.deadline import calibrations
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.episode import EpisodeState, Sequences, validate_actions, validate_start
from cmcgs_torch.core.finishing import Finisher
from cmcgs_torch.core.generators import Generators
from cmcgs_torch.core.nominal import Nominal, actions_at, constant_action, nominal_of
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.problem import Problem, check_model
from cmcgs_torch.core.resizing import before_refining, with_budget
from cmcgs_torch.core.rollout.fused import FusedRollout
from cmcgs_torch.core.rollout.open_loop import Prediction, predict
from cmcgs_torch.core.roots import Roots, lost_roots
from cmcgs_torch.core.runtime.backend import choose_backend
from cmcgs_torch.core.runtime.cache import RuntimeCache
from cmcgs_torch.core.runtime.undo import preserve_rng
from cmcgs_torch.core.states import Head, Model, State, attribute_of, map_state
from cmcgs_torch.core.terms import Terms

ConfigT = TypeVar("ConfigT", bound=Config)
PlannerT = TypeVar("PlannerT", bound="Planner[Any]")

OPTIONAL_FUNCTIONS = ("value", "policy", "constraint")
_SEED = Rule(int, lambda seed: -(2**63) <= seed < 2**64, "an integer of 64 bits, or None")
_REFINING_TIME = 0.4  # of a time limit


class Planner(ABC, Generic[ConfigT]):
    """Chooses actions by trying them on a model. A subclass writes `_plan`.

    A seed gives the same actions on the same machine, and the global generator is left alone.
    Planners can be copied and pickled, and work under autocast and inference mode. Bad input raises
    `ValueError`, and so does a request that cannot fit in memory.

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
    _carried_kinds: ClassVar[tuple[type, ...]] = (Sequences,)  # the named tuples of an episode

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
        if validate_bounds := attribute_of(model, "validate_bounds"):
            validate_bounds(self._bounds.low, self._bounds.high)
        self._layout: Any = None
        self._generators, self._is_aside = Generators(), False
        self._episode = EpisodeState()
        self._cache, self._other_cache = RuntimeCache(), RuntimeCache()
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
        if getattr(options.get("config"), "refine_steps", 0) and layout.choices:
            raise ValueError("refine_steps needs gradients, which a choice lacks; set it to 0")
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
        return self._cache.checker.seconds + self._other_cache.checker.seconds

    def __call__(self, state: State, **options: Any) -> Any:
        """Make one decision for each root, and return only its action.

        Args:
            state: B root states, as for `plan`.
            options: The keywords of `plan`.

        Returns:
            The actions [B, A].
        """
        return self.plan(state, **options).action

    @torch.no_grad()
    def plan(
        self,
        state: State,
        *,
        budget: int | None = None,
        start: Any = None,
        trace: bool = False,
        elapsed: float = 1,
        previous_action: Any = None,
        carry: bool = True,
        explore: bool = False,
        context: State | None = None,
    ) -> Plan:
        """Make one decision for each root. A call that fails leaves the warm start as it was.

        Args:
            state: B root states: tensors with the batch axis first, alone or in containers.
            budget: Model steps for each root in this call, in place of the config's. A smaller
                one resizes a preset, and a larger one adds iterations.
            start: Actions [B, H, A] to search around, from the next one on, in the model's units.
                They take the place of a warm start, and are played if nothing better is found.
                A short one holds its last action.
            trace: Whether to fill `Plan.trace`.
            elapsed: The model's steps since the last call, which need not be whole. With 0, the
                last plan is refined in place.
            previous_action: [B, A], what was really played, if that may not have been the plan's.
            carry: With False, the call neither reads nor changes what the planner carries, nor its
                random numbers or compiled code, as for reanalysing a replayed batch.
            explore: Whether to draw the action from `Plan.root`. It still keeps the constraint.
            context: Tensors [B, ...], such as goals, for each of the model, the heads and the
                constraint that has the keyword `context`. They are not copied for each row.

        Returns:
            The actions, with what the search found on the way.
        """
        call = Call(Roots.of(state), start, previous_action, context, elapsed, trace, explore)
        if start is not None and not self.takes_start:
            raise ValueError(f"{type(self).__name__} has no use for a start; leave it out")
        binding = self._binding(call.roots, context).checked()
        decide = partial(self._decide, call.checked(self._layout))
        config = self._config if budget is None else with_budget(self._config, budget)
        with self._carrying(SWITCH.check("carry", carry)):
            cache = self._runtime()
            with self._at(config), cache.networks.ready():
                return binding.in_right_space(cache.spaces, decide)

    @torch.no_grad()
    def rollout(self, state: State, sequence: Any, *, context: State | None = None) -> Prediction:
        """Play a sequence on the model, to draw or to check it. It changes nothing that is carried.

        Args:
            state: B root states.
            sequence: Actions [B, H, A], such as `Plan.sequence`.
            context: As for `plan`.

        Returns:
            The states [B, H, ...] after each action, and the rewards [B, H].
        """
        binding, cache = self._binding(Roots.of(state), context).checked(), self._runtime()
        flat = self._layout.encode(sequence) if self._layout else sequence

        def play(space: ActionSpace) -> Prediction:
            actions = validate_actions("sequence", flat, binding.roots.size, space)
            return predict(self._problem(binding, space), state, actions.to(space.low.dtype))

        with cache.networks.ready():
            return binding.in_right_space(cache.spaces, play)

    def warm_up(self, state: State, *, context: State | None = None) -> None:
        """Compile, and under a time limit calibrate, by planning a few times.

        No later action changes: what the planner carries is put back, and so are its random
        numbers and those that the model draws in torch.

        Args:
            state: Root states of the shape that later decisions will have.
            context: One of the shape that they will have, if any.
        """
        roots, episode = Roots.of(state), self._episode
        binding = self._binding(roots, context)
        centres = (x.centre.to(x.low).repeat(roots.size, 1) for x in binding.possible_spaces())
        steps = [lambda x, action=y: binding.bound(self.model)(x, action) for y in centres]
        functions = [*steps, *filter(None, binding.heads(self.config))]
        generator = self._generators.on(roots.device, aside=False).generator
        try:
            with preserve_rng(generator, state, functions), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "time_limit=.* ended a decision")
                for _ in range(calibrations(self.config.time_limit)):
                    self.plan(state, **{} if context is None else {"context": context})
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
        self._generators.restart(None if seed is None else _SEED.check("seed", seed))

    def state_dict(self) -> dict[str, Any]:
        """Copy what the planner carries, and its random numbers, to resume a run exactly.

        Returns:
            Tensors and plain values, with a format version. They hold no model and no config.
        """
        seed, states = self._generators.seed, self._generators.states()
        return saving.pack(saving.Saved(self._shape(), self._episode, seed, states))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. One that does not fit is refused, and changes nothing.

        Args:
            state: The `state_dict()` of a planner of this class, action size and horizon.
        """
        saved = saving.unpack(state, self._shape(), self._carried_kinds)
        self._generators.restart(saved.seed, saved.generators)
        self._episode = saved.episode

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches out, so that a copy compiles anew."""
        return {**vars(self), "_cache": RuntimeCache(), "_other_cache": RuntimeCache()}

    @abstractmethod
    def _plan(self, decision: Decision) -> Plan:
        """Search from the roots. The plan's actions are still scaled to [-1, 1]."""

    def _start_from(self, sequence: Tensor) -> None:
        """Carry `sequence` [B, H, A] into the next decision, for a host that keeps the plan."""
        space = self._bounds.space(sequence.dtype, sequence.device)
        sequences = Sequences.starting_with(space.scale(sequence)[:, :, None])
        self._episode = replace(self._episode, sequences=sequences)

    def _decide(self, call: Call, space: ActionSpace) -> Plan:
        """Run the search, as one CUDA graph if it can be, and keep what it carries on."""
        decision = self._decision(call.roots, space, call.context)
        before = self._resumed(call, space)
        inputs = (before, call.start is not None, call.trace)
        refines = bool(getattr(self.config, "refine_steps", 0))
        config = before_refining(self._config) if refines else self._config
        with self._at(config), decision.clock.leaving(_REFINING_TIME * refines):
            if self._is_one_graph():
                plan, episode = decision.replayed(
                    "decision", self._search, *inputs, allow_fallback=True
                )
            else:
                plan, episode = self._search(decision, *inputs)
        self._cache.checker.end_decision()
        if lost := lost_roots(call.roots, plan.expected_return, decision.problem.constrained):
            raise ValueError(
                f"no trajectory from root {lost} had a finite return: "
                "the model gave NaN or infinite rewards or states. Check the model and that state"
            )
        if self.constraint:
            plan = replace(plan, expected_return=constraints.unranked(plan.expected_return, True))
        episode.sequences = episode.sequences or self._episode.sequences
        plan = self._finish(call, decision, plan, before, episode)
        self._episode = episode
        decision.clock.finish()
        return plan

    def _resumed(self, call: Call, space: ActionSpace) -> EpisodeState:
        """Bring what is carried up to the time of a call, and in line with what was played."""
        episode, planned = replace(self._episode, planned=None), self._episode.planned
        if (played := call.played(space)) is not None:
            if planned is not None and planned.shape == played.shape:
                overridden = ~played.isclose(planned.to(played)).all(1)
                self._change_course(episode, overridden, None)
            episode.note_action(played if getattr(self.config, "action_rate_cost", 0) else None)
        if call.elapsed != 1:
            self._let_pass(episode, call.elapsed)
        if call.start is not None:
            episode.sequences = validate_start(call.start, call.roots.size, space)
        return episode

    def _let_pass(self, episode: EpisodeState, elapsed: float) -> None:
        """Move what is carried on by so many steps, in place of one."""
        episode.sequences = episode.sequences and episode.sequences.after(elapsed)

    def _change_course(
        self, episode: EpisodeState, roots: Tensor, next_state: Callable[[], State] | None
    ) -> None:
        """Note that some `roots` [B] play another action than their search chose."""

    def _finish(
        self,
        call: Call,
        decision: Decision,
        plan: Plan,
        before: EpisodeState,
        episode: EpisodeState,
    ) -> Plan:
        """Refine and explore where that is asked for, and give the actions their space's form."""
        space, terms, changed = decision.problem.space, decision.problem.terms, None

        def plain() -> Problem:
            with torch.inference_mode(False):
                own, context = map_state(torch.clone, (space if steps else None, call.context))
                problem = self._problem(self._binding(call.roots, context), own or space)
                return looking_back(problem, replace(before), call.roots.state)

        finisher = Finisher(decision, plain, self.config.discount, self._cache.networks)
        if steps := getattr(self.config, "refine_steps", 0):
            plan, changed = finisher.refined(plan, steps)
        if changed is not None:
            episode.amend(space.scale(plan.sequence), changed)
        targets = finisher.targets(plan)
        if call.explore:
            plan, changed = finisher.explored(plan, targets), torch.ones_like(plan.feasible)
        if changed is not None:
            self._change_course(episode, changed, partial(finisher.next_state, plan.action))
            episode.note_action(terms.snapped(plan.action) if terms.rate_cost else None)
        episode.planned = terms.snapped(plan.sequence[:, 0])
        if layout := self._layout:
            action, sequence = layout.decode(plan.action), layout.decode(plan.sequence)
            plan = replace(plan, action=action, sequence=sequence)
        vars(plan)["_targets"] = targets
        return plan

    def _is_one_graph(self) -> bool:
        """Tell whether the next decision may be captured whole."""
        return self.config.time_limit is None

    def _search(
        self, decision: Decision, before: EpisodeState, has_start: bool, trace: bool
    ) -> tuple[Plan, EpisodeState]:
        """Run `_plan` as a pure function. The new state has sequences only if it kept some."""
        problem, episode = decision.problem, replace(before)
        nominal = problem.nominal
        if callable(self.nominal):
            nominal = actions_at(self.nominal, decision.roots, problem.space, self._layout)
        problem = replace(
            looking_back(problem, episode, decision.roots),
            nominal=nominal,
            has_start=has_start,
            episode=episode,
            trace=[] if trace else None,
        )
        decision = decision._replace(problem=problem)
        plan = decision.complete(self._plan(decision))
        episode.note_action(problem.terms.snapped(plan.action) if problem.terms.rate_cost else None)
        if episode.sequences is before.sequences:
            episode.sequences = None  # or a CUDA graph would copy them out again
        return plan, episode

    def _binding(self, roots: Roots, context: State | None) -> Binding:
        """Gather the user's functions for one call."""
        steers = self._takes_any_policy or hasattr(self.config, "policy_share")
        functions = (self.model, self.value, self.policy if steers else None, self.constraint)
        return Binding(*functions, self._bounds, self._layout, roots, context)

    def _problem(self, binding: Binding, space: ActionSpace) -> Problem:
        random = self._generators.on(binding.roots.device, self._is_aside)
        return binding.problem(self.config, space, random)

    def _decision(self, roots: Roots, space: ActionSpace, context: State | None) -> Decision:
        """Give the problem the backend that serves it, and start the clock."""
        config, cache = self.config, self._cache
        compiles = getattr(config, "compile", False)
        accelerator = cache.accelerator(config.budget, context) if compiles else None
        # Kernels may compile here, before the clock starts.
        backend = choose_backend(space, cache.checker, accelerator, self._cpu_kernels)
        if accelerator and context is not None:
            context = accelerator.hold(context)
        problem = self._problem(self._binding(roots, context), space)
        if backend.kernels == "gpu" and problem.terms == Terms():
            backend = replace(backend, fused=self._fused_rollout(problem.policy))
        whole_iterations = bool(backend.accelerator or backend.fused)
        cache.clock.start(config.time_limit, roots.device, whole_iterations)
        problem = replace(
            problem,
            model=cache.clock.guarded(problem.model, roots.size),
            nominal=self._constant_nominal(space),
            timed=config.time_limit is not None and not whole_iterations,
            backend=backend,
        )
        assert problem.random
        return Decision(problem, roots.state, problem.random, cache.clock)

    def _constant_nominal(self, space: ActionSpace) -> Tensor | None:
        """Scale a nominal action that is no function, once for each device and dtype."""
        if self.nominal is None or callable(self.nominal):
            return None
        make = partial(constant_action, self.nominal, layout=self._layout)
        return self._cache.checker.constant(make, space)

    def _fused_rollout(self, policy: Head | None) -> FusedRollout | None:
        """Ask the model for its fused rollout, if this planner can use one."""
        return None

    def _runtime(self) -> RuntimeCache:
        """Return the cache, which is renewed if anything that it was compiled for is new."""
        ingredients = (self._config, *self._functions())
        if not self._cache.serves(ingredients):
            self._cache = RuntimeCache(ingredients, self._cache.checker.seconds)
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
        if getattr(config, "refine_steps", 0):
            before_refining(config)  # which refuses a budget that is too small
            if attribute_of(self.model, "is_differentiable") is False:
                raise ValueError(
                    "refine_steps needs gradients, which a simulator lacks; set it to 0"
                )
        return (kind or Config)() if config is None else config  # type: ignore[return-value]

    def _shape(self) -> dict[str, Any]:
        """Give what another planner must share with this one, to take its state."""
        settings = {x: getattr(self.config, x, None) for x in self._episode_settings}
        sizes = {"action size": len(self._bounds.low), "horizon": self.config.plan_length}
        return {"class": type(self).__name__, **sizes, **settings}

    @contextmanager
    def _at(self, config: ConfigT) -> Iterator[None]:
        """Show a config with another budget, for a block only."""
        usual, self._config = self._config, config
        try:
            yield
        finally:
            self._config = usual

    @contextmanager
    def _carrying(self, carry: bool) -> Iterator[None]:
        """Unless it is to `carry`, give a block an empty episode, and its own cache and numbers."""
        if carry:
            yield
            return
        episode, self._episode, self._is_aside = self._episode, EpisodeState(), True
        self._cache, self._other_cache = self._other_cache, self._cache
        try:
            yield
        finally:
            self._episode, self._is_aside = episode, False
            self._cache, self._other_cache = self._other_cache, self._cache


def config_type(planner: type) -> type[Config] | None:
    """Find the config class that a planner names, as in `class CEM(Planner[CEMConfig])`."""
    bases = (base for kind in planner.__mro__ for base in vars(kind).get("__orig_bases__", ()))
    named = (x for base in bases for x in get_args(base) if isinstance(x, type))
    return next((x for x in named if issubclass(x, Config)), None)

"""The user's model and heads, with checks of what they return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.episode import EpisodeState
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.plan import Iteration
from cmcgs_torch.core.runtime import graphs
from cmcgs_torch.core.runtime.backend import Backend
from cmcgs_torch.core.states import Head, Model, State, describe, leaves, map_state
from cmcgs_torch.core.terms import Terms


@dataclass
class Usage:
    """What a decision has asked of the model so far."""

    calls: int = 0
    rows: int = 0  # in all calls, of all roots
    terminates: bool | None = None  # whether the model returns `done`; None before its first call
    first_step: tuple[Tensor, Tensor] | None = None  # actions [B, N, A] and `Trajectories.first`

    def add(self, rows: int, terminates: bool | None, calls: int = 1) -> None:
        """Count some calls, and refuse a model that returns `done` in only some."""
        if self.terminates not in (None, terminates):
            raise ValueError("the model returned `done` in some calls only; return it in all")
        self.terminates, self.calls, self.rows = terminates, self.calls + calls, self.rows + rows


@dataclass(frozen=True)
class Problem:
    """The model, the heads and the bounds, as one decision uses them.

    A search writes only into the last three fields.
    """

    model: Model
    space: ActionSpace
    value: Head | None = None
    value_weight: float = 1.0
    policy: Head | None = None
    terms: Terms = field(default_factory=Terms)
    previous_action: Tensor | None = None  # [B, A], if the rate of change has a cost
    first_root: Tensor | None = None  # [B, F] of the episode, if the distance from it breaks ties
    nominal: Tensor | None = None  # [B, A] or [1, A], scaled, if the user or the model has one
    timed: bool = False  # whether a deadline may interrupt an iteration
    has_start: bool = False  # whether the episode's sequences are the caller's
    layout: Any = None  # a `Layout`, if the actions are no plain vectors
    random: Random | None = None  # samples a policy's distribution
    backend: Backend = field(default_factory=Backend)
    num_roots: int = 1
    root_bytes: int = 0  # of each
    episode: EpisodeState = field(default_factory=EpisodeState)  # to recall, and to add to
    trace: list[Iteration] | None = None
    usage: Usage = field(default_factory=Usage)

    @property
    def reads_are_free(self) -> bool:
        """Whether reading a tensor neither waits for a device nor breaks a compiled step."""
        return self.space.low.is_cpu and self.backend.accelerator is None

    @property
    def constrained(self) -> bool:
        """Whether there is a constraint, so that returns are those of `constraints.ranked`."""
        return self.terms.constraint is not None

    @property
    def can_end(self) -> bool:
        """Whether the model has returned a `done`, or there is a constraint to break."""
        return bool(self.usage.terminates) or self.constrained

    def recall(self, steps: int) -> Tensor | None:
        """Return where to start [T, B, N, A]: the warm start, or else any nominal action."""
        nominal = self.space.centre.new_zeros(1, 1) if self.nominal is None else self.nominal
        carried, _ = self.episode.recall(steps, self.num_roots, nominal)
        if carried is None and self.nominal is not None:
            return self.nominal[:, None].expand(steps, self.num_roots, 1, -1)
        return carried

    @property
    def has_entrant(self) -> bool:
        """Whether the user has a plan for a tryout: a start, or else the nominal action."""
        return self.has_start or self.nominal is not None

    def entrant(self, steps: int) -> Tensor | None:
        """Return that plan [B, T, A]."""
        if self.has_start or self.nominal is None:
            start = self.recall(steps) if self.has_start else None
            return None if start is None else start[:, :, 0].transpose(0, 1)
        return self.nominal[:, None].expand(self.num_roots, steps, -1)

    def step(self, state: State, action: Tensor) -> Sequence[Any]:
        """Call the model. Its first result is checked in full, and later ones where that is free.

        Args:
            state: N rows.
            action: [N, A], in the model's units.

        Returns:
            The next state, the reward [N], and `done` [N] if the model has it.
        """
        result, rows, first = self.model(state, action), action.shape[0], not self.usage.calls
        if first or len(result) != 2 or result[1].shape != (rows,):
            result = checked_result(result, state if first else None, rows)
        self.usage.add(rows, len(result) == 3)
        return result

    def propose(self, state: State) -> Tensor:
        """Call the policy, and return its actions [N, A], scaled."""
        assert self.policy
        centre, proposed = self.space.centre, self.policy(state)
        if isinstance(proposed, Distribution) and self.random:
            proposed = self.random.sample(proposed)
        if self.layout:
            proposed = self.layout.encode(proposed)
        shape = [leaves(state)[0].shape[0], len(centre)]
        if not isinstance(proposed, Tensor) or list(proposed.shape) != shape:
            raise ValueError(f"policy returned {describe(proposed)}; expected a tensor {shape}")
        # A bad proposal is no proposal. If the state was the cause, its trajectory loses anyway.
        return self.space.scale(proposed.to(centre.dtype)).nan_to_num(0, 0, 0)

    def estimate(self, state: State) -> Tensor:
        """Call the value, and return it [N] times its weight."""
        assert self.value
        value = _per_row("value", self.value(state), leaves(state)[0].shape[0])
        return self.value_weight * value.to(self.space.centre)


def check_model(model: Any) -> Model:
    """Return the model, or raise if it cannot be called."""
    if not callable(model):
        raise ValueError(f"model is {model!r}; expected a function of (state, action)")
    return model


def require_batch_axis(model: Model, state: State, action: Tensor, error: Exception) -> None:
    """Explain an error, if the model fails on the state's first row and takes the whole as one."""

    def takes(row: State) -> bool:
        try:
            checked_result(model(row, action), row, 1)
        except Exception:
            return False
        return True

    if not takes(map_state(lambda x: x[:1], state)) and takes(map_state(lambda x: x[None], state)):
        raise ValueError(
            f"the state is {describe(state)}, and has no batch axis; for one root, pass state[None]"
        ) from error


def checked_result(result: Any, state: State | None, rows: int) -> tuple[Any, ...]:
    """Check a model's result, and return it with reward and `done` as [N].

    With a `state`, the next state must have its shapes.
    """
    if state is not None:
        _check_state(result, state)
    after, reward, *done = result
    return after, _per_row("reward", reward, rows), *(_done(x, rows) for x in done)


def _done(value: Any, rows: int) -> Tensor:
    """Check the shape of `done`, and on a CPU, where reading is free, its values too."""
    done = _per_row("done", value, rows)
    if _is_readable(done) and len(odd := done[(done < 0) | (done > 1)]):
        raise ValueError(
            f"the model returned a done of {float(odd[0]):.3g}; expected True or False, or a "
            "chance from 0 to 1. For a logit, return its sigmoid"
        )
    return done


def require_boolean_done(done: Tensor, user: str) -> Tensor:
    """Convert `done` to booleans. Raise if it holds a probability, which `user` cannot take."""
    if _is_readable(done) and len(odd := done[(done > 0) & (done < 1)]):
        raise ValueError(
            f"the model returned a done of {float(odd[0]):.3g}, and {user} cannot use a chance; "
            "return done > 0.5"
        )
    return done.bool()


def _is_readable(done: Tensor) -> bool:
    free = done.is_floating_point() and done.is_cpu and not torch.compiler.is_compiling()
    return free and not graphs.serves(done.device)


def _per_row(name: str, value: Any, rows: int) -> Tensor:
    if isinstance(value, Tensor):
        if value.shape == (rows,):
            return value
        if value.shape == (rows, 1):
            return value[:, 0]
    else:
        kind = type(value).__name__
        raise ValueError(f"got a {name} that is a {kind}; expected a torch tensor [{rows}]")
    raise ValueError(
        f"got a {name} of shape {describe(value)}; expected a tensor of shape [{rows}] or "
        f"[{rows}, 1], one value a row. Squeeze or sum any other axis"
    )


def _check_state(result: Any, state: State) -> None:
    if not isinstance(result, (tuple, list)) or len(result) not in (2, 3):
        raise ValueError(
            f"the model returned {describe(result)}; "
            "expected (next_state, reward) or (next_state, reward, done)"
        )
    shapes = [leaf.shape if isinstance(leaf, Tensor) else None for leaf in leaves(result[0])]
    if shapes != [leaf.shape for leaf in leaves(state)]:
        raise ValueError(
            f"the model returned a next state of shape {describe(result[0])}; "
            f"expected {describe(state)}, like the state that it was given"
        )

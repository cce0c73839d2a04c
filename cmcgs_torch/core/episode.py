"""What a planner carries from one decision of an episode into the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import describe, map_state


class Sequences(NamedTuple):
    """A warm start: action sequences, whose first step is the one that was last played."""

    actions: Tensor  # [B, T, N, A], scaled
    valid: Tensor  # [B]: the roots that have any

    @classmethod
    def of(cls, scaled: Tensor) -> "Sequences":
        """Take sequences [B, T, N, A] for every root."""
        return cls(scaled, scaled.new_ones(len(scaled), dtype=torch.bool))

    @classmethod
    def starting_with(cls, scaled: Tensor) -> "Sequences":
        """Take sequences [B, T, N, A] that begin with the next action."""
        return cls.of(torch.cat([scaled[:, :1], scaled], dim=1))

    def after(self, elapsed: float) -> "Sequences":
        """Move on by so many steps in place of one. Between two steps, they are interpolated."""
        steps = self.actions.shape[1]
        whole, part = divmod(min(elapsed, steps), 1)
        step = torch.arange(steps + 1, device=self.actions.device) + int(whole)
        early, late = (self.actions[:, x.clamp(0, steps - 1)] for x in (step - 1, step))
        return Sequences(early.lerp(late, part), self.valid)


@dataclass
class EpisodeState:
    """All that is carried. A search changes a copy, so a decision that fails leaves no trace.

    Every tensor has the roots on its first axis, and zeros in a root that was reset.
    A last column of ones marks the rows that hold something.

    Attributes:
        sequences: The warm start.
        last_action: [B, A + 1], the action that was played, if its rate of change has a cost.
        first_root: [B, F + 1], the episode's first state, if the distance from it breaks ties.
        adaptation: What the search has learned about each root, as any nesting of tensors.
        watch: When each root looks deep for falls, if anything can end.
        refuge: The plan that it has found to last, once any root has looked.
        planned: [B, A], the last plan's action, which its caller may have overridden.
    """

    sequences: Sequences | None = None
    last_action: Tensor | None = None
    first_root: Tensor | None = None
    adaptation: Any = None
    watch: Any = None
    refuge: Any = None
    planned: Tensor | None = None

    def keep(self, actions: Tensor) -> None:
        """Carry sequences [T, B, N, A] on. Their first step is about to be played."""
        self.sequences = Sequences.of(actions.transpose(0, 1))

    def recall(self, steps: int, roots: int, nominal: Tensor) -> tuple[Any, Any]:
        """Return the warm start [T, B, N, A], and which roots have one [B, 1, 1].

        It is cut to `steps`, or holds its last action. Roots without one get their `nominal`
        action. Both are None if there is none, or if it was for another number of roots.
        """
        if self.sequences is None or len(self.sequences.valid) != roots:
            return None, None
        played = min(1, self.sequences.actions.shape[1] - 1)
        actions = self.sequences.actions[:, played : played + steps].transpose(0, 1).to(nominal)
        valid = self.sequences.valid.to(nominal.device)[:, None, None]
        if missing := steps - len(actions):
            actions = torch.cat([actions, actions[-1:].expand(missing, -1, -1, -1)])
        if others := actions.shape[3] - nominal.shape[1]:
            nominal = torch.nn.functional.pad(nominal, (0, others))  # states stand beside them
        return actions.where(valid, nominal[:, None]), valid

    def note_action(self, action: Tensor | None) -> None:
        """Remember the action [B, A] that is about to be played, or with None no action."""
        self.last_action = None if action is None else _marked(action)

    def previous_action(self, roots: int, space: ActionSpace) -> Tensor:
        """Return the last action [B, A], which is NaN for a root that has played none."""
        noted = or_zeros(self.last_action, space.centre, roots, len(space.centre) + 1)
        return noted[:, :-1].where(noted[:, -1:] > 0, torch.nan)

    def amend(self, scaled: Tensor, changed: Tensor) -> None:
        """Put a better plan [B, H, A] in the place of the warm start of the `changed` roots."""
        if self.sequences and len(self.sequences.valid) == len(changed):
            actions = self.sequences.actions.clone()
            own = actions[:, : scaled.shape[1], 0, : scaled.shape[2]]
            own[:] = scaled[:, : own.shape[1]].where(changed[:, None, None], own)
            self.sequences = Sequences(actions, self.sequences.valid)

    def note_first_root(self, roots: Tensor) -> Tensor:
        """Return each root's first state [B, F] since its reset, which may be the present one."""
        present = _marked(roots)
        noted = or_zeros(self.first_root, present, *present.shape)
        self.first_root = noted.where(noted[:, -1:] > 0, present)
        return self.first_root[:, :-1]

    def cleared(self, mask: Any) -> "EpisodeState":
        """Return a copy in which the roots of a boolean mask carry nothing."""
        return map_state(lambda x: x.index_put((_validate_mask(mask, x),), x.new_zeros(())), self)

    def selected(self, mask: Any) -> "EpisodeState":
        """Return a copy that has only the roots of a boolean mask."""
        return map_state(lambda x: x[_validate_mask(mask, x)], self)


def or_zeros(carried: Tensor | None, like: Tensor, *shape: int) -> Tensor:
    """Return a carried tensor if it has that shape, and else zeros, as for a new batch of roots."""
    return like.new_zeros(shape) if carried is None or carried.shape != shape else carried.to(like)


def validate_start(start: Any, roots: int, space: ActionSpace) -> Sequences:
    """Check a caller's sequences [B, H, A], and scale and clip them into a warm start."""
    scaled = space.scale(validate_actions("start", start, roots, space))
    return Sequences.starting_with(space.within(scaled, 0)[:, :, None])


def validate_actions(name: str, sequences: Any, roots: int, space: ActionSpace) -> Tensor:
    """Check a caller's sequences, and return them as a tensor [B, H, A]."""
    size = len(space.centre)
    try:
        actions = torch.as_tensor(sequences).to(space.centre)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} is {describe(sequences)}; expected a tensor [B, H, A]") from None
    if actions.ndim != 3 or actions.shape[::2] != (roots, size) or not actions.shape[1]:
        raise ValueError(
            f"{name} has shape {describe(actions)}; expected [{roots}, H, {size}]: one sequence of "
            "at least one action for each root"
        )
    if not actions.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give finite actions")
    return actions


def _marked(rows: Tensor) -> Tensor:
    return torch.cat([rows, torch.ones_like(rows[:, :1])], dim=1)


def _validate_mask(mask: Any, carried: Tensor) -> Tensor:
    mask = torch.as_tensor(mask, device=carried.device)
    if mask.shape != carried.shape[:1] or mask.dtype != torch.bool:
        raise ValueError(
            f"mask is {mask.dtype} {describe(mask)}; expected one boolean for each of the "
            f"{len(carried)} roots of the last decision"
        )
    return mask

"""What a warm start takes from one decision into the next."""

from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import describe

Kept = tuple[Tensor, Tensor]  # sequences [T, B, N, A], and which roots [B] have any
Memory = dict[str, Tensor]


class WarmStart:
    """Action sequences [T, B, N, A], moved on by the step that has been played.

    `memory` is whatever else a root takes along: tensors [B, ...], in which zeros say nothing.
    """

    def __init__(self, kept: Kept | None = None, memory: Memory | None = None) -> None:
        self.kept, self.memory = kept, dict(memory or {})

    def keep(self, sequences: Tensor) -> None:
        valid = torch.ones(sequences.shape[1], dtype=torch.bool, device=sequences.device)
        self.kept = sequences[1:], valid

    def recall(self, steps: int, roots: int, like: Tensor) -> tuple[Any, Any]:
        """The sequences, cut or padded with zeros, and which roots have any [B, 1, 1].

        Both are None if there are none, as for another number of roots.
        """
        if self.kept is None or len(self.kept[1]) != roots:
            return None, None
        sequences, valid = self.kept[0][:steps].to(like), self.kept[1].to(like.device)
        padding = sequences.new_zeros(steps - len(sequences), *sequences.shape[1:])
        return torch.cat([sequences, padding]) * valid[:, None, None], valid[:, None, None]

    def remembered(self, name: str, like: Tensor, *shape: int) -> Tensor:
        """Zeros if there is none of that shape, as for another number of roots."""
        found = self.memory.get(name)
        return (
            found.to(like) if found is not None and found.shape == shape else like.new_zeros(shape)
        )

    def note_played(self, action: Tensor) -> None:
        self.memory["played"] = torch.cat([action, torch.ones_like(action[:, :1])], dim=1)

    def last_played(self, roots: int, space: ActionSpace) -> Tensor:
        """[B, A], and NaN for a root that has played nothing yet."""
        noted = self.remembered("played", space.centre, roots, len(space.centre) + 1)
        return noted[:, :-1].where(noted[:, -1:] > 0, torch.nan)

    def first_root(self, places: Tensor) -> Tensor:
        """[B, F]: as first given here since each root's reset."""
        given = torch.cat([places, torch.ones_like(places[:, :1])], dim=1)
        noted = self.remembered("home", given, *given.shape)
        self.memory["home"] = noted.where(noted[:, -1:] > 0, given)
        return self.memory["home"][:, :-1]

    def forget(self, mask: Any) -> None:
        if mask is None:
            self.kept, self.memory = None, {}
            return
        self.memory = {
            name: x.index_put((_checked(mask, x),), x.new_zeros(()))
            for name, x in self.memory.items()
        }
        if self.kept is not None:
            sequences, valid = self.kept
            self.kept = sequences, valid & ~_checked(mask, valid)

    def select(self, mask: Any) -> None:
        self.memory = {name: x[_checked(mask, x)] for name, x in self.memory.items()}
        if self.kept is not None:
            sequences, valid = self.kept
            self.kept = sequences[:, (mask := _checked(mask, valid))], valid[mask]


def kept_for(scaled: Tensor) -> Kept:
    """Make the next decision start from one sequence [B, H, A] for each root."""
    return scaled.transpose(0, 1)[:, :, None], scaled.new_ones(len(scaled), dtype=torch.bool)


def checked_start(start: Any, roots: int, space: ActionSpace) -> Kept:
    """Take a caller's sequences, in the model's units. They are clipped to the bounds."""
    size = len(space.centre)
    try:
        actions = torch.as_tensor(start).to(space.centre)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"start is {describe(start)}; expected a tensor [B, H, A]") from None
    if actions.ndim != 3 or actions.shape[::2] != (roots, size) or not actions.shape[1]:
        raise ValueError(
            f"start has shape {describe(actions)}; expected [{roots}, H, {size}]: one sequence of "
            "at least one action for each root"
        )
    if not actions.isfinite().all():
        raise ValueError("start holds NaN or infinity; give finite actions")
    return kept_for(space.within(space.scale(actions), 0))


def _checked(given: Any, valid: Tensor) -> Tensor:
    mask = torch.as_tensor(given, device=valid.device)
    if mask.shape != valid.shape[:1] or mask.dtype != torch.bool:
        raise ValueError(
            f"mask is {mask.dtype} {describe(mask)}; expected one boolean for each of the "
            f"{len(valid)} roots of the last decision"
        )
    return mask

"""A world and a planner, joined into something that acts on frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from planet.world import Latent, World


class Agent:
    """Plays from frames with a world and a planner, and sees nothing else but its own actions.

    Args:
        world: It filters the frames into a `Latent`.
        planner: Maps a `Latent` to actions [B, A]. Its `reset` is called if it has one, with the
            mask if there is one.
    """

    def __init__(self, world: World, planner: Callable[[Latent], Tensor]) -> None:
        self.world = world
        self.planner = planner
        self._last: tuple[Latent, Tensor] | None = None
        self._fresh: Tensor | None = None  # the episodes that have been restarted by a mask

    def reset(self, mask: Any = None) -> None:
        """Start new episodes.

        Args:
            mask: One boolean for each episode of a batch. None resets all.
        """
        restart = getattr(self.planner, "reset", None)
        if mask is None or self._last is None:
            self._last = self._fresh = None
            if restart:
                restart()
            return
        latent, action = self._last
        marked = torch.atleast_1d(torch.as_tensor(mask, device=action.device))
        if marked.dtype != torch.bool or marked.shape != action.shape[:1]:
            raise ValueError(
                f"mask is {marked.dtype} {list(marked.shape)}; expected one boolean for each of "
                f"the {len(action)} episodes"
            )
        if restart:
            restart(marked)
        belief, state, action = (x.masked_fill(marked[:, None], 0) for x in (*latent, action))
        self._last = Latent(belief, state), action
        self._fresh = marked.clone() if self._fresh is None else self._fresh | marked

    def act(self, frame: Any) -> Any:
        """Observe a frame, and plan.

        Args:
            frame: [H, W, 3], or a batch of frames.

        Returns:
            The action [A], or actions [B, A]. A tensor gets a tensor, and an array an array.
        """
        single = np.ndim(frame) == (3 if self.world.spec.observation_size is None else 1)
        frames = frame[None] if single else frame
        latent, action = self._last or (None, None)
        held = self._fresh if self.world.spec.first_step == "posterior" else None
        latent = self.world.observe(latent, action, frames, held=held)
        chosen = self.planner(latent)
        self._last, self._fresh = (
            (latent, chosen.clone()),
            None,
        )  # the caller may change what it gets
        chosen = chosen[0] if single else chosen
        return chosen if isinstance(frame, Tensor) else chosen.cpu().numpy()

"""A world and a planner, joined into something that acts on frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from planet.world import Latent, World


class Agent:
    """Sees frames and its own actions, and nothing else.

    `planner` maps a `Latent` to actions [B, A]. Its `reset` is called if it has one.
    """

    def __init__(self, world: World, planner: Callable[[Latent], Tensor]) -> None:
        self.world = world
        self.planner = planner
        self._last: tuple[Latent, Tensor] | None = None

    def reset(self) -> None:
        """Start a new episode."""
        self._last = None
        if hasattr(self.planner, "reset"):
            self.planner.reset()

    def act(self, frame: Any) -> Any:
        """The action [A] for a frame [H, W, 3], or actions [B, A] for a batch of frames.

        A tensor gets a tensor, and an array an array.
        """
        single = np.ndim(frame) == (3 if self.world.spec.observation_size is None else 1)
        frames = frame[None] if single else frame
        latent, action = self._last or self._start(len(frames))
        latent = self.world.observe(latent, action, frames)
        chosen = self.planner(latent)
        self._last = latent, chosen.clone()  # the caller may change what it gets
        chosen = chosen[0] if single else chosen
        return chosen if isinstance(frame, Tensor) else chosen.cpu().numpy()

    def _start(self, rows: int) -> tuple[Latent, Tensor | None]:
        spec, latent = self.world.spec, self.world.initial(rows)
        if spec.first_step == "posterior":
            return latent, None
        return latent, torch.zeros(rows, spec.action_size, device=self.world.device)

"""Open-loop action sequences, simulated from the middle of stored episodes.

In an episode the actions follow from the state, so a model can fit it without learning what
other actions would have done. That is all that a planner asks. Axes: N branches, T rows.
"""

import numpy as np
import torch
from torch import Tensor

from planet.training.dynamics import FILTERED, WINDOW
from planet.training.episodes import Episodes
from planet.training.recipe import Simulator


def branch(simulator: Simulator, episodes: Episodes, e: Tensor, start: Tensor) -> Episodes:
    """Other ends [N, T, ·] for the windows at `start`, after their filtered rows.

    The actions range from nearly the stored ones to pure noise.
    """
    stored = episodes["action"][e[:, None], start[:, None] + torch.arange(FILTERED, WINDOW)]
    noise = (1.3 * torch.rand(len(e), 1, 1)).clamp(0.1, 1)
    actions = ((1 - noise**2).sqrt() * stored + noise * torch.randn_like(stored)).clamp(-1, 1)
    scenes, velocities = (episodes[name][e, start + FILTERED - 1] for name in ("scene", "velocity"))
    simulator.reset(0)  # tasks set parts of their model here
    rows: dict[str, list[np.ndarray | float]] = {"reward": [], "pose": [], "velocity": []}
    for scene, velocity, sequence in zip(scenes, velocities, actions.numpy(), strict=True):
        simulator.restore(scene.numpy(), velocity.numpy())
        for action in sequence:
            rows["reward"].append(simulator.step(action))
            rows["pose"].append(simulator.pose())
            rows["velocity"].append(simulator.velocity())
    ends = {
        name: torch.from_numpy(np.array(values)).float().unflatten(0, actions.shape[:2])
        for name, values in rows.items()
    }
    return ends | {"action": actions, "episode": e, "start": start}

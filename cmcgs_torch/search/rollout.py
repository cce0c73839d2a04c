"""Simulation: go on from the state after the last graph step, uniformly or by the policy."""

from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search.noise import Noise


def roll_out(trajectories: Trajectories, noise: Noise) -> None:
    for step in range(len(noise.normal), len(noise.uniform)):
        if trajectories.over:
            return
        proposed = trajectories.proposals()
        trajectories.step(noise.uniform[step] if proposed is None else proposed)

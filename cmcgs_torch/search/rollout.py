"""Simulation: go on from the state after the last graph step, uniformly or by the policy."""

from torch import Tensor

from cmcgs_torch.core.trajectories import Outcome, Trajectories
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.noise import Noise


def roll_out(
    config: CMCGSConfig, trajectories: Trajectories, noise: Noise, depth: Tensor | None
) -> Outcome:
    for step in range(noise.normal.shape[0], noise.uniform.shape[0]):
        action = trajectories.proposals() if trajectories.problem.policy else noise.uniform[step]
        trajectories.step(action, may_end=depth is not None)
    horizon = None if depth is None else (depth + config.rollout_length) * (depth > 0)
    return trajectories.outcome(config.discount, horizon)

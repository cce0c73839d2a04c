"""A decision on a model so cheap that the planner's own work shows: a pendulum in torch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.bench.contenders import pytorch_mppi
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, interleave, ratio

TORQUE = 2.0
CONFIGS = {
    "cmcgs": CMCGSConfig(budget=12_000),
    # With clusters and coloured noise, which cost the most.
    "cmcgs-fast": CMCGSConfig.fast(budget=1500, max_depth=9, max_nodes=None, noise_exponent=0.5),
}
_MORE_ROUNDS = 5  # these are short


def compare(setup: Setup) -> Iterator[Row]:
    state, compile = start(setup.device), setup.device != "cpu"
    high = state.new_full((1,), TORQUE)
    for name, config in CONFIGS.items():
        own, cem = (
            replace(config, compile=compile),
            CEMConfig(budget=config.budget, compile=compile),
        )
        contenders = {
            name: partial(CMCGS(model, -high, high, config=own, seed=0), state),
            "cem": partial(CEM(model, -high, high, config=cem, seed=0), state),
            "pytorch_mppi": pytorch_mppi(dynamics, cost, state[0], high, cem),
        }
        times = interleave(contenders, _MORE_ROUNDS * setup.rounds)
        yield from ({**ratio(times, name, x), "steps": config.budget} for x in times if x != name)


def cost(state: Tensor, action: Tensor) -> Tensor:
    angle = (state[:, 0] + torch.pi) % (2 * torch.pi) - torch.pi
    return angle.square() + 0.1 * state[:, 1].square() + 0.001 * action[:, 0].square()


def dynamics(state: Tensor, action: Tensor) -> Tensor:
    """Those of Gymnasium's Pendulum-v1, on angles and speeds [N, 2]."""
    speed = (state[:, 1] + 0.05 * (15 * state[:, 0].sin() + 3 * action[:, 0])).clamp(-8, 8)
    return torch.stack([state[:, 0] + 0.05 * speed, speed], dim=1)


def model(state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    return dynamics(state, action), -cost(state, action)


def start(device: str = "cpu") -> Tensor:
    return torch.tensor([[2.5, 0.5]], device=device)

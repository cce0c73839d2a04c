"""A pendulum in torch: a model so cheap that the planner's own work shows.

Run as a program, it times decisions for whichever `cmcgs_torch` it finds, one for each line that it
reads. So it may use only what every release offers.
"""

import sys
import time
from collections.abc import Callable
from importlib import import_module

import torch
from torch import Tensor

from cmcgs_torch import CMCGS, CMCGSConfig

TORQUE = 2.0
CONFIGS = {
    "cmcgs": CMCGSConfig(budget=12_000),
    # Spelled out where the releases' presets differ, so that both sides make the same search.
    "cmcgs-fast": CMCGSConfig.fast(budget=1500, max_depth=9, max_nodes=None, noise_exponent=0.5),
}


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


def decider(config: CMCGSConfig, device: str = "cpu") -> Callable[[], Tensor]:
    planner, state = CMCGS(model, [-TORQUE], [TORQUE], config=config, seed=0), start(device)
    return lambda: planner(state)


def serve(threads: int) -> None:
    # By the path that every release has, since this also runs on earlier ones.
    set_up_process = import_module("cmcgs_torch.experiments.machine").set_up_process

    set_up_process(threads)
    deciders = {name: decider(config) for name, config in CONFIGS.items()}
    for line in sys.stdin:
        began = time.perf_counter()
        deciders[line.strip()]()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    serve(int(sys.argv[1]))

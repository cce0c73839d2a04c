"""Play episodes of one length in several simulators, and keep them in tensors.

Axes: E episodes, T rows. Row t holds an action, and the reward and state that it led to. Row 0
is the start, with a zero action.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from planet.training.recipe import Simulator

Episodes = dict[str, Tensor]  # each [E, T, ...]
Policy = Callable[[dict[str, Tensor]], Tensor]  # from the latest row of each episode to [E, A]

_HELD_OUT_EVERY = 25
FIRST_SEED = 1 << 30  # far above the seeds that evaluations use


def play(simulators: Sequence[Simulator], policy: Policy, length: int) -> Episodes:
    for simulator in simulators:
        simulator.reset(FIRST_SEED + int(torch.randint(FIRST_SEED, ())))
    action = torch.zeros(len(simulators), simulators[0].action_size)
    rows = [_row(simulators, action, [0.0] * len(simulators))]
    for _ in range(length):
        action = policy(rows[-1]).clamp(-1, 1).cpu()
        rewards = [s.step(a) for s, a in zip(simulators, action.numpy(), strict=True)]
        rows.append(_row(simulators, action, rewards))
    return {key: torch.stack([row[key] for row in rows], dim=1) for key in rows[0]}


def join(old: Episodes, new: Episodes) -> Episodes:
    return {key: torch.cat([old[key], value]) if old else value for key, value in new.items()}


def mean_return(episodes: Episodes, action_repeat: int) -> float:
    """Mean reward per 1,000 control steps, the length of a DMC episode."""
    return 1000 * float(episodes["reward"][:, 1:].mean()) / action_repeat


def held_out(episode: Tensor) -> Tensor:
    """Whether these episodes, by index, are kept from the encoder and the dynamics."""
    return episode % _HELD_OUT_EVERY == 0


def random_policy(episodes: int, action_size: int) -> Policy:
    """Random actions, each held for a while. Strength and hold differ between episodes."""
    change = 0.25 + 0.75 * torch.rand(episodes, 1)
    strength = 0.15 + 1.25 * torch.rand(episodes, 1).sqrt()
    action = torch.zeros(episodes, action_size)

    def policy(_: dict[str, Tensor]) -> Tensor:
        fresh = strength * (2 * torch.rand_like(action) - 1)
        return action.copy_(torch.where(torch.rand(episodes, 1) < change, fresh, action))

    return policy


def explore(policy: Policy, episodes: int, action_size: int) -> Policy:
    """Add noise and bursts of random actions: a planner asks about both."""
    noise = 0.05 + 0.55 * torch.rand(episodes, 1)
    burst_rate = 0.06 * torch.rand(episodes, 1).square()
    burst = torch.zeros(episodes, 1)
    random = random_policy(episodes, action_size)

    def noisy(row: dict[str, Tensor]) -> Tensor:
        starts = torch.rand(episodes, 1) < burst_rate
        burst.copy_(torch.where(starts, torch.randint(2, 12, (episodes, 1)), burst - 1))
        action = policy(row) + noise * torch.randn(episodes, action_size)
        return torch.where(burst > 0, random(row), action)

    return noisy


def _row(simulators: Sequence[Simulator], action: Tensor, rewards: list[float]) -> Episodes:
    row = {"action": action, "reward": torch.tensor(rewards, dtype=torch.float32)}
    for name in ("pose", "velocity", "scene"):
        values = np.stack([getattr(simulator, name)() for simulator in simulators])
        row[name] = torch.from_numpy(values).float()
    return row

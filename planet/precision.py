"""Choose the precision of `imagine`."""

import torch

from planet import int8
from planet.networks import Networks
from planet.prior import PackedPrior

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16, "int8": torch.int8}
PRECISIONS = ("auto", *DTYPES)
TOLERANCE = 0.05  # of a standard deviation


def resolve(precision: str, networks: Networks, device: torch.device) -> str:
    """`auto` goes by the hardware's flags and not by a timing, so that a seed gives one result.

    On a GPU it is float32: a step is bound by kernel launches, and casts only add to those.
    """
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {precision!r}; choose from {', '.join(PRECISIONS)}")
    if precision == "int8" and not int8.available(device):
        raise ValueError("precision int8 runs only on an x86 CPU with AVX2; choose auto or fp32")
    if precision != "auto":
        return precision
    # Half the tolerance, because the probe cannot visit every state that an episode does.
    fits = int8.available(device) and step_error(networks, torch.int8) < TOLERANCE / 2
    return "int8" if fits else "fp32"


def step_error(networks: Networks, dtype: torch.dtype) -> float:
    """RMS error of a step's belief or reward, in standard deviations, along random rollouts."""
    exact, rough = PackedPrior(networks, torch.float32), PackedPrior(networks, dtype)
    beliefs, rewards = [], []
    for step in exact.wander(seed=0):
        (belief, _, reward), (rough_belief, _, rough_reward) = exact(*step), rough(*step)
        beliefs.append(torch.stack([belief, rough_belief - belief]))
        rewards.append(torch.stack([reward, rough_reward - reward]))
    pairs = (torch.cat(beliefs, dim=1), torch.cat(rewards, dim=1))
    return max(float(error.square().mean().sqrt() / value.std()) for value, error in pairs)

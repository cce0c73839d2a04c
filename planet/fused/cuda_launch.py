"""The limits, the variants and the two launches of `rollout.cu` and `reward.cu`."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import coefficients, gpu
from cmcgs_jit.cuda.program import Kernel, Program
from planet import noise
from planet.fused.cuda_weights import STATE_TILES, TILE, Weights, tiles_for, wide_tiles
from planet.networks import MIN_STD
from planet.spec import Spec

_FILES = ("tiles.cuh", "noise.cuh", "resident.cuh", "policy.cuh", "rollout.cu", "reward.cu")
_LARGEST = {
    "belief_size": 256,
    "hidden_size": 256,
    "transition_input_size": 256,
    "state_size": 32,
    "action_size": 16,
    "reward_size": 512,
}
_LARGEST_HEAD = 128
_MOST_STEPS = 1 << 25  # of all trajectories in one launch, so that every index fits in 32 bits
_GROUP, _TILE_BYTES = 8, 256


class Layout(NamedTuple):
    """How a rollout is spread over a card. All layouts give the same numbers, to the bit."""

    CLUSTER: int  # blocks that share the weights
    GROUPS: int  # of 8 trajectories, in each cluster
    HELD: int  # fragments that a warp keeps in registers, at 4 registers each
    RING: int  # fragments on their way from the L2 cache


class Work(NamedTuple):
    """As in `tiles.cuh`."""

    latents: Tensor
    rewards: Tensor
    arrivals: Tensor
    noise_counter: Tensor
    roots: int
    width: int
    steps: int


def limit(spec: Spec, dtype: torch.dtype, guided: bool = False, steps: int = 0) -> str | None:
    """Why the kernels cannot take this model through so many `steps` at once, if they cannot."""
    if dtype != torch.float16:
        return f"the rollout in CUDA C++ is fp16, and this one is {dtype}"
    for name, most in (_LARGEST | {"head_size": _LARGEST_HEAD} if guided else _LARGEST).items():
        if (size := getattr(spec, name) or 0) > most:
            return f"{name} is {size}, and CUDA C++ takes at most {most}"
    if steps > _MOST_STEPS:
        return f"a rollout has {steps:,} steps, and CUDA C++ takes at most {_MOST_STEPS:,}"
    return None


def variants(spec: Spec, guided: bool, planner: Program, card: gpu.Card) -> list[gpu.Variant]:
    """Join the `planner`'s source to the model's, in each layout that is worth timing."""
    tiles, reward_tiles = wide_tiles(spec), tiles_for(spec.reward_size)
    step_bytes = 2 * max(tiles + STATE_TILES, reward_tiles) * _TILE_BYTES
    model = Program.of(
        *map(Path(__file__).with_name, _FILES),
        H=spec.belief_size,
        S=spec.state_size,
        F=spec.state_size,
        A=spec.action_size,
        TILES=tiles,
        ELU=spec.activation == "elu",
        MIN_STD=MIN_STD,
        POLICY_TILES=tiles_for(spec.head_size or 0) * guided,
        REWARD_TILES=reward_tiles,
        REWARD_LAYERS=spec.reward_depth,
        SPAN=8 if 8 * step_bytes < card.shared_memory and reward_tiles <= 20 else 3,
        SHARED_BYTES=card.shared_memory,
        HASH_STEP=noise.STEP,
        HASH_FIRST=noise.FIRST,
        HASH_SECOND=noise.SECOND,
        EDGE=noise.EDGE,
        ERFINV_CENTRE=coefficients.ERFINV_CENTRE,
        ERFINV_TAILS=coefficients.ERFINV_TAILS,
    )
    return [
        gpu.Variant(
            f"CUDA C++, {_GROUP * x.GROUPS} rows on {x.CLUSTER} block{'s' * (x.CLUSTER > 1)}",
            planner + model + Program.of(**x._asdict()),
        )
        for x in _layouts(card, guided)
        if tiles >= x.CLUSTER
    ]


def _layouts(card: gpu.Card, guided: bool) -> list[Layout]:
    """The likeliest winner first. `make test-cuda-source` checks that none of them spills."""
    if card.shared_memory < 96 << 10:
        return [Layout(1, 1, 0, 7)]
    if guided:  # whose head needs registers, and whose step would be too long for two groups
        clustered, alone = [Layout(2, 1, 26, 4), Layout(4, 1, 26, 1)], [Layout(1, 1, 0, 4)]
    else:
        clustered = [Layout(2, 1, 36, 4), Layout(2, 2, 26, 6), Layout(4, 1, 36, 1)]
        alone = [Layout(1, 1, 4, 6), Layout(1, 2, 0, 4)]
    roomy = card.generation in (90, 100)  # two of their blocks hold most of the weights
    return clustered * roomy + alone


def roll_out(
    program: Program,
    weights: Weights,
    counter: Tensor,
    roots: tuple[Tensor, Tensor],
    width: int,
    steps: int,
    choice: Any,
    score: Any,
) -> tuple[Tensor, Tensor]:
    """Returns the last beliefs and states. `counter` is that of the world's noise."""
    count, new = len(roots[0]), roots[0].new_empty
    teams = count * -(-width // (_GROUP * program["GROUPS"]))
    groups, tiles = teams * program["GROUPS"], program["TILES"] + STATE_TILES
    latents = new(groups, steps, tiles, _GROUP, TILE, dtype=torch.float16)
    rewards, arrivals = new(groups, steps, _GROUP), new(groups, dtype=torch.int32)
    work = Work(latents, rewards, arrivals, counter, count, width, steps)
    belief, state = (new(count * width, root.shape[1]) for root in roots)

    transition = (weights.wide, weights.thin, weights.bias, weights.policy)
    arguments = (*transition, *roots, belief, state, work, choice)
    gpu.launch(Kernel(program, "roll_out"), teams * program["CLUSTER"], *arguments)
    spans = -(-steps // program["SPAN"])
    gpu.launch(Kernel(program, "reward"), groups * spans, weights.reward, work, score)
    return belief, state

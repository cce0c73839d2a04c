"""Pack the weights for `rollout_triton.py`, and launch it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cmcgs_jit import gpu
from planet.networks import Networks
from planet.spec import Spec

ROWS = 16  # trajectories of one program: the narrowest product that tensor cores take
ACTIVATIONS = (None, "relu", "elu")
_WARPS, _MOST_OUTPUTS, _MOST_HELPERS = 8, 256, 3
_ROOM = 0.92  # the share of shared memory for weights on their way to a product
_LEAST_PART, _PART, _MOST_PART = 32, 64, 256  # inputs of a product: `_PART` with the widest tile
_STAGES, _GRU_STAGES = 8, 4  # at most


class Layer(NamedTuple):
    weight: Tensor  # [parts, outputs, part], padded with zeros
    bias: Tensor
    inputs: gpu.Constant
    outputs: gpu.Constant
    tile: gpu.Constant  # outputs of one product
    part: gpu.Constant  # and its inputs
    stages: gpu.Constant  # parts that are in shared memory, or on their way there


class Weights(NamedTuple):
    embed: Layer
    gru_input: Layer  # its outputs are three gates, and its tile is of one
    gru_belief: Layer
    prior: tuple[Layer, ...]
    reward: tuple[Layer, ...]  # the first takes the belief, and then the state
    policy: tuple[Layer, ...] | None


class Sizes(NamedTuple):
    belief: gpu.Constant
    state: gpu.Constant
    action: gpu.Constant
    hidden: gpu.Constant  # of the widest layer
    head: gpu.Constant  # outputs of the prior or the policy
    belief_tile: gpu.Constant
    state_tile: gpu.Constant
    action_tile: gpu.Constant


class Work(NamedTuple):
    """The kernel's memory. A tile is `ROWS` trajectories of one root."""

    rewards: Tensor  # [B, T, N], with N rounded up to whole tiles
    states: Tensor  # [B, T + 1, N, S]
    beliefs: Tensor  # [2, B, N, H], of even steps and of odd ones
    latents: Tensor  # [tiles, T + 1, H + S + A, ROWS]: belief, state and action, rounded
    hidden: Tensor  # [programs, 2, widest layer, ROWS]
    heads: Tensor  # [tiles, outputs of the prior or the policy, ROWS]
    progress: Tensor  # programs begun, and each tile's steps and helpers done; left as zeros


def pack(networks: Networks, dtype: torch.dtype, device: torch.device) -> Weights:
    room = int(_ROOM * gpu.card(device).shared_memory) // dtype.itemsize
    most = min(_MOST_OUTPUTS, 1 << (room // (3 * 3 * _LEAST_PART)).bit_length() - 1)

    def layer(weight: Tensor, bias: Tensor, gates: int = 1) -> Layer:
        outputs, inputs = weight.shape
        tile = min(most, gpu.block(outputs // gates, 16))
        widest = min(gpu.block(inputs, _LEAST_PART), _MOST_PART, _PART * most // tile)
        part, stages = (_LEAST_PART, _GRU_STAGES) if gates > 1 else (widest, _STAGES)
        stages = min(stages, -(-inputs // part) + 1, room // (part * (gates * tile + ROWS)))
        parts = F.pad(weight.detach(), (0, -inputs % part)).unflatten(1, (-1, part))
        packed = parts.transpose(0, 1).to(dtype).contiguous()
        sizes = (inputs, outputs, tile, part, stages)
        return Layer(packed, bias.detach().contiguous(), *map(gpu.Constant, sizes))

    def layers(*modules: Any) -> tuple[Layer, ...]:
        return tuple(layer(x.weight, x.bias) for x in modules if isinstance(x, nn.Linear))

    model, reward, spec = networks.transition_model, networks.reward_model, networks.spec
    first = layer(torch.cat(reward.first_weights(spec.belief_size), 1), reward.layers[0].bias)
    return Weights(
        embed=layers(model.fc_embed_state_action)[0],
        gru_input=layer(model.rnn.weight_ih, model.rnn.bias_ih, gates=3),
        gru_belief=layer(model.rnn.weight_hh, model.rnn.bias_hh, gates=3),
        prior=layers(model.fc_embed_belief_prior, model.fc_state_prior),
        reward=(first, *layers(*reward.layers[1:])),
        policy=layers(*networks.policy_head) if spec.head_size else None,
    )


def roll_out(
    spec: Spec,
    weights: Weights,
    counter: Tensor,
    roots: tuple[Tensor, Tensor],
    width: int,
    steps: int,
    choose: Any,
    score: Any,
    zeros: Callable[[int], Tensor],
) -> tuple[Tensor, Tensor]:
    """Returns the last beliefs and states. `counter` is that of the world's noise."""
    sizes, dtype = _sizes(spec, weights), weights.embed.weight.dtype
    count, new, card = len(roots[0]), roots[0].new_empty, gpu.card(roots[0].device)
    tiles = count * -(-width // ROWS)
    helpers = max(1, min(steps, _MOST_HELPERS, card.multiprocessors // tiles - 1))
    programs, latent = tiles * (1 + helpers), sizes.belief + sizes.state + sizes.action
    work = Work(
        rewards=new(count, steps, tiles // count * ROWS),
        states=new(count, steps + 1, width, sizes.state),
        beliefs=new(2, count, width, sizes.belief),
        latents=new(tiles, steps + 1, latent, ROWS, dtype=dtype),
        hidden=new(programs, 2, sizes.hidden, ROWS, dtype=dtype),
        heads=new(tiles, sizes.head, ROWS),
        progress=zeros(1 + 2 * tiles),
    )
    # Three products of TF32's halves are as exact as float32's sums, and run on tensor cores.
    split = dtype == torch.float32 and card.generation >= 80
    gpu.launch(
        "planet.fused.rollout_triton:roll_out",
        programs,
        *(roots, weights, sizes, (counter, zeros(1)), *choose, *score, work),
        *(count, width, steps, helpers),
        ACTIVATION=ACTIVATIONS.index(spec.activation),
        PRECISION="tf32x3" if split else "ieee",
        num_warps=_WARPS,
    )
    return work.beliefs[steps % 2], work.states[:, steps]


def _sizes(spec: Spec, weights: Weights) -> Sizes:
    hidden = (weights.embed, *weights.prior[:-1], *weights.reward, *(weights.policy or ()))
    sizes = (
        *(spec.belief_size, spec.state_size, spec.action_size),
        *(max(x.outputs for x in hidden), max(2 * spec.state_size, spec.action_size)),
        *(weights.gru_input.tile, gpu.block(spec.state_size), gpu.block(spec.action_size)),
    )
    return Sizes(*map(gpu.Constant, sizes))

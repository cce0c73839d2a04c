"""Whole trajectories in one launch, for the protocol in `cmcgs_torch/core/fused.py`.

This packs the weights and launches `rollout_triton.py`. Its twin is `World.imagine`, step by step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cmcgs_jit import gpu
from planet.networks import Networks
from planet.noise import NormalNoise
from planet.spec import Spec

ROWS = 16  # trajectories of one program: the narrowest product that tensor cores take
INPUTS = 32  # of a layer, that one product takes
ACTIVATIONS = (None, "relu", "elu")
_STAGES, _WARPS, _MOST_OUTPUTS = 3, 8, 256


class Layer(NamedTuple):
    weight: Tensor  # [parts, outputs, INPUTS], padded with zeros
    bias: Tensor
    inputs: gpu.Constant
    outputs: gpu.Constant
    tile: gpu.Constant  # outputs of one product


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


def pack(networks: Networks, dtype: torch.dtype, device: torch.device) -> Weights:
    # The GRU has three tiles in shared memory for each stage of its pipeline. That is most of it.
    room = 0.7 * gpu.card(device).shared_memory / (3 * _STAGES * INPUTS * dtype.itemsize)
    most = min(_MOST_OUTPUTS, 1 << int(room).bit_length() - 1)

    def layer(weight: Tensor, bias: Tensor, gates: int = 1) -> Layer:
        outputs, inputs = weight.shape
        parts = F.pad(weight.detach(), (0, -inputs % INPUTS)).unflatten(1, (-1, INPUTS))
        sizes = (inputs, outputs, min(most, gpu.block(outputs // gates, 16)))
        packed = parts.transpose(0, 1).to(dtype).contiguous()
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


@dataclass(frozen=True)
class Rollout:
    spec: Spec
    weights: Weights
    noise: NormalNoise
    latent: Callable[[Tensor, Tensor], Any]

    @property
    def dtype(self) -> torch.dtype:
        return self.weights.embed.weight.dtype

    def __call__(
        self, roots: Any, width: int, steps: int, choose: Any, score: Any
    ) -> tuple[Tensor, Tensor, Callable[[], Any]]:
        """Each step's reward [B, T, N], the state before it [B, T, N, S], and the last latent."""
        (belief, state), sizes = (x.float().contiguous() for x in roots), self._sizes()
        count, tiles, new = len(belief), -(-width // ROWS), belief.new_empty
        rewards, states = new(count, steps, tiles * ROWS), new(count, steps + 1, width, sizes.state)
        beliefs = new(2, count, width, sizes.belief)  # of even steps, and of odd ones
        latent = sizes.belief + sizes.state + sizes.action
        inputs = new(count * tiles, 2 * (latent + sizes.hidden), ROWS, dtype=self.dtype)
        outputs = new(count * tiles, sizes.head, ROWS)
        # Three products of TF32's halves are as exact as float32's sums, and run on tensor cores.
        split = self.dtype == torch.float32 and gpu.card(belief.device).generation >= 80
        gpu.launch(
            "planet.fused.rollout_triton:roll_out",
            count * tiles,
            *(belief, state, self.weights, sizes, self.noise.counters, *choose, *score),
            *(rewards, states, beliefs, inputs, outputs, count, width, steps),
            ACTIVATION=ACTIVATIONS.index(self.spec.activation),
            PRECISION="tf32x3" if split else "ieee",
            num_warps=_WARPS,
            num_stages=_STAGES,
        )

        def last() -> Any:
            return self.latent(beliefs[steps % 2].flatten(0, 1), states[:, steps].flatten(0, 1))

        return rewards[..., :width], states[:, :steps], last

    def _sizes(self) -> Sizes:
        spec, weights = self.spec, self.weights
        hidden = (weights.embed, *weights.prior[:-1], *weights.reward, *(weights.policy or ()))
        sizes = (
            *(spec.belief_size, spec.state_size, spec.action_size),
            *(max(x.outputs for x in hidden), max(2 * spec.state_size, spec.action_size)),
            *(weights.gru_input.tile, gpu.block(spec.state_size), gpu.block(spec.action_size)),
        )
        return Sizes(*map(gpu.Constant, sizes))

"""Pack PlaNet's weights into the fragments of `tiles.cuh`, in the order that the kernels read."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from planet.networks import Networks
from planet.spec import Spec

TILE = 16  # features
STATE_TILES = 2


class Network(NamedTuple):
    weights: Tensor | None
    bias: Tensor | None


class Weights(NamedTuple):
    wide: Tensor
    thin: Tensor
    bias: Tensor
    policy: Network
    reward: Network


def tiles_for(features: int) -> int:
    return -(-features // TILE)


def wide_tiles(spec: Spec) -> int:
    """The tiles that the belief, the GRU's input and the prior's hidden layer are padded to."""
    return tiles_for(max(spec.belief_size, spec.hidden_size, spec.transition_input_size or 0))


def pack(networks: Networks) -> Weights:
    spec, reward = networks.spec, networks.reward_model
    policy = Network(None, None)
    if spec.head_size:
        layers = [x for x in networks.policy_head if isinstance(x, nn.Linear)]
        columns = layers[0].weight.split([spec.belief_size, spec.state_size], dim=1)
        policy = _network(spec, layers, *columns)
    head = _network(spec, reward.layers, *reward.first_weights(spec.belief_size))
    return Weights(*_transition(spec, networks.transition_model), policy, head)


def _transition(spec: Spec, model: Any) -> tuple[Tensor, Tensor, Tensor]:
    tiles, gru = wide_tiles(spec), model.rnn
    embed, prior, head = (
        model.fc_embed_state_action,
        model.fc_embed_belief_prior,
        model.fc_state_prior,
    )

    def gates(weight: Tensor) -> Tensor:
        """The three gates take turns, for each tile of inputs."""
        each = [_fragments(gate, tiles, tiles) for gate in weight.chunk(3)]
        return torch.stack(each, dim=2).flatten(1, 2)

    def interleaved(x: Tensor) -> Tensor:
        """Eight means, their eight raw deviations, and so on."""
        halves = [_padded(half, STATE_TILES * TILE, *x.shape[1:]) for half in x.chunk(2)]
        return torch.stack([half.unflatten(0, (-1, 8)) for half in halves], dim=1).flatten(0, 2)

    wide = [_fragments(prior.weight, tiles, tiles), gates(gru.weight_hh), gates(gru.weight_ih)]
    from_state, from_action = embed.weight.split([spec.state_size, spec.action_size], dim=1)
    embedding = [_fragments(from_state, tiles, STATE_TILES), _fragments(from_action, tiles, 1)]
    thin = [torch.cat(embedding, 1), _fragments(interleaved(head.weight), 2 * STATE_TILES, tiles)]
    old, new = gru.bias_hh.chunk(3), gru.bias_ih.chunk(3)
    padded = (embed.bias, old[0] + new[0], old[1] + new[1], old[2], new[2], prior.bias)
    biases = [
        *(_biases(x, tiles) for x in padded),
        _biases(interleaved(head.bias), 2 * STATE_TILES),
    ]
    return torch.cat(wide, 1), _joined(thin), _joined(biases)


def _network(spec: Spec, layers: list[Any], from_belief: Tensor, from_state: Tensor) -> Network:
    """Dense layers on a latent. The two matrices are the columns of the first layer."""
    sizes = [tiles_for(layer.out_features) for layer in layers]
    first = [
        _fragments(from_belief, sizes[0], wide_tiles(spec)),
        _fragments(from_state, sizes[0], STATE_TILES),
    ]
    later = map(_fragments, (layer.weight for layer in layers[1:]), sizes[1:], sizes)
    biases = map(_biases, (layer.bias for layer in layers), sizes)
    return Network(_joined([torch.cat(first, 1), *later]), _joined([*biases]))


def _fragments(weight: Tensor, outputs: int, inputs: int) -> Tensor:
    """[outputs, inputs, 256], in tiles. Lane 4g + t has rows g and g + 8, and the columns 2t,
    2t + 8, 2t + 1 and 2t + 9, which is the order in which `factor` gives the features."""
    padded = _padded(weight, TILE * outputs, TILE * inputs).half()
    parts = padded.reshape(outputs, 2, 8, inputs, 2, 4, 2)
    return parts.permute(0, 3, 2, 5, 6, 1, 4).reshape(outputs, inputs, TILE * TILE)


def _biases(bias: Tensor, tiles: int) -> Tensor:
    """[tiles, 8, 2]: those of the rows g and g + 8 side by side."""
    return _padded(bias, TILE * tiles).view(tiles, 2, 8).mT


def _padded(x: Tensor, *sizes: int) -> Tensor:
    gaps = [gap for have, want in zip(x.shape, sizes, strict=True) for gap in (want - have, 0)]
    return F.pad(x.detach(), gaps[::-1])


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([x.flatten() for x in parts])

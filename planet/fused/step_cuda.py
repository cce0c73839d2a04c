"""`Step`, arranged so that `torch.compile` makes few kernels of it: a GPU pays for each.

A thin layer is written as a sum of products, which fuses with what comes before and after it. Run
eagerly, that would be slow.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from planet.fused.step import REWARD_REST, Dense, Step, gru
from planet.networks import ACTIVATIONS, MIN_STD


class CompilableStep:
    def __init__(self, step: Step) -> None:
        self._activation = step.spec.activation
        self._embed, *self._gru, prior, gaussian, reward, self._reward_state = step.layers[
            :REWARD_REST
        ]
        self._reward_rest, self._sizes = (
            step.layers[REWARD_REST:],
            [len(prior.bias), len(reward.bias)],
        )
        self._from_belief = Dense(*map(torch.cat, zip(prior, reward, strict=True)))
        self._mean, self._std = map(Dense, *(part.chunk(2) for part in gaussian))

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        activate = ACTIVATIONS[self._activation]
        x = activate(_thin(self._embed, torch.cat([state, action], dim=1)))
        belief = gru(_wide(self._gru[0], x), _wide(self._gru[1], belief), belief)

        hidden, x = _wide(self._from_belief, belief).split(self._sizes, dim=1)
        std = F.softplus(_thin(self._std, activate(hidden))) + MIN_STD
        state = _thin(self._mean, activate(hidden)) + std * noise

        x = x + _thin(self._reward_state, state)
        for layer in self._reward_rest:
            x = (_wide if len(layer.bias) > 1 else _thin)(layer, activate(x))
        return belief, state, x[:, 0]


def _wide(layer: Dense, x: Tensor) -> Tensor:
    """As calling the layer, which torch 2.6 cannot trace."""
    return F.linear(x.to(layer.weight.dtype), layer.weight, layer.bias).float()


def _thin(layer: Dense, x: Tensor) -> Tensor:
    return (x[:, None] * layer.weight).sum(-1) + layer.bias

"""The step as a list of linear layers, each in its precision. `networks.py` is its reference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from planet.fused.int8 import Int8Dense
from planet.networks import ACTIVATIONS, Networks, gaussian
from planet.spec import Spec

# Places in the list. The reward's first layer is split by input, and its others follow.
EMBED, GRU_INPUT, GRU_BELIEF, PRIOR, GAUSSIAN, REWARD_BELIEF, REWARD_STATE, REWARD_REST = range(8)
_ROLLOUTS, _STEPS = 128, 15

Arguments = tuple[Tensor, Tensor, Tensor, Tensor]


class Dense(NamedTuple):
    """Takes and returns float32, whatever the weight's dtype."""

    weight: Tensor
    bias: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return F.linear(x.to(self.weight.dtype), self.weight, self.bias).float()


def gru(from_input: Tensor, from_belief: Tensor, belief: Tensor) -> Tensor:
    new, old = from_input.chunk(3, dim=1), from_belief.chunk(3, dim=1)
    reset, keep = (new[0] + old[0]).sigmoid_(), (new[1] + old[1]).sigmoid_()
    return torch.addcmul(new[2], reset, old[2]).tanh_().lerp_(belief, keep)


@dataclass(frozen=True)
class Step:
    spec: Spec
    layers: tuple[Any, ...]  # each a Dense or an Int8Dense

    @classmethod
    def of(cls, networks: Networks, dtype: torch.dtype) -> "Step":
        model, (first, *rest) = networks.transition_model, networks.reward_model.layers
        from_belief, from_state = networks.reward_model.first_weights(networks.spec.belief_size)
        gru, prior = model.rnn, (model.fc_embed_belief_prior, model.fc_state_prior)
        parts = [
            (model.fc_embed_state_action.weight, model.fc_embed_state_action.bias),
            (gru.weight_ih, gru.bias_ih),
            (gru.weight_hh, gru.bias_hh),
            *((layer.weight, layer.bias) for layer in prior),
            (from_belief, first.bias),
            (from_state, torch.zeros_like(first.bias)),
            *((layer.weight, layer.bias) for layer in rest),
        ]
        exact = cls(
            networks.spec, tuple(Dense(*(x.detach().contiguous() for x in p)) for p in parts)
        )
        return exact if dtype == torch.float32 else exact._in(dtype)

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next belief, the next state and its reward. `noise` is standard normal."""
        layers, activate = self.layers, ACTIVATIONS[self.spec.activation]
        x = activate(layers[EMBED](torch.cat([state, action], dim=1)))
        belief = gru(layers[GRU_INPUT](x), layers[GRU_BELIEF](belief), belief)

        mean, std = gaussian(layers[GAUSSIAN](activate(layers[PRIOR](belief))))
        state = torch.addcmul(mean, std, noise)

        x = layers[REWARD_BELIEF](belief) + layers[REWARD_STATE](state)
        for layer in layers[REWARD_REST:]:
            x = layer(activate(x))
        return belief, state, x[:, 0]

    def wander(self, seed: int, device: torch.device | str = "cpu") -> list[Arguments]:
        """The arguments of each step of some random rollouts from a zero latent."""
        spec, calls = self.spec, []
        generator = torch.Generator().manual_seed(seed)
        options: dict[str, Any] = {"generator": generator, "device": "cpu", "dtype": torch.float32}
        actions = torch.rand(_STEPS, _ROLLOUTS, spec.action_size, **options)
        noises = torch.randn(_STEPS, _ROLLOUTS, spec.state_size, **options)
        actions, noises = actions.to(device), noises.to(device)
        belief, state = noises.new_zeros(_ROLLOUTS, spec.belief_size), noises[0] * 0
        for action, noise in zip(2 * actions - 1, noises, strict=True):
            calls.append((belief, state, action, noise))
            belief, state, _ = self(*calls[-1])
        return calls

    def rounded(self, dtype: torch.dtype) -> "Step":
        """As the fused rollout computes: every layer's weights and inputs rounded, and no sum."""

        def layer(weight: Tensor, bias: Tensor) -> Callable[[Tensor], Tensor]:
            return lambda x: F.linear(x.to(dtype).float(), weight.to(dtype).float(), bias)

        return replace(self, layers=tuple(layer(*x) for x in self.layers))

    def _in(self, dtype: torch.dtype) -> "Step":
        """Only the large layers are rounded. The thin ones cost little, and would err most."""
        layers = list(self.layers)
        large = [GRU_INPUT, GRU_BELIEF, PRIOR, REWARD_BELIEF, *range(REWARD_REST, len(layers) - 1)]
        inputs = self._typical_inputs() if dtype == torch.int8 else None
        for place in large:
            weight, bias = layers[place]
            if inputs:
                layers[place] = Int8Dense.suited(weight, bias, torch.cat(inputs[place]))
            else:
                layers[place] = Dense(weight.to(dtype), bias.to(dtype))
        return replace(self, layers=tuple(layers))

    def _typical_inputs(self) -> list[list[Tensor]]:
        inputs: list[list[Tensor]] = [[] for _ in self.layers]

        def watched(layer: Dense, seen: list[Tensor]) -> Callable[[Tensor], Tensor]:
            def call(x: Tensor) -> Tensor:
                seen.append(x)
                return layer(x)

            return call

        replace(self, layers=tuple(map(watched, self.layers, inputs))).wander(seed=1)
        return inputs

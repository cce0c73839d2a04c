"""One step of the prior and the reward, arranged for speed. `networks.py` is its reference."""

from collections.abc import Callable

import torch
from torch import Tensor

from planet.dense import Dense, activate_
from planet.int8 import MIN_ROWS, Int8Dense
from planet.networks import Networks, gaussian


class PackedPrior:
    """Products run in `dtype`. The belief's update and the sample are always float32."""

    def __init__(self, networks: Networks, dtype: torch.dtype) -> None:
        spec, model, reward = networks.spec, networks.transition_model, networks.reward_model
        self.spec = spec
        self.dtype = dtype if dtype.is_floating_point else torch.float32
        self.activation, self.hidden_size = spec.activation, spec.hidden_size
        self.gates = 2 * spec.belief_size

        def large(
            weight: Tensor, bias: Tensor, activation: str = "none", *, signed: bool = True
        ) -> Callable[[Tensor], Tensor]:
            if dtype == torch.int8:  # it pays only where the product outweighs the rounding
                return Int8Dense(weight, bias, activation, signed=signed)
            # At these sizes, torch's own float32 product beats oneDNN's on an EPYC of family 25.
            plain = dtype == torch.float32 and torch.backends.cpu.get_cpu_capability() == "AVX2"
            return Dense(weight, bias, dtype, activation, pack=not plain)

        embed, head, last = model.fc_embed_state_action, model.fc_state_prior, reward.layers[-1]
        self.embed = Dense(embed.weight, embed.bias, self.dtype, spec.activation)
        self.head = Dense(head.weight, head.bias, self.dtype)
        self.reward_head = Dense(last.weight, last.bias, torch.float32)

        # The candidate's rows are doubled, for tanh(x) = 2 sigmoid(2x) - 1: a faster kernel.
        gru, signed = model.rnn, spec.activation != "relu"
        twice = 1 + (torch.arange(len(gru.bias_ih), device=embed.bias.device) >= self.gates)
        self.gru_input = large(twice[:, None] * gru.weight_ih, twice * gru.bias_ih, signed=signed)
        self.gru_belief = large(twice[:, None] * gru.weight_hh, twice * gru.bias_hh)

        # The prior and the reward both start with a product on the new belief.
        from_belief, from_state = reward.first_weights(spec.belief_size)
        prior = model.fc_embed_belief_prior
        bias = torch.cat([prior.bias, reward.layers[0].bias])
        self.from_belief = large(torch.cat([prior.weight, from_belief]), bias)
        self.from_state = from_state.to(self.dtype).T.contiguous()
        self.reward = [
            large(layer.weight, layer.bias, spec.activation, signed=signed)
            for layer in reward.layers[1:-1]
        ]
        layers = (self.gru_input, self.gru_belief, self.from_belief, *self.reward)
        if rounded := [layer for layer in layers if isinstance(layer, Int8Dense)]:
            self.wander(seed=1)  # shows them their inputs
            for layer in rounded:
                layer.pack()

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next belief, the next state and its reward. `noise` is standard normal."""
        x = self.gru_input(self.embed(torch.cat([state, action], dim=1).to(self.dtype)))
        old, gates = self.gru_belief(belief.to(self.dtype)), self.gates
        reset, keep = torch.add(x[:, :gates], old[:, :gates]).sigmoid_().chunk(2, dim=1)
        new = torch.addcmul(x[:, gates:], reset, old[:, gates:]).float()
        belief = new.sigmoid_().mul_(2).sub_(1).lerp_(belief, keep.float())

        both = self.from_belief(belief.to(self.dtype))
        hidden, x = both[:, : self.hidden_size], both[:, self.hidden_size :]
        mean, std = gaussian(self.head(activate_(hidden.contiguous(), self.activation)).float())
        state = torch.addcmul(mean, std, noise)

        x = activate_(torch.addmm(x, state.to(self.dtype), self.from_state), self.activation)
        for layer in self.reward:
            x = layer(x)
        return belief, state, self.reward_head(x.float()).squeeze(1)

    def wander(self, seed: int, steps: int = 15) -> list[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """The arguments of each step of some random rollouts from a zero latent, on the CPU."""
        spec, generator, calls = self.spec, torch.Generator().manual_seed(seed), []
        actions = torch.rand(steps, MIN_ROWS, spec.action_size, generator=generator, device="cpu")
        noises = torch.randn(steps, MIN_ROWS, spec.state_size, generator=generator, device="cpu")
        belief, state = noises.new_zeros(MIN_ROWS, spec.belief_size), noises[0] * 0
        for action, noise in zip(2 * actions - 1, noises, strict=True):
            calls.append((belief, state, action, noise))
            belief, state, _ = self(*calls[-1])
        return calls

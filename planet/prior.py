"""One step of the prior and the reward, arranged for speed. `networks.py` is its reference."""

import torch
from torch import Tensor

from planet.dense import Dense, activate_
from planet.networks import Networks, gaussian


class PackedPrior:
    """Products run in `dtype`. The belief's update and the sample are always float32."""

    def __init__(self, networks: Networks, dtype: torch.dtype) -> None:
        spec, model, reward = networks.spec, networks.transition_model, networks.reward_model
        self.dtype, self.activation, self.hidden_size = dtype, spec.activation, spec.hidden_size

        def dense(layer: torch.nn.Linear, activation: str = "none") -> Dense:
            return Dense(layer.weight, layer.bias, dtype, activation)

        self.embed = dense(model.fc_embed_state_action, spec.activation)

        # Both gates come from one product on [input, belief], with the sigmoid fused in.
        gru, gates = model.rnn, 2 * spec.belief_size
        weight = torch.cat([gru.weight_ih[:gates], gru.weight_hh[:gates]], dim=1)
        self.gates = Dense(weight, (gru.bias_ih + gru.bias_hh)[:gates], dtype, "sigmoid")
        # Doubled, for tanh(x) = 2 sigmoid(2x) - 1: torch's sigmoid is the faster kernel.
        self.new_input = Dense(2 * gru.weight_ih[gates:], 2 * gru.bias_ih[gates:], dtype)
        self.new_belief = Dense(2 * gru.weight_hh[gates:], 2 * gru.bias_hh[gates:], dtype)

        # The prior and the reward both start with a product on the new belief.
        from_belief, from_state = reward.first_weights(spec.belief_size)
        prior = model.fc_embed_belief_prior
        bias = torch.cat([prior.bias, reward.layers[0].bias])
        self.from_belief = Dense(torch.cat([prior.weight, from_belief]), bias, dtype)
        self.from_state = from_state.to(dtype).T.contiguous()
        self.head = dense(model.fc_state_prior)
        self.reward = [dense(layer, spec.activation) for layer in reward.layers[1:-1]]
        self.reward_head = Dense(reward.layers[-1].weight, reward.layers[-1].bias, torch.float32)

    def __call__(
        self, belief: Tensor, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next belief, the next state and its reward. `noise` is standard normal."""
        x = self.embed(torch.cat([state, action], dim=1).to(self.dtype))
        old = belief.to(self.dtype)
        reset, keep = self.gates(torch.cat([x, old], dim=1)).chunk(2, dim=1)
        new = self.new_input(x).addcmul_(reset, self.new_belief(old)).float()
        belief = new.sigmoid_().mul_(2).sub_(1).lerp_(belief, keep.float())

        both = self.from_belief(belief.to(self.dtype))
        hidden, x = both[:, : self.hidden_size], both[:, self.hidden_size :]
        mean, std = gaussian(self.head(activate_(hidden.contiguous(), self.activation)).float())
        state = torch.addcmul(mean, std, noise)

        x = activate_(torch.addmm(x, state.to(self.dtype), self.from_state), self.activation)
        for layer in self.reward:
            x = layer(x)
        return belief, state, self.reward_head(x.float()).squeeze(1)

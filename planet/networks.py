"""PlaNet's networks, written plainly. Layers are named as in Kaixhin/PlaNet's checkpoints."""

from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from planet.spec import Spec

MIN_STD = 0.1
CHANNELS = (3, 32, 64, 128, 256)
CONV_FEATURES = 1024
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"relu": F.relu, "elu": F.elu}


def gaussian(head: Tensor) -> tuple[Tensor, Tensor]:
    """Split a head's output into its mean and standard deviation."""
    mean, raw = head.chunk(2, dim=-1)
    return mean, F.softplus(raw) + MIN_STD


class Transition(nn.Module):
    """The recurrent state-space model."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        belief, hidden = spec.belief_size, spec.hidden_size
        gru_input = spec.transition_input_size or belief
        self.act = ACTIVATIONS[spec.activation]
        self.fc_embed_state_action = nn.Linear(spec.state_size + spec.action_size, gru_input)
        self.rnn = nn.GRUCell(gru_input, belief)
        self.fc_embed_belief_prior = nn.Linear(belief, hidden)
        self.fc_state_prior = nn.Linear(hidden, 2 * spec.state_size)
        self.fc_embed_belief_posterior = nn.Linear(belief + spec.embedding_size, hidden)
        self.fc_state_posterior = nn.Linear(hidden, 2 * spec.state_size)

    def forward(self, belief: Tensor, state: Tensor, action: Tensor) -> Tensor:
        joined = torch.cat([state, action], dim=-1)
        return self.rnn(self.act(self.fc_embed_state_action(joined)), belief)

    def prior(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        return gaussian(self.fc_state_prior(self.act(self.fc_embed_belief_prior(belief))))

    def posterior(self, belief: Tensor, embedding: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.fc_embed_belief_posterior(torch.cat([belief, embedding], dim=-1))
        return gaussian(self.fc_state_posterior(self.act(hidden)))


class Reward(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.act = ACTIVATIONS[spec.activation]
        self.belief_first = spec.reward_input == "belief-state"
        hidden = [spec.reward_size] * (spec.reward_depth - 1)
        sizes = pairwise([spec.belief_size + spec.state_size, *hidden, 1])
        self.layers = [nn.Linear(inputs, outputs) for inputs, outputs in sizes]
        for number, layer in enumerate(self.layers, 1):
            self.add_module(f"fc{number}", layer)

    def forward(self, belief: Tensor, state: Tensor) -> Tensor:
        x = torch.cat([belief, state] if self.belief_first else [state, belief], dim=-1)
        for layer in self.layers[:-1]:
            x = self.act(layer(x))
        return self.layers[-1](x).squeeze(-1)

    def first_weights(self, belief_size: int) -> tuple[Tensor, Tensor]:
        """The first layer's columns for the belief, and those for the state."""
        weight = self.layers[0].weight
        if self.belief_first:
            return weight[:, :belief_size], weight[:, belief_size:]
        return weight[:, -belief_size:], weight[:, :-belief_size]


class PixelEncoder(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.act = ACTIVATIONS[spec.encoder_activation or spec.activation]
        self.layers = [nn.Conv2d(inputs, outputs, 4, 2) for inputs, outputs in pairwise(CHANNELS)]
        for number, layer in enumerate(self.layers, 1):
            self.add_module(f"conv{number}", layer)
        size = spec.embedding_size
        self.fc = nn.Identity() if size == CONV_FEATURES else nn.Linear(CONV_FEATURES, size)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = self.act(layer(x))
        return self.fc(x.flatten(1))


class StateEncoder(nn.Module):
    def __init__(self, spec: Spec, observation_size: int) -> None:
        super().__init__()
        self.act, size = (
            ACTIVATIONS[spec.encoder_activation or spec.activation],
            spec.embedding_size,
        )
        self.fc1 = nn.Linear(observation_size, size)
        self.fc2 = nn.Linear(size, size)
        self.fc3 = nn.Linear(size, size)

    def forward(self, x: Tensor) -> Tensor:
        return self.fc3(self.act(self.fc2(self.act(self.fc1(x)))))


def head(spec: Spec, outputs: int) -> nn.Sequential:
    """On belief and state, side by side."""
    inputs, size = spec.belief_size + spec.state_size, spec.head_size or 0
    layers = nn.Linear(inputs, size), nn.ReLU(), nn.Linear(size, size), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(size, outputs))


class Networks(nn.Module):
    """All that is needed to act."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec
        self.transition_model = Transition(spec)
        self.reward_model = Reward(spec)
        self.encoder = (
            PixelEncoder(spec)
            if spec.observation_size is None
            else StateEncoder(spec, spec.observation_size)
        )
        if spec.head_size:
            self.value_head, self.policy_head = head(spec, 1), head(spec, spec.action_size)

    @classmethod
    def holding(cls, spec: Spec, weights: dict[str, Tensor]) -> "Networks":
        """Frozen networks with these weights. Draws nothing from the global RNG."""
        with torch.device("meta"):
            networks = cls(spec)
        copies = {key: value.detach().float().contiguous() for key, value in weights.items()}
        networks.load_state_dict(copies, assign=True)
        return networks.requires_grad_(False)

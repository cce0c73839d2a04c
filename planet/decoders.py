"""The observation models of Kaixhin/PlaNet. Only training needs one."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from planet.spec import Spec


class PixelDecoder(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.fc1 = nn.Linear(spec.belief_size + spec.state_size, spec.embedding_size)
        self.conv1 = nn.ConvTranspose2d(spec.embedding_size, 128, 5, stride=2)
        self.conv2 = nn.ConvTranspose2d(128, 64, 5, stride=2)
        self.conv3 = nn.ConvTranspose2d(64, 32, 6, stride=2)
        self.conv4 = nn.ConvTranspose2d(32, 3, 6, stride=2)

    def forward(self, latent: Tensor) -> Tensor:
        # On a single pixel, conv1 is a matrix product, and much faster as one.
        x = (self.fc1(latent) @ self.conv1.weight.flatten(1)).unflatten(1, (128, 5, 5))
        x = x.permute(0, 2, 3, 1).contiguous().add(self.conv1.bias).permute(0, 3, 1, 2)
        return self.conv4(F.relu(self.conv3(F.relu(self.conv2(F.relu(x))))))


class StateDecoder(nn.Module):
    def __init__(self, spec: Spec, observation_size: int) -> None:
        super().__init__()
        self.fc1 = nn.Linear(spec.belief_size + spec.state_size, spec.embedding_size)
        self.fc2 = nn.Linear(spec.embedding_size, spec.embedding_size)
        self.fc3 = nn.Linear(spec.embedding_size, observation_size)

    def forward(self, latent: Tensor) -> Tensor:
        return self.fc3(F.relu(self.fc2(F.relu(self.fc1(latent)))))


def make_decoder(spec: Spec) -> nn.Module:
    """It takes belief and state, side by side."""
    size = spec.observation_size
    return PixelDecoder(spec) if size is None else StateDecoder(spec, size)


def make_optimiser(
    networks: nn.Module, decoder: nn.Module, learning_rate: float = 1e-3
) -> torch.optim.Adam:
    """Over the parameters in Kaixhin's order, which is how its state is matched to them."""
    parts = [
        networks.get_submodule(name) for name in ("transition_model", "reward_model", "encoder")
    ]
    weights = [x for part in (parts[0], decoder, *parts[1:]) for x in part.parameters()]
    return torch.optim.Adam(weights, learning_rate, eps=1e-4)

"""A seeded PlaNet of given sizes, on which a trial runs the fused rollout."""

from typing import Any

import torch

from planet.networks import Networks
from planet.spec import Spec
from planet.world import Latent, World


def make(
    sizes: dict[str, Any], precision: str, guided: bool, device: torch.device, roots: int
) -> tuple[Any, Any, Any, Latent]:
    """Return its model, its features, its policy if it is `guided`, and so many roots."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        networks = Networks(Spec(**sizes, observation_size=1, embedding_size=1))
        belief, state = (torch.randn(roots, sizes[x]) for x in ("belief_size", "state_size"))
    for weight in networks.requires_grad_(False).parameters():
        weight.mul_(2)  # so that every layer matters
    world = World(networks, device=device, precision=precision, seed=0)
    latent = Latent(belief.tanh().to(device), state.to(device))
    return world.imagine, world.features, world.policy if guided else None, latent

"""Vary the floor and the sky of frames, which each MuJoCo release draws differently.

The floor's squares and the stars differ from their surroundings by a grey. So greys are added,
to the share of each pixel that shows the blue backdrop, and not an orange body.
"""

import torch
from torch import Tensor

_SQUARES, _STARS = 25.0, 80.0  # in grey levels, of 255


def vary(frames: Tensor) -> Tensor:
    """uint8 [N, H, W, 3], with other squares and stars, and in a slightly different light."""
    count, height, width, _ = frames.shape

    def uniform(*shape: int) -> Tensor:
        return 2 * torch.rand(count, *shape) - 1

    y, x = torch.linspace(-1, 1, height)[:, None, None], torch.linspace(-1, 1, width)[:, None]
    waves = 6 * (uniform(1, 1, 2) * x + uniform(1, 1, 2) * y) + torch.pi * uniform(1, 1, 2)
    squares = (8 * waves.sin()).clamp(-1, 1).prod(dim=3, keepdim=True)
    stars = uniform(height, width, 1) * (uniform(height, width, 1) > 0.9)
    grey = _SQUARES * uniform(1, 1, 1) * squares + _STARS * uniform(1, 1, 1).relu() * stars
    pixels = frames.float()
    backdrop = ((pixels[..., 2:] - pixels[..., :1] + 60) / 100).clamp(0, 1)
    varied = (pixels + backdrop * grey) * (1 + 0.04 * uniform(1, 1, 1))
    return varied.round().clamp(0, 255).byte()

"""A planner's random numbers, white or correlated in time."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from cmcgs_jit.triton_first import load_triton
from cmcgs_torch.core.autocast import full_precision

GOLDEN = 0.618034  # its multiples spread evenly over [0, 1), however many there are


class Random:
    """Draws on a generator's device, always in float32, so a seed means the same at any dtype."""

    def __init__(self, generator: torch.Generator) -> None:
        self._options: dict[str, Any] = {"generator": generator, "device": generator.device}
        self._mixers: dict[tuple[int, float], Tensor] = {}

    @property
    def generator(self) -> torch.Generator:
        """The generator that it draws from."""
        return self._options["generator"]

    def restart(self, seed: int | None) -> None:
        """Reseed in place, because a CUDA graph goes on drawing from the generator it recorded."""
        self.generator.manual_seed(self.generator.seed() if seed is None else seed)

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal numbers."""
        return torch.randn(shape, dtype=torch.float32, **self._options)

    def paired(self, steps: int, roots: int, width: int, size: int) -> Tensor:
        """Draw normal noise in which every second row is the opposite of the one before it."""
        half = self.normal(steps, roots, (width + 1) // 2, 1, size)
        return torch.cat([half, -half], dim=3).flatten(2, 3)[:, :, :width].contiguous()

    def colour(self, exponent: float, white: Tensor) -> Tensor:
        """Correlate white noise [T, ...] in time, as the function `colour` does."""
        key = (len(white), exponent)
        if not exponent:
            return white
        if key not in self._mixers:
            self._mixers[key] = _mixer(*key, white)
        return _mixed(self._mixers[key], white)

    def uniform(self, *shape: int) -> Tensor:
        """Draw uniform numbers in [0, 1)."""
        return torch.rand(shape, dtype=torch.float32, **self._options)

    def permutation(self, size: int) -> Tensor:
        """Draw an order of `size` things."""
        return torch.randperm(size, **self._options)

    def sample(self, distribution: Any) -> Tensor:
        """Sample a `torch.distributions` object, which would draw on the global generator."""
        load_triton()  # a dispatch mode imports torch's compiler, and that imports Triton
        with _DrawingFrom(self.generator):
            # On a GPU, a normal's `sample` waits for the device, and its `rsample` does not.
            return distribution.rsample() if distribution.has_rsample else distribution.sample()

    def seeds(self, count: int) -> list[int]:
        """Draw seeds for the generators of other libraries."""
        return torch.randint(2**32, (count,), **self._options).tolist()


class _DrawingFrom(TorchDispatchMode):
    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self._generator = generator

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **(kwargs or {}))
        return func.overloadpacket(*args, **{**(kwargs or {}), "generator": self._generator})


def seed_of_the_program() -> int:
    """Derive a seed from `torch.manual_seed`, without repeating or using up its numbers."""
    return torch.initial_seed() ^ 0x5BD1E995


def colour(white: Tensor, exponent: float) -> Tensor:
    """Give standard normal noise [T, ...] a power of 1 / frequency^exponent along T, as in iCEM."""
    return _mixed(_mixer(len(white), exponent, white), white) if exponent else white


def _mixer(steps: int, exponent: float, like: Tensor) -> Tensor:
    """Make the matrix [T, T] that colours noise. Each step stays standard normal, also for T = 1.

    Cosines, unlike an FFT, do not tie the last step to the first.
    """
    index = torch.arange(steps, dtype=like.dtype, device=like.device)
    waves = torch.cos(torch.pi / steps * (index[:, None] + 0.5) * index)  # [time, half cycles]
    # Slower than one cycle in T steps is all alike.
    mix = waves / waves.norm(dim=0) * (index.clamp(min=2) / 2) ** (-exponent / 2)
    return mix / mix.norm(dim=1, keepdim=True)


def _mixed(mixer: Tensor, white: Tensor) -> Tensor:
    with full_precision(white.device):
        return (mixer @ white.flatten(1)).view_as(white)

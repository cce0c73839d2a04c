"""A planner's generators: one for each device, and another there for calls that carry nothing."""

import torch
from torch import Tensor

from cmcgs_torch.core.noise import Random

_ASIDE = 0x2545F491  # changes the seed for calls that carry nothing


class Generators:
    """Makes each generator at its first use, and from then on changes it only in place.

    Attributes:
        seed: From which all start. None takes fresh entropy.
    """

    def __init__(self) -> None:
        self.seed: int | None = None
        self._randoms: dict[str, Random] = {}
        self._loaded: dict[str, Tensor] = {}

    def on(self, device: torch.device, aside: bool) -> Random:
        """Return a device's random numbers."""
        if (name := f"{'aside ' * aside}{device}") not in self._randoms:
            self._randoms[name] = Random(torch.Generator(device))
            self._start(name)
        return self._randoms[name]

    def restart(self, seed: int | None, states: dict[str, Tensor] | None = None) -> None:
        """Start again from a seed, and those that have one of the `states` from that."""
        self.seed, self._loaded = seed, states or {}
        for name in self._randoms:
            self._start(name)

    def states(self) -> dict[str, Tensor]:
        """Return the states by name."""
        return self._loaded | {name: x.generator.get_state() for name, x in self._randoms.items()}

    def _start(self, name: str) -> None:
        random, seed = self._randoms[name], self.seed
        random.restart(seed ^ _ASIDE if seed is not None and name.startswith("aside") else seed)
        if name in self._loaded:
            random.generator.set_state(self._loaded[name])

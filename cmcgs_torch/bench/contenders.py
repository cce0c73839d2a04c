"""Ways to make one decision on a PlaNet, each as a function without arguments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import planet
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig, Plan
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Contender
from planet.files import read

_HORIZON, _ITERATIONS = 12, 10


class Arena:
    """One model at one precision, with `roots` copies of a state in mid-episode."""

    def __init__(self, setup: Setup, precision: str = "auto", roots: int = 1) -> None:
        self.setup = setup
        self.world = planet.load(setup.checkpoint, setup.device, precision, seed=0)
        self.high = torch.ones(self.world.spec.action_size, device=setup.device)
        self.generator = torch.Generator(setup.device).manual_seed(0)
        latent = self.world.initial(1)
        for _ in range(20):
            latent, _ = self.world.imagine(latent, self._normal(1, len(self.high)).clamp(-1, 1))
        self.roots = _repeated(latent, roots)

    def planner(self, **overrides: Any) -> CMCGS:
        """As the command line builds it: compiled on a GPU."""
        config = CMCGSConfig(budget=self.setup.budget, compile=self.setup.device != "cpu")
        model, high, features = self.world.imagine, self.high, self.world.features
        config = replace(config, **overrides)
        return CMCGS(model, -high, high, config=config, features=features, seed=0)

    def cmcgs(self, **overrides: Any) -> Callable[[], Plan]:
        planner = self.planner(**overrides)
        return lambda: planner.plan(self.roots)

    def cem(self) -> Contender:
        config = CEMConfig(budget=self.setup.budget, iterations=_ITERATIONS)
        planner = CEM(self.world.imagine, -self.high, self.high, config=config, seed=0)
        return lambda: planner(self.roots)

    def bare_model(self) -> Contender:
        """The model calls of a CMCGS decision, with nothing between them."""
        planner = self.planner(compile=False)
        calls: list[tuple[planet.Latent, Tensor]] = []  # the first, and then one for all others

        def recorded(latent: planet.Latent, action: Tensor) -> tuple[planet.Latent, Tensor]:
            calls.append((latent, action) if len(calls) < 2 else calls[-1])
            return self.world.imagine(latent, action)

        planner.model = recorded
        planner(self.roots)

        def run() -> None:
            for latent, action in calls:
                self.world.imagine(latent, action)

        return run

    def plain_cem(self) -> Contender:
        """PlaNet's planner as its implementations write it: eager modules in float32."""
        networks = read(self.setup.checkpoint).to(self.setup.device)
        model, width = networks.transition_model, self._population()

        @torch.no_grad()
        def run() -> Tensor:
            mean = self.high.new_zeros(_HORIZON, 1, len(self.high))
            std = mean + 1
            for _ in range(_ITERATIONS):
                actions = (mean + std * self._normal(_HORIZON, width, len(self.high))).clamp(-1, 1)
                (belief, state), returns = _repeated(self.roots, width), self.high.new_zeros(width)
                for action in actions:
                    belief = model(belief, state, action)
                    centre, spread = model.prior(belief)
                    state = centre + spread * self._normal(*centre.shape)
                    returns += networks.reward_model(belief, state)
                elites = actions[:, returns.topk(width // 10).indices]
                std, mean = torch.std_mean(elites, dim=1, correction=0, keepdim=True)
            return mean[0]

        return run

    def mppi(self) -> Contender | None:
        """pytorch_mppi on the tuned model, with CEM's iterations. None where it is missing."""
        try:
            from pytorch_mppi import MPPI
        except ImportError:
            return None
        # Its state is one vector: the belief, the stochastic state and the last reward.
        sizes = [self.world.spec.belief_size, self.world.spec.state_size, 1]
        start = torch.cat([*self.roots, self.high.new_zeros(1, 1)], dim=1)[0]

        def dynamics(x: Tensor, action: Tensor) -> Tensor:
            latent, reward = self.world.imagine(planet.Latent(*x.split(sizes, dim=1)[:2]), action)
            return torch.cat([*latent, reward[:, None]], dim=1)

        planner = MPPI(
            *(dynamics, lambda x, _: -x[:, -1], len(start), self.high.diag()),
            num_samples=self._population(),
            horizon=_HORIZON,
            device=self.setup.device,
            u_min=-self.high,
            u_max=self.high,
        )
        return lambda: [planner.command(start, not number) for number in range(_ITERATIONS)]

    def _population(self) -> int:
        return self.setup.budget // (_HORIZON * _ITERATIONS)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.high.device)


def _repeated(latent: planet.Latent, rows: int) -> planet.Latent:
    return planet.Latent(*(part.repeat(rows, 1) for part in latent))

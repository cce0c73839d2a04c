"""Ways to make one decision on a PlaNet, each as a function without arguments."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, MPPI, CEMConfig, CMCGSConfig, MPPIConfig, Plan
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Contender
from cmcgs_torch.core.runtime.accelerator import Accelerator
from cmcgs_torch.core.runtime.checker import KernelChecker
from planet.files import read


def searches(setup: Setup) -> list[tuple[str, CMCGSConfig]]:
    """By default the paper's 120,000 steps, 12,000, and the two presets at 3,000."""
    return [
        ("cmcgs", CMCGSConfig(budget=setup.budget)),
        ("cmcgs", CMCGSConfig(budget=setup.budget // 10)),
        ("cmcgs-fast", CMCGSConfig.fast(budget=setup.budget // 40)),
        ("cmcgs-auto", CMCGSConfig.auto(budget=setup.budget // 40)),
    ]


class Arena:
    """One model at one precision and one budget, with `roots` copies of a state in mid-episode.

    Planners are built as the command line builds them: compiled on a GPU.
    """

    def __init__(
        self,
        setup: Setup,
        precision: str = "auto",
        roots: int = 1,
        config: CMCGSConfig | None = None,
        compile: bool = False,
    ) -> None:
        self.setup, compile = setup, compile or setup.device != "cpu"
        self.config = replace(config or CMCGSConfig(budget=setup.budget), compile=compile)
        self.cem_config = CEMConfig(budget=self.config.budget, compile=compile)
        self.world = planet.load(setup.checkpoint, setup.device, precision, seed=0)
        self.high = torch.ones(self.world.spec.action_size, device=setup.device)
        self.generator = torch.Generator(setup.device).manual_seed(0)
        latent = self.world.initial(1)
        for _ in range(20):
            latent, _ = self.world.imagine(latent, self._normal(1, len(self.high)).clamp(-1, 1))
        self.roots = _repeated(latent, roots)

    def planner(self, **overrides: Any) -> CMCGS:
        model, high, features = self.world.imagine, self.high, self.world.features
        config = replace(self.config, **overrides)
        return CMCGS(model, -high, high, config=config, features=features, seed=0)

    def cmcgs(self, **overrides: Any) -> Callable[[], Plan]:
        planner = self.planner(**overrides)
        return lambda: planner.plan(self.roots)

    def cem(self) -> Contender:
        planner = CEM(self.world.imagine, -self.high, self.high, config=self.cem_config, seed=0)
        return lambda: planner(self.roots)

    def our_mppi(self) -> Contender:
        config = MPPIConfig.fast(budget=self.config.budget, compile=self.config.compile)
        planner = MPPI(self.world.imagine, -self.high, self.high, config=config, seed=0)
        return lambda: planner(self.roots)

    def bare_model(self) -> Contender | None:
        """The model calls of a CMCGS decision, with nothing between them. None if it is fused."""
        if gpu.serves(self.high.device):
            return None
        planner = self.planner(compile=False)
        calls: list[tuple[planet.Latent, Tensor]] = []  # only the last
        count, imagine, accelerator = 0, self.world.imagine, Accelerator(KernelChecker())

        def recorded(latent: planet.Latent, action: Tensor) -> tuple[planet.Latent, Tensor]:
            nonlocal count
            calls[:], count = [(latent, action)], count + 1
            return imagine(latent, action)

        planner.model = recorded
        planner(self.roots)
        step: Any = partial(accelerator.region, "step", imagine) if self.config.compile else imagine

        @torch.no_grad()
        def run(latent: planet.Latent, action: Tensor) -> None:
            for _ in range(count):
                step(latent, action)

        return partial(accelerator.replay, "calls", run, *calls[0])

    def plain_cem(self) -> Contender:
        """PlaNet's planner as its implementations write it: eager modules in float32."""
        networks = read(self.setup.checkpoint).to(self.setup.device)
        model, config = networks.transition_model, self.cem_config
        horizon, width = config.horizon, config.population

        @torch.no_grad()
        def run() -> Tensor:
            mean = self.high.new_zeros(horizon, 1, len(self.high))
            std = mean + 1
            for _ in range(config.num_iterations):
                actions = (mean + std * self._normal(horizon, width, len(self.high))).clamp(-1, 1)
                (belief, state), returns = _repeated(self.roots, width), self.high.new_zeros(width)
                for action in actions:
                    belief = model(belief, state, action)
                    centre, spread = model.prior(belief)
                    state = centre + spread * self._normal(*centre.shape)
                    returns += networks.reward_model(belief, state)
                elites = actions[:, returns.topk(max(1, width // 10)).indices]
                std, mean = torch.std_mean(elites, dim=1, correction=0, keepdim=True)
            return mean[0]

        return run

    def mppi(self) -> Contender | None:
        """pytorch_mppi on the same model as our planners."""
        # Its state is one vector: the belief, the stochastic state and the last reward.
        sizes = [self.world.spec.belief_size, self.world.spec.state_size, 1]
        start = torch.cat([*self.roots, self.high.new_zeros(1, 1)], dim=1)[0]

        def dynamics(x: Tensor, action: Tensor) -> Tensor:
            latent, reward = self.world.imagine(planet.Latent(*x.split(sizes, dim=1)[:2]), action)
            return torch.cat([*latent, reward[:, None]], dim=1)

        return pytorch_mppi(dynamics, lambda x, _: -x[:, -1], start, self.high, self.cem_config)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.high.device)


def pytorch_mppi(
    dynamics: Any, cost: Any, state: Tensor, high: Tensor, cem: CEMConfig
) -> Contender | None:
    """With CEM's sizes and iterations. None where the library is missing."""
    try:
        from pytorch_mppi import MPPI as Theirs
    except ImportError:
        return None
    sizes = {"num_samples": cem.population, "horizon": cem.horizon}
    bounds = {"u_min": -high, "u_max": high}
    planner = Theirs(dynamics, cost, len(state), high.diag(), device=high.device, **sizes, **bounds)
    return lambda: [planner.command(state, not number) for number in range(cem.num_iterations)]


def _repeated(latent: planet.Latent, rows: int) -> planet.Latent:
    return planet.Latent(*(part.repeat(rows, 1) for part in latent))

"""Hold every call of a GPU's kernels to torch, in whole decisions. A kernel that fails warns."""

from collections.abc import Iterator
from typing import Any

import torch

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig
from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row


def measure(setup: Setup) -> Iterator[Row]:
    """The paper's search at a tenth of the budget, and tiny ones with all options."""
    if not gpu.serves(device := torch.device(setup.device)):
        return
    arena = Arena(setup)
    world, features = arena.world, planet.World.features
    heads = {"value": world.value, "policy": world.policy} if world.has_heads else {}
    sizes: Any = {"budget": 60, "horizon": 2, "iterations": 2}
    graph: Any = {"buffer_size": 20, "expansion_threshold": 4, "max_nodes": 2, "epsilon": 0.5}
    fast = CMCGSConfig.fast(budget=90, num_trajectories=15, max_depth=2, **graph)
    auto = CMCGSConfig.auto(budget=90, max_depth=2)
    yield from _rows(
        "cmcgs", arena, CMCGS, CMCGSConfig(budget=setup.budget // 10), features=features
    )
    yield from _rows("cmcgs-fast", arena, CMCGS, fast, features=features, **heads)
    yield from _rows("cmcgs-auto", arena, CMCGS, auto, features=features)
    yield from _rows("cem", arena, CEM, CEMConfig(**sizes))
    yield from _rows("icem", arena, ICEM, ICEMConfig(**sizes), **heads)
    yield from _rows("mppi", arena, MPPI, MPPIConfig(**sizes), **heads)
    if gpu.TRITON.name in gpu.backends(device):  # which alone has float32
        yield from _rows("cmcgs-fast", Arena(setup, "fp32"), CMCGS, fast, features=features)


def _rows(name: str, arena: Arena, kind: Any, config: Any, **options: Any) -> Iterator[Row]:
    """Each call is held to torch on its own inputs.

    Two whole searches would part for good once rounding changes a rank.
    """
    planner = kind(arena.world.imagine, -arena.high, arena.high, config=config, seed=0, **options)
    checker = planner._runtime().checker
    checker.thorough = True
    planner(arena.roots)
    for phase, runs in planner.kernels.items():
        if checker.checks[phase] or phase in checker.refused:
            yield {
                "name": f"{name}, {arena.world.precision}: {phase}",
                "steps": config.budget,
                "runs": runs,
                "checks": checker.checks[phase],
                "error": checker.errors.get(phase, 0.0),
            }

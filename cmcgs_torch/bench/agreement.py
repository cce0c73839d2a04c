"""Hold Triton's kernels to their torch twins, in whole decisions. A kernel that fails warns."""

from typing import Any

import torch

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig, Plan
from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row


def measure(setup: Setup) -> list[Row]:
    """The paper's search at a tenth of the budget in float32, and tiny ones with all options."""
    if not gpu.serves(torch.device(setup.device)):
        return []
    exact, usual = Arena(setup, "fp32"), Arena(setup)
    world, features = usual.world, planet.World.features
    heads = {"value": world.value, "policy": world.policy} if world.has_heads else {}
    sizes: Any = {"budget": 60, "horizon": 2, "iterations": 2}
    graph: Any = {"buffer_size": 20, "expansion_threshold": 4, "max_nodes": 2, "epsilon": 0.5}
    fast = CMCGSConfig.fast(budget=90, num_trajectories=15, max_depth=2, **graph)
    return [
        _row("cmcgs", exact, CMCGS, CMCGSConfig(budget=setup.budget // 10), features=features),
        _row("cmcgs-fast", usual, CMCGS, fast, features=features, **heads),
        _row("cem", usual, CEM, CEMConfig(**sizes)),
        _row("icem", usual, ICEM, ICEMConfig(**sizes), **heads),
        _row("mppi", usual, MPPI, MPPIConfig(**sizes), **heads),
    ]


def _row(name: str, arena: Arena, kind: Any, config: Any, **options: Any) -> Row:
    """One decision on the kernels, and one on their twins with the same random numbers.

    The two part for good once rounding changes a rank, so a gap is no fault. The checks decide.
    """

    def decide(refused: dict[str, str]) -> tuple[Plan, Any]:
        arena.world.seed(0)
        planner = kind(
            arena.world.imagine, -arena.high, arena.high, config=config, seed=0, **options
        )
        twins = planner._accelerator().twins
        twins.refused |= refused
        return planner.plan(arena.roots), twins

    found, twins = decide({})
    expected, _ = decide(dict.fromkeys([*twins.checks, *twins.refused], "the reference"))
    return {
        "name": f"{name}, {arena.world.precision}",
        "steps": config.budget,
        "checks": dict(twins.checks),
        "refused": twins.refused,
        "gap": float((found.sequence - expected.sequence).abs().max()),
    }

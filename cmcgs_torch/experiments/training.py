"""Hand `planet.training` its simulator and its planner."""

from pathlib import Path
from typing import Any

import planet.training
from cmcgs_torch.baselines.cem import CEM
from cmcgs_torch.baselines.config import CEMConfig
from cmcgs_torch.envs.poses import PoseSimulator
from cmcgs_torch.experiments.machine import hardware
from cmcgs_torch.experiments.recipes import TASKS
from cmcgs_torch.fields import above, at_least

# Cheap on purpose: its episodes are data, and it only has to go where better planners go.
_PLANNER = CEMConfig(budget=1200, horizon=10, iterations=4, elite_ratio=0.15)


def train(
    task: str, target: Path, *, seed: int, scale: float, device: str, force: bool
) -> dict[str, Any]:
    if task not in TASKS:
        raise ValueError(f"no training recipe for {task!r}; choose from {', '.join(TASKS)}")
    if target.suffix != ".safetensors":
        raise ValueError(f"--out is {target}; expected a file name that ends in .safetensors")
    if target.exists() and not force:
        raise ValueError(f"{target} exists; choose another --out, or pass --force to replace it")
    at_least(0).check("--seed", seed)
    pose, recipe, scatter, penalty = TASKS[task]

    def make_planner(world: planet.World, seed: int) -> CEM:
        high = [1.0] * world.spec.action_size
        return CEM(world.imagine, [-x for x in high], high, config=_PLANNER, seed=seed)

    return planet.training.train(
        task,
        recipe.scaled(above(0).check("--scale", scale)),
        lambda: PoseSimulator(task, pose, scatter, penalty),
        make_planner,
        target,
        seed=seed,
        device=device,
        notes={"hardware": hardware(device)},
    )

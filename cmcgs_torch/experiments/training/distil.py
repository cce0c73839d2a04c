"""Train on the simulator's state: hand `planet.training` its simulator and its planner."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

import planet.training
from cmcgs_torch.envs.dmc import default_repeat
from cmcgs_torch.envs.poses import PoseSimulator
from cmcgs_torch.experiments.grid.tasks import find_task
from cmcgs_torch.experiments.grid.weights import check_fit, locate
from cmcgs_torch.experiments.training.recipes import TASKS, Entry
from cmcgs_torch.machine import hardware
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig
from planet import files

# Cheap on purpose: its episodes are data, and it only has to go where better planners go.
_PLANNER = CMCGSConfig(budget=4000)


def train(task: str, target: Path, *, seed: int, scale: float, device: str) -> dict[str, Any]:
    pose, recipe, scatter, penalty = _entry(task)

    def make_planner(world: planet.World, seed: int) -> CMCGS:
        high = [1.0] * world.spec.action_size
        low = [-x for x in high]
        return CMCGS(world.imagine, low, high, config=_PLANNER, features=world.features, seed=seed)

    return planet.training.train(
        task,
        recipe.scaled(scale),
        lambda: PoseSimulator(task, pose, scatter, penalty),
        make_planner,
        target,
        seed=seed,
        device=device,
        notes={"hardware": hardware(device)},
    )


def train_heads(task: str, source: str, target: Path, *, seed: int, scale: float) -> dict[str, Any]:
    """Write `source` with new value and policy heads. Returns their training record."""
    pose, recipe, scatter, penalty = _entry(task)
    networks = files.read(source := locate(task, source))
    check_fit(find_task(task), networks.spec, source)
    spec, simulator = networks.spec, partial(PoseSimulator, task, pose, scatter, penalty)
    repeat = default_repeat(task)
    if (
        spec.observation_size
        or spec.render != "320x240"
        or spec.action_repeat not in (None, repeat)
    ):
        raise ValueError(
            f"{source}: heads need a model of frames rendered at 320x240, "
            f"with an action repeat of {repeat}"
        )
    recipe, started = recipe.scaled(scale), time.monotonic()
    record = {"added_to": files.world_fingerprint(source), "seed": seed, "scale": scale}
    half = all(torch.equal(x, x.half().float()) for x in networks.state_dict().values())
    networks = planet.training.add_heads(networks, recipe, simulator, seed)
    record |= {"seconds": time.monotonic() - started, "hardware": hardware("cpu")}
    networks.spec = replace(networks.spec, training={**spec.training, "heads": record})
    files.write(networks, target, half=half)
    return record


def _entry(task: str) -> Entry:
    if task not in TASKS:
        raise ValueError(
            f"{task} has no recipe; pass --method planet, or choose from {', '.join(TASKS)}"
        )
    return TASKS[task]

"""Tasks by name: each one's environment, and the model that planners get for it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import planet
from cmcgs_torch.envs import DMCEnv, ToyEnv
from cmcgs_torch.envs.dmc import EPISODE_STEPS, default_repeat, load_task
from cmcgs_torch.envs.toy import STEPS
from cmcgs_torch.experiments.settings import Settings

Policy = Callable[[np.ndarray], np.ndarray]  # from B observations to B actions


class ToyTask:
    def __init__(self, device: str) -> None:
        self.device, self.precision = device, "fp32"
        self.model, self.features, self.decisions = ToyEnv.model, ToyEnv.features, STEPS

    def make_env(self) -> ToyEnv:
        return ToyEnv(render_mode="rgb_array")

    def start(self, planner: Callable[[Any], torch.Tensor], seed: int) -> Policy:
        return lambda states: planner(torch.from_numpy(states).to(self.device)).cpu().numpy()


class PlanetTask:
    def __init__(self, name: str, checkpoint: str, device: str, precision: str) -> None:
        self.name, self.world = name, planet.load(checkpoint, device, precision)
        self.model, self.features = self.world.imagine, self.world.features
        self.precision = self.world.precision
        self.repeat = self.world.spec.action_repeat or default_repeat(name)
        self.decisions = -(-EPISODE_STEPS // self.repeat)

    def make_env(self) -> DMCEnv:
        spec = self.world.spec
        return DMCEnv(
            self.name,
            action_repeat=self.repeat,
            render_size=spec.render_size,
            pixels=spec.observation_size is None,
            render_mode="rgb_array",
        )

    def start(self, planner: Callable[[Any], torch.Tensor], seed: int) -> Policy:
        self.world.seed(seed)
        return planet.Agent(self.world, planner).act


Task = ToyTask | PlanetTask


def open_task(name: str, checkpoint: str | None, settings: Settings) -> Task:
    if checkpoint is None:
        return ToyTask(settings.device)
    return PlanetTask(name, checkpoint, settings.device, settings.precision)


def find_checkpoint(task: str, settings: Settings) -> str | None:
    """The weights for a task, checked against its environment. None where it needs none."""
    if task == "toy":
        if settings.model == "planet" or (settings.checkpoint and len(settings.tasks) == 1):
            raise ValueError("toy is planned on its own dynamics; drop --checkpoint and --model")
        return None
    env = load_task(task)
    if settings.model == "simulator":
        raise ValueError(f"{task} has no simulator model; use --model planet")
    source = _source(task, settings.checkpoint)
    spec = planet.load(source, precision="fp32").spec
    observations = sum(int(np.prod(part.shape)) for part in env.observation_spec().values())
    for what, theirs, ours in (
        ("actions", spec.action_size, env.action_spec().shape[0]),
        ("observations", spec.observation_size or observations, observations),
    ):
        if theirs != ours:
            raise planet.CheckpointError(
                f"{source}: these weights are for {theirs} {what}, and {task} has {ours}; "
                "pass the checkpoint of this task"
            )
    if spec.task not in (None, task):
        warnings.warn(f"{source} was trained on {spec.task}, not on {task}", stacklevel=1)
    return source


def _source(task: str, checkpoint: str | None) -> str:
    if checkpoint is None:
        if task not in planet.shipped_tasks():
            raise ValueError(
                f"no weights are shipped for {task}; pass --checkpoint PATH, or choose from "
                f"{', '.join(['toy', *planet.shipped_tasks()])}"
            )
        return task
    # A folder may hold a checkpoint for each task, named after it.
    stems = (task, task.replace("-", "_"))
    names = (stem + suffix for stem in stems for suffix in (".safetensors", ".pth", ""))
    inside = (Path(checkpoint).expanduser() / name for name in names)
    return str(next((path for path in inside if path.exists()), checkpoint))

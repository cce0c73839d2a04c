"""Tasks by name: each one's environment, and the model that planners get for it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch

import planet
from cmcgs_torch.core.states import map_state
from cmcgs_torch.envs import DMCEnv, DMCSimulator
from cmcgs_torch.envs.dmc import EPISODE_STEPS, default_repeat, load_task
from cmcgs_torch.envs.gl import choose_backend
from cmcgs_torch.experiments.settings import FLAT_TASKS, Settings
from planet.files import read

Policy = Callable[[np.ndarray], np.ndarray]  # from B observations to B actions
Decide = Callable[[Any], torch.Tensor]

_EXACT = ("toy", *FLAT_TASKS)


class ExactTask:
    """The toy and the 2D tasks, whose observation is the model's state."""

    def __init__(self, name: str, device: str) -> None:
        self.name, self.device, self.precision = name, device, "fp32"
        env = self.make_env()
        self.model, self.decisions = env.model, env.max_steps
        self.extras = {"features": env.features}

    def make_env(self) -> Any:
        return gymnasium.make(f"cmcgs/{self.name}-v0", render_mode="rgb_array").unwrapped

    def start(self, planner: Decide, seed: int, envs: list[Any]) -> Policy:
        return lambda states: planner(torch.from_numpy(states).to(self.device)).cpu().numpy()


class SimulatorTask:
    def __init__(self, name: str, device: str, threads: int) -> None:
        self.name, self.device, self.precision = name, device, "fp64 physics"
        self.model = DMCSimulator(name, threads=threads)
        self.decisions = -(-EPISODE_STEPS // self.model.action_repeat)
        self.extras = {"features": self.model.features}

    def make_env(self) -> DMCEnv:
        return DMCEnv(self.name, pixels=False, render_mode="rgb_array")

    def start(self, planner: Decide, seed: int, envs: list[Any]) -> Policy:
        def act(observations: np.ndarray) -> np.ndarray:
            state = map_state(lambda leaf: leaf.to(self.device), self.model.capture(envs))
            return planner(state).cpu().numpy()

        return act


class PlanetTask:
    def __init__(self, name: str, checkpoint: str, device: str, precision: str) -> None:
        self.name, self.world = name, planet.load(checkpoint, device, precision)
        self.model, self.extras = self.world.imagine, {"features": self.world.features}
        if self.world.has_heads:
            self.extras |= {"value": self.world.value, "policy": self.world.policy}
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

    def start(self, planner: Decide, seed: int, envs: list[Any]) -> Policy:
        self.world.seed(seed)
        return planet.Agent(self.world, planner).act


Task = ExactTask | SimulatorTask | PlanetTask


def open_task(name: str, checkpoint: str | None, settings: Settings) -> Task:
    if checkpoint is not None:
        return PlanetTask(name, checkpoint, settings.device, settings.precision)
    if name in _EXACT:
        return ExactTask(name, settings.device)
    return SimulatorTask(name, settings.device, settings.threads)


def find_checkpoint(task: str, settings: Settings) -> str | None:
    """The weights for a task, checked against its environment. None where it needs none."""
    env = None if task in _EXACT else load_task(task, others=_EXACT)
    if env is None or settings.model == "simulator":
        alone = all(settings.preset(other) != "planet" for other in settings.tasks)
        if settings.model == "planet" or (settings.checkpoint and alone):
            flags = "--checkpoint" if env else "--checkpoint and --model"
            raise ValueError(f"{task} is planned on its own dynamics; drop {flags}")
        return None
    source = _source(task, settings.checkpoint)
    spec = read(source).spec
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
    if spec.observation_size is None:
        choose_backend()
    if spec.task not in (None, task):
        warnings.warn(f"{source} was trained on {spec.task}, not on {task}", stacklevel=1)
    return source


def _source(task: str, checkpoint: str | None) -> str:
    if checkpoint is None:
        if task not in planet.shipped_tasks():
            raise ValueError(
                f"no weights are shipped for {task}; pass --checkpoint PATH or --model simulator, "
                f"or choose from {', '.join([*_EXACT, *planet.shipped_tasks()])}"
            )
        return task
    # A folder may hold a checkpoint for each task, named after it.
    stems = (task, task.replace("-", "_"))
    names = (stem + suffix for stem in stems for suffix in (".safetensors", ".pth", ""))
    inside = (Path(checkpoint).expanduser() / name for name in names)
    return str(next((path for path in inside if path.exists()), checkpoint))

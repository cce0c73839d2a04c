"""A task with a PlaNet as its model."""

from dataclasses import replace
from functools import partial
from typing import Any

import planet
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.source import Identity, Machine, Source
from cmcgs_torch.experiments.grid.task import Task
from planet import files
from planet.spec import Spec

_SUSPECTS = (
    "Likely causes: the action repeat (--action-repeat), the preprocessing, the activation, the "
    "rendering, or too little training. To find out: cmcgs convert SOURCE TARGET --detect --task {}"
)


def on_planet(source: Source, checkpoint: str | None, repeat: int | None) -> Source:
    """The weights are read only when they are needed."""
    path = locate(source.name, checkpoint)

    def open(machine: Machine) -> Task:
        world = planet.load(path, machine.device, machine.precision)
        task = planet_task(source, world, repeat)
        if world.spec.blends_value:
            return task  # its reward is known not to be the task's
        return replace(task, suspects=_SUSPECTS.format(source.name))

    def identify() -> Identity:
        check_fit(source, spec := files.read(path).spec, path)
        if not (repeat or spec.action_repeat):
            raise planet.CheckpointError(
                f"{path} does not say at which action repeat it was trained; pass --action-repeat "
                "(Kaixhin/PlaNet's default is 2), or find it with cmcgs convert --detect"
            )
        return Identity(files.fingerprint(path), files.world_fingerprint(path))

    return replace(
        source,
        open=open,
        identify=identify,
        preset="planet",
        episodes=5,
        movable=True,
        heads=(),
        is_learned=True,
        is_users=False,
        code="",
    )


def planet_task(source: Source, world: planet.World, repeat: int | None = None) -> Task:
    heads: Any = {"value": world.value, "policy": world.policy} if world.has_heads else {}
    return Task(
        seen_by(source, world.spec, repeat),
        world.imagine,
        observe=world.observe,
        features=world.features,
        seed=world.seed,
        precision=world.precision,
        **heads,
    )


def seen_by(source: Source, spec: Spec, repeat: int | None = None) -> Any:
    """Makes the environment that these weights expect."""
    return partial(
        source.view,
        action_repeat=repeat or spec.action_repeat or source.repeat,
        render_size=spec.render_size,
        pixels=spec.observation_size is None,
    )


def locate(task: str, checkpoint: str | None) -> str:
    if checkpoint is None:
        if task not in planet.shipped_tasks():
            raise ValueError(
                f"no weights are shipped for {task}; pass --checkpoint PATH or --model simulator, "
                f"or make some: cmcgs train {task} --method planet"
            )
        return task
    folder = spelling.path(checkpoint)
    # A folder may hold a checkpoint for each task, named after it.
    stem = spelling.file_name(task)
    for suffix in (".safetensors", ".pth", "") if folder.is_dir() else ():
        if name := spelling.find(stem + suffix, sorted(path.name for path in folder.iterdir())):
            return str(folder / name)
    return find_weights(checkpoint)


def find_weights(given: str) -> str:
    """A shipped task's name, or a path."""
    path, shipped = spelling.path(given), planet.shipped_tasks()
    named = given in shipped or not path.exists()
    return (named and spelling.find(given, shipped)) or str(path)


def check_fit(source: Source, spec: Spec, path: str) -> None:
    with seen_by(source, spec)() as env:
        sizes = {"actions": (spec.action_size, env.action_space.shape[0])}
        if spec.observation_size:
            sizes["observations"] = (spec.observation_size, env.observation_space.shape[0])
    for what, (theirs, ours) in sizes.items():
        if theirs != ours:
            raise planet.CheckpointError(
                f"{path}: these weights are for {theirs} {what}, and {source.name} has {ours}; "
                "pass the checkpoint of this task"
            )
    if spec.task and not spelling.find(spec.task, [source.name]):
        raise planet.CheckpointError(
            f"{path} was trained on {spec.task}, not on {source.name}. Pass the checkpoint of this "
            f"task, or rename these: cmcgs convert SOURCE TARGET --task {source.name}"
        )

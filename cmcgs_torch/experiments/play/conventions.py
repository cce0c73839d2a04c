"""Hold the conventions that a checkpoint does not store to one short episode, before any other."""

import itertools
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor

import planet
from cmcgs_torch.baselines.config import MPPIConfig
from cmcgs_torch.core.states import State
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.source import Source
from cmcgs_torch.experiments.grid.task import Task
from cmcgs_torch.experiments.play.audit import TOLERANCE, misprediction
from cmcgs_torch.experiments.play.episodes import Player, steps
from planet.networks import Networks
from planet.spec import CONVENTIONS

# A planner seeks out where a model is wrong in its favour, which random actions do not.
PROBING = MPPIConfig.fast(
    budget=400, horizon=12, noise_scale=0.7, temperature=0.4, value_weight=0, policy_share=0
)
_DECISIONS = 30
_NOTICEABLE, _CLEAR = 0.05, 2  # an error, and by how many times another convention must lessen it


def require_right_conventions(source: Source, task: Task, device: str) -> None:
    """Refuse weights that predict the rewards clearly better under another convention."""
    world = getattr(task.model, "__self__", None)
    guessed = world.spec.training.get("guessed", ()) if isinstance(world, planet.World) else ()
    if not (names := [name for name in guessed if name != "render"]):  # which needs other frames
        return
    assert world
    episode = _play(source, task, device)
    if (own := _error(world.networks, task, episode, device)) < _NOTICEABLE:
        return
    others = {
        f"{name}={value}": _error(_with(world.networks, name, value), task, episode, device)
        for name in names
        for value in CONVENTIONS[name]
        if value != (getattr(world.spec, name) or world.spec.activation)
    }
    best = min(others, key=others.__getitem__)
    if others[best] < min(TOLERANCE, own / _CLEAR):
        raise planet.CheckpointError(
            f"these weights miss the rewards of {source.name} by {own:.0%}, and with {best} by "
            f"{others[best]:.0%}. Their file stores no conventions; to find and store them: cmcgs "
            f"convert SOURCE TARGET.safetensors --detect --task {source.name}"
        )


def _play(source: Source, task: Task, device: str) -> list[tuple[Tensor, Tensor, Tensor]]:
    """List each decision's observation, action and reward."""
    frames: list[Tensor] = []

    def observe(state: State, action: Tensor | None, frame: Tensor) -> State:
        assert task.observe
        frames.append(frame)
        return task.observe(state, action, frame)

    watched = replace(task, observe=observe)
    player = Player(Arm(source, "mppi", PROBING), watched, device)
    with ExitStack() as stack:
        played = steps(watched, *player.begin(stack, [0], warm=False), player.planner, device)
        visits = [step.visit(0) for step in itertools.islice(played, _DECISIONS)]
    return [(frame, *visit[1:]) for frame, visit in zip(frames, visits, strict=True)]


def _with(networks: Networks, name: str, value: str) -> Networks:
    return Networks.holding(replace(networks.spec, **{name: value}), networks.state_dict())  # type: ignore[arg-type]


@torch.no_grad()
def _error(
    networks: Networks, task: Task, episode: list[tuple[Tensor, Tensor, Tensor]], device: str
) -> float:
    world, visits = planet.World(networks, device=device, precision="fp32", seed=0), []
    state, last = None, None
    for frame, action, reward in episode:
        state, last = world.observe(state, last, frame), action
        visits.append((state, action, reward))
    return misprediction(replace(task, model=world.imagine), visits)

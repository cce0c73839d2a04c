"""PlaNet's own training: fit the model, collect an episode by planning on it, and repeat."""

import shutil
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import planet
from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.planners import Entry
from cmcgs_torch.experiments.grid.source import Source
from cmcgs_torch.experiments.grid.users import seeded
from cmcgs_torch.experiments.grid.weights import planet_task
from cmcgs_torch.experiments.play.episodes import Player, steps
from cmcgs_torch.experiments.training import curves
from cmcgs_torch.experiments.training.settings import Schedule
from cmcgs_torch.machine import hardware
from cmcgs_torch.outputs import require_free
from planet import files, layouts, pixels
from planet.atomic import make_folder, replacing
from planet.training import resume
from planet.training.episodes import FIRST_SEED
from planet.training.learner import Learner
from planet.training.replay import Replay, Rows

STATE_VERSION = 1
_FREE = ("episodes",)  # may change when a run is resumed


def train(
    source: Source,
    schedule: Schedule,
    planner: tuple[str, Config],
    target: Path,
    *,
    seed: int,
    device: str,
    own: Entry | None = None,
) -> list[dict[str, Any]]:
    """Train, or resume from the folder beside `target`. Returns the learning curve.

    Each episode and its updates have their own seed, so a resumed run ends as an unbroken one.
    """
    require_free(curves.beside(target))
    arm = Arm(source, *planner, max_decisions=schedule.max_decisions, own=own)
    run = _Run(arm, schedule, seed, device)
    saved = target.with_name(f"{target.name}.resume")
    make_folder(saved)
    run.resume(saved)
    done, total = len(run.curve), schedule.episodes
    for number in (
        bar := tqdm(range(done, total), source.name, total, initial=done, unit="episode")
    ):
        episode = run.advance(number)
        _save(episode, saved / f"{number}.pt")
        _save(run.state(), saved / "state.pt")
        shown = {
            key: x for row in run.curve for key, x in row.items() if key in ("return", "test", "kl")
        }
        bar.set_postfix(shown, refresh=False)
        if "test" in run.curve[-1] and number + 1 < total:
            run.export(target, episode)
    run.export(target, torch.load(saved / f"{len(run.curve) - 1}.pt", weights_only=True))
    shutil.rmtree(saved)
    return run.curve


class _Run:
    def __init__(self, arm: Arm, schedule: Schedule, seed: int, device: str) -> None:
        self.arm, self.schedule, self.seed, self.device = arm, schedule, seed, device
        self.settings = {"task": arm.task, "seed": seed, "planner": arm.planner, "device": device}
        self.settings |= asdict(schedule) | asdict(arm.config)
        with seeded(seed):
            self.learner = Learner(
                _spec(arm.source, schedule),
                torch.device(device),
                learning_rate=schedule.learning_rate,
                free_nats=schedule.free_nats,
                kl_weight=schedule.kl_weight,
            )
        self._player()  # refuses a planner that cannot work, before anything is written
        self.replay = Replay(schedule.experience_size)
        self.curve: list[dict[str, Any]] = []  # a row for each episode

    def advance(self, number: int) -> Rows:
        schedule, started = self.schedule, time.monotonic()
        entropy = np.random.SeedSequence([self.seed, number]).generate_state(1)[0]
        seed = FIRST_SEED + int(entropy)
        row: dict[str, Any] = {"episode": number + 1}
        at_random = number < schedule.seed_episodes
        if not at_random:
            with seeded(seed):
                sizes = schedule.batch_size, schedule.chunk_size
                updates = range(schedule.collect_interval)
                losses = torch.stack(
                    [self.learner.update(self.replay.sample(*sizes)) for _ in updates]
                )
            if not losses.isfinite().all():
                raise ValueError(
                    "the loss is no longer finite; start again at a lower --learning-rate"
                )
            names = ("observation_loss", "reward_loss", "kl")
            row |= dict(zip(names, losses.mean(0).tolist(), strict=True))
        player = self._player()
        self.replay.add(episode := self._collect(player, seed, at_random))
        row["return"] = float(episode["reward"].sum())
        if (number + 1) % schedule.test_interval == 0 or number + 1 == schedule.episodes:
            records = player.play([seed + 1 + k for k in range(schedule.test_episodes)])
            row["test"] = float(np.mean([record["return"] for record in records]))
        before = self.curve[-1]["seconds"] if self.curve else 0.0
        self.curve.append(row | {"seconds": before + time.monotonic() - started})
        return episode

    def _player(self) -> Player:
        world = planet.World(self.learner.frozen(), device=self.device)
        return Player(self.arm, planet_task(self.arm.source, world), self.device)

    def _collect(self, player: Player, seed: int, at_random: bool) -> Rows:
        space: Any = player.action_space
        low, high = (torch.from_numpy(x).float() for x in (space.low, space.high))
        space.seed(seed)

        def decide(latent: planet.Latent) -> Tensor:
            if at_random:
                return torch.from_numpy(space.sample()).float()[None]
            action = player.planner(latent).cpu()
            return (action + self.schedule.action_noise * torch.randn_like(action)).clamp(low, high)

        def row(observation: np.ndarray, action: Tensor, reward: float) -> tuple[Tensor, ...]:
            seen = torch.from_numpy(observation)
            small = pixels.shrink(seen[None])[0] if seen.ndim == 3 else seen
            return small, action, torch.tensor(reward, dtype=torch.float32)

        with ExitStack() as stack:
            envs, observations = player.begin(stack, [seed], warm=False)
            rows = [row(observations[0], torch.zeros_like(low), 0.0)]
            for step in steps(player.task, envs, observations, decide, self.device):
                rows.append(row(step.observations[0], step.action[0], step.rewards[0]))
                if len(rows) - 1 == self.arm.max_decisions:
                    break
        columns = map(torch.stack, zip(*rows, strict=True))
        episode = dict(zip(("observation", "action", "reward"), columns, strict=True))
        return episode | {"first": torch.arange(len(rows)) == 0}

    def state(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self.learner.parts().items()}
        return {
            "settings": {"version": STATE_VERSION, **self.settings},
            "curve": self.curve,
            **parts,
        }

    def resume(self, folder: Path) -> None:
        if not (folder / "state.pt").exists():
            return
        saved = resume.read(folder, "state.pt", "cpu")
        fixed = {name: value for name, value in self.settings.items() if name not in _FREE}
        resume.check(folder, saved["settings"], {"version": STATE_VERSION, **fixed})
        for number in range(len(saved["curve"])):
            self.replay.add(resume.read(folder, f"{number}.pt"))
        for name, part in self.learner.parts().items():
            part.load_state_dict(saved[name])
        self.curve = saved["curve"]

    def export(self, target: Path, episode: Rows) -> None:
        """The weights in both layouts, and the pictures."""
        learner, networks = self.learner, self.learner.frozen()
        record = {
            "method": "planet",
            **self.settings,
            **self.curve[-1],
            "hardware": hardware(self.device),
        }
        networks.spec = replace(networks.spec, training=record)
        files.write(networks, target.with_suffix(".safetensors"))
        theirs = {"observation_model": learner.decoder.state_dict()}
        theirs["optimiser"] = learner.optimiser.state_dict()
        _save(layouts.to_kaixhin(networks) | theirs, target.with_suffix(".pth"))
        curves.write_curve(self.curve, self.arm.task, target)
        if not networks.spec.observation_size:
            with seeded(0):
                curves.write_frames(episode["observation"], learner.reconstruct(episode), target)


def _spec(source: Source, schedule: Schedule) -> planet.Spec:
    frames = schedule.observations == "pixels" if schedule.observations else source.pixels
    repeat = schedule.action_repeat or source.repeat
    with source.view(action_repeat=repeat, pixels=frames) as env:
        actions, seen = env.action_space.shape[0], env.reset(seed=0)[0]
    names = ("embedding_size", "belief_size", "state_size", "hidden_size")
    return planet.Spec(
        action_size=actions,
        observation_size=None if frames else len(seen),
        reward_size=schedule.hidden_size,
        task=source.name,
        action_repeat=repeat,
        **{name: getattr(schedule, name) for name in names},
    )


def _save(content: Any, path: Path) -> None:
    with replacing(path) as file:
        torch.save(content, file)

"""Run a recipe from the first episode to the checkpoint, saving on the way."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from planet import files
from planet.atomic import replacing
from planet.training import resume
from planet.training.recipe import Recipe, Simulator
from planet.training.trainer import SIMULATORS, MakePlanner, Trainer
from planet.world import check_device

STATE_VERSION = 2
_SAVE_SECONDS = 180
_UPDATES = 200  # in one step

Step = tuple[str, int]  # a method of Trainer, and how much it is to do


def schedule(recipe: Recipe) -> list[Step]:
    """The run as steps of a minute or less. Progress can be saved after any of them."""

    def split(name: str, total: int, size: int = _UPDATES) -> list[Step]:
        return [(name, min(size, total - done)) for done in range(0, total, size)]

    batches = max(2, math.ceil(recipe.transitions / (SIMULATORS * recipe.episode_length)))
    steps = [("collect", math.ceil(recipe.teacher_updates / batches))] * batches
    steps += [("blend_rewards", 0)] * recipe.value_first
    steps += [("render", max(2, count)) for _, count in split("render", recipe.frames, 500)]
    # The rounds share half of the encoder's updates, and most of the dynamics' and the branches.
    rounds = max(recipe.rounds, 1)
    encoder = recipe.encoder_updates // 2 // rounds
    dynamics, branches = (3 * n // 4 // rounds for n in (recipe.dynamics_updates, recipe.branches))
    steps += split("add_branches", recipe.branches - recipe.rounds * branches, 2000)
    steps += split("fit_encoder", recipe.encoder_updates - recipe.rounds * encoder)
    steps += split("fit_dynamics", recipe.dynamics_updates - recipe.rounds * dynamics)
    play = [("play_planner", recipe.round_episodes), *split("add_branches", branches, 2000)]
    steps += recipe.rounds * (
        play + split("fit_encoder", encoder) + split("fit_dynamics", dynamics)
    )
    if recipe.value_updates and not recipe.value_first:
        each = recipe.value_updates // (recipe.value_rounds + 1)
        first = recipe.value_updates - recipe.value_rounds * each
        steps += [("blend_rewards", 0), *split("fit_dynamics", first)]
        steps += recipe.value_rounds * (play + split("fit_dynamics", each))
    return steps


def train(
    task: str,
    recipe: Recipe,
    make_simulator: Callable[[], Simulator],
    make_planner: MakePlanner,
    target: Path,
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    notes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Train, or resume from the state beside `target`. Returns the checkpoint's training record.

    Each step has its own seed, so a resumed run ends with the weights of an unbroken one.
    """
    place = check_device(device)
    settings = {"task": task, "seed": seed, "recipe": asdict(recipe)}
    state_path = target.with_name(f"{target.name}.resume")
    saved = _read_state(state_path, settings, place) if state_path.exists() else None
    steps = schedule(recipe)
    with torch.random.fork_rng(devices=[place] if place.type == "cuda" else []):
        torch.manual_seed(seed)
        seeds = torch.randint(1 << 31, (len(steps),)).tolist()
        trainer = Trainer(task, recipe, make_simulator, make_planner, place)
        done, record = (saved["done"], saved["record"]) if saved else (0, {"seconds": 0.0})
        if saved:
            trainer.load_state_dict(saved["trainer"])
        last_save = -math.inf
        with tqdm(desc=task, total=len(steps), initial=done, unit="step") as bar:
            for index in range(done, len(steps)):
                (name, amount), started = steps[index], time.monotonic()
                torch.manual_seed(seeds[index])
                measured = getattr(trainer, name)(amount)
                record |= measured | {"seconds": record["seconds"] + time.monotonic() - started}
                if time.monotonic() - last_save >= _SAVE_SECONDS:
                    state = {"version": STATE_VERSION, "settings": settings, "device": place.type}
                    state |= {"done": index + 1, "record": record, "trainer": trainer.state_dict()}
                    with replacing(state_path) as file:
                        torch.save(state, file)
                    last_save = time.monotonic()
                bar.set_postfix(measured, refresh=False)
                bar.update()
        networks = trainer.networks()
    record = {
        "method": "distilled from the simulator's state",
        **settings,
        **record,
        **(notes or {}),
    }
    networks.spec = replace(networks.spec, training=record)
    files.write(networks, target, half=True)
    state_path.unlink(missing_ok=True)
    return record


def _read_state(path: Path, settings: dict[str, Any], device: torch.device) -> dict[str, Any]:
    saved = resume.read(path)
    wanted = {"version": STATE_VERSION, "device": device.type, **settings}
    resume.check(path, saved | saved["settings"], wanted)
    return saved

"""Add value and policy heads to a finished PlaNet, by imitating an actor-critic on the true state.

The heads soon play themselves, from pixels, and the teacher labels where they get to (DAgger).
Learning in the model's imagination does not work here: it finds poses whose value is overrated.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from planet.agent import Agent
from planet.networks import Networks, head
from planet.training.episodes import Episodes, explore, join, mean_return, play, random_policy
from planet.training.recipe import Recipe, Simulator
from planet.training.soap import Soap, learning_rate
from planet.training.teacher import Teacher
from planet.training.trainer import SIMULATORS
from planet.world import Latent, World

_SIZE, _ROUNDS, _BATCH, _UPDATES = 96, 6, 256, 400


def add_heads(
    networks: Networks, recipe: Recipe, make_simulator: Callable[[], Simulator], seed: int = 0
) -> Networks:
    """Runs on the CPU."""
    simulators, camera = [make_simulator() for _ in range(SIMULATORS)], make_simulator()
    camera.reset(0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return _imitate(networks, _train_teacher(recipe, simulators), recipe, simulators, camera)


def _train_teacher(recipe: Recipe, simulators: list[Simulator]) -> Teacher:
    first, length = simulators[0], recipe.episode_length
    episodes = play(simulators, random_policy(SIMULATORS, first.action_size), length)
    teacher = Teacher(len(first.pose()) + len(first.velocity()), first.action_size, recipe)
    teacher.calibrate(episodes)
    batches = math.ceil(recipe.head_transitions / (SIMULATORS * length))
    for _ in (bar := tqdm(range(batches), "teacher", unit="batch")):
        teacher.learn(episodes, math.ceil(recipe.head_updates / batches), first.action_repeat)
        new = play(simulators, explore(teacher, SIMULATORS, first.action_size), length)
        episodes = join(episodes, new)
        bar.set_postfix(noisy_return=mean_return(new, first.action_repeat), refresh=False)
    return teacher


def _imitate(
    networks: Networks,
    teacher: Teacher,
    recipe: Recipe,
    simulators: list[Simulator],
    camera: Simulator,
) -> Networks:
    spec = replace(networks.spec, head_size=_SIZE)
    heads = nn.ModuleDict(
        {"value_head": head(spec, 1), "policy_head": head(spec, spec.action_size)}
    )
    optimiser, world = Soap(heads.parameters()), World(networks, seed=int(torch.randint(9**9, ())))
    length = min(recipe.episode_length, math.ceil(recipe.head_frames / _ROUNDS))
    batches = math.ceil(recipe.head_frames / (_ROUNDS * SIMULATORS * length))
    updates = min(_UPDATES, recipe.head_frames)
    data: Episodes = {}

    def student(row: Episodes) -> Tensor:
        return heads["policy_head"](row["latent"]).tanh().detach()

    for number in (bar := tqdm(range(_ROUNDS), "heads", unit="round")):
        for _ in range(batches):
            new = _watch(world, simulators, camera, student if number else teacher, length)
            labels = {"action": teacher(new), "outlook": teacher.outlook(new)}
            data = join(
                data, {k: x.flatten(0, 1) for k, x in (labels | {"latent": new["latent"]}).items()}
            )
        bar.set_postfix(noisy_return=mean_return(new, camera.action_repeat), refresh=False)
        for _ in range(updates):
            rows = torch.randint(len(data["latent"]), (_BATCH,))
            value, action = (part(data["latent"][rows]) for part in heads.values())
            loss = F.smooth_l1_loss(action.tanh(), data["action"][rows], beta=0.3)
            loss = loss + F.smooth_l1_loss(value[:, 0], data["outlook"][rows], beta=0.1)
            optimiser.step(loss, learning_rate(2e-3, optimiser.steps, _ROUNDS * updates))

    weights = {**networks.state_dict(), **heads.state_dict()}
    for key in ("value_head.4.weight", "value_head.4.bias"):  # from a mean reward to a return
        weights[key] = weights[key] * camera.action_repeat / (1 - teacher.discount)
    return Networks.holding(spec, weights)


def _watch(
    world: World,
    simulators: list[Simulator],
    camera: Simulator,
    actor: Callable[[Episodes], Tensor],
    length: int,
) -> Episodes:
    """Noisy episodes, with the "latent" that each row's frame led to."""
    noisy, latents = explore(actor, len(simulators), camera.action_size), []
    now: Episodes = {}

    def choose(latent: Latent) -> Tensor:
        latents.append(torch.cat(latent, dim=1))
        return noisy(now | {"latent": latents[-1]}).clamp(-1, 1)

    def policy(row: Episodes) -> Tensor:
        now.update(row)
        frames = [torch.from_numpy(camera.render(scene)) for scene in row["scene"].numpy()]
        return agent.act(torch.stack(frames))

    agent = Agent(world, choose)
    episodes = {name: x[:, :-1] for name, x in play(simulators, policy, length).items()}
    return episodes | {"latent": torch.stack(latents, dim=1)}

"""The weights in `checkpoints/`."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import planet
from cmcgs_torch import CEM, CEMConfig
from cmcgs_torch.envs import DMCEnv
from cmcgs_torch.envs.poses import PoseSimulator
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.grid.tasks import find_task
from cmcgs_torch.experiments.grid.weights import on_planet
from cmcgs_torch.experiments.play.episodes import Player
from cmcgs_torch.experiments.training.recipes import TASKS
from planet.files import locate, read


@pytest.mark.parametrize("task", TASKS)
def test_each_is_a_small_kaixhin_model_that_converts_to_his_layout(task, tmp_path):
    networks = read(task)
    assert locate(task).stat().st_size < 3e6
    assert networks.spec.task == task
    planet.convert(task, tmp_path / "model.pth")
    content = torch.load(tmp_path / "model.pth", weights_only=True)
    assert content["transition_model"]["fc_embed_belief_posterior.weight"].shape == (200, 1224)
    assert content["reward_model"]["fc3.weight"].shape == (1, 200)
    world = {key: value for key, value in networks.state_dict().items() if "_head." not in key}
    torch.testing.assert_close(read(tmp_path / "model.pth").state_dict(), world)


@pytest.mark.parametrize("task", TASKS)
def test_auto_stays_within_five_percent_of_float32_in_a_real_episode(task):
    auto, exact = planet.load(task, seed=0), planet.load(task, precision="fp32", seed=0)
    torch.manual_seed(0)
    latents = []

    def at_random(latent):
        latents.append(latent)
        return torch.rand(1, exact.spec.action_size) * 2 - 1

    agent = planet.Agent(exact, at_random)
    with DMCEnv(task) as env:
        for seed in range(3):
            frame, _ = env.reset(seed=seed)
            agent.reset()
            for _ in range(4):
                frame, *_ = env.step(agent.act(frame))
    latent = planet.Latent(*(torch.cat(part).repeat(16, 1) for part in zip(*latents, strict=True)))
    steps = []
    for _ in range(10):
        action = torch.rand(len(latent.state), exact.spec.action_size) * 2 - 1
        auto.seed(len(steps))
        exact.seed(len(steps))
        (rough, guess), (latent, reward) = (w.imagine(latent, action) for w in (auto, exact))
        steps.append((latent.belief, rough.belief, reward, guess))
    belief, rough, reward, guess = map(torch.cat, zip(*steps, strict=True))
    assert (rough - belief).square().mean().sqrt() < 0.05 * belief.std()
    assert (guess - reward).square().mean().sqrt() < 0.05 * reward.std()


def test_the_filter_does_not_drift_while_the_pole_stays_up():
    task = "cartpole-balance"
    world, simulator = planet.load(task, seed=0), PoseSimulator(task, TASKS[task].pose)
    simulator.reset(0)
    latent, action, errors = world.initial(), np.zeros((1, 1)), []
    for _ in range(60):
        latent = world.observe(latent, action, simulator.render(simulator.scene())[None])
        (x, sine, _), (speed, spin) = simulator.pose(), simulator.velocity()
        action = np.array([[3 * sine + 0.75 * spin + 0.1 * x + 0.2 * speed]])
        reward = simulator.step(action[0])
        errors.append(reward - world.imagine(latent, action)[1].item())
    assert reward > 7.5  # of 8
    assert np.abs(errors[-20:]).mean() < 0.2


@pytest.mark.slow
def test_it_plays_well_from_frames_and_its_own_actions_alone():
    """The command's own episode, replayed to an agent that has no environment at all."""
    name, config, seen, seeds = "cartpole-swingup", CEMConfig(budget=2400), [], []
    source = on_planet(find_task(name), None, None)
    task = source.open(Machine())
    watched = replace(
        task,
        observe=lambda *given: seen.append(given[1:]) or task.observe(*given),
        seed=lambda seed: seeds.append(seed) or task.seed(seed),
    )
    player = Player(Arm(source, "cem", config, max_decisions=40), watched, "cpu")
    records = [player.play([seed])[0] for seed in (1, 2, 3, 0)]
    actions, frames = zip(*seen[-40:], strict=True)
    # Of 320; a pole that is not swung up earns about 40. One episode varies by 20 with rounding.
    assert np.mean([record["return"] for record in records]) > 110

    world = planet.load(name, seed=seeds[-1])
    planner = CEM(world.imagine, [-1], [1], config=config, seed=player.planner.state_dict()["seed"])
    agent = planet.Agent(world, planner)
    assert {(frame.dtype, frame.shape) for frame in frames} == {(torch.uint8, (1, 240, 320, 3))}
    np.testing.assert_array_equal([agent.act(frame) for frame in frames[:-1]], actions[1:])

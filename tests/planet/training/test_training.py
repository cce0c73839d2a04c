import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import planet
from cmcgs_torch.envs import DMCEnv
from cmcgs_torch.envs.poses import PoseSimulator
from cmcgs_torch.experiments.training import distil, recipes
from planet import pixels
from planet.training import Recipe, pipeline, teacher, trainer
from planet.training.backdrops import vary
from planet.training.branches import branch
from planet.training.dynamics import FILTERED, Dynamics
from planet.training.encoder import PoseEncoder
from planet.training.episodes import play, random_policy
from planet.training.soap import Soap, learning_rate

TINY = Recipe(
    episode_length=18,
    transitions=1,
    teacher_updates=8,
    frames=6,
    encoder_updates=2,
    dynamics_updates=2,
    rounds=1,
    round_episodes=1,
    branches=4,
    value_updates=2,
    value_rounds=1,
    ambiguous=True,
)


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_weights_of_an_unbroken_one(cli, refused, monkeypatch):
    entry = recipes.TASKS["reacher-easy"]._replace(recipe=TINY)
    monkeypatch.setitem(recipes.TASKS, "reacher-easy", entry)
    monkeypatch.setattr(trainer, "SIMULATORS", 2)
    monkeypatch.setattr(pipeline, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(distil, "_PLANNER", replace(distil._PLANNER, budget=100))
    line = "train reacher-easy --device cpu --out"
    status, out, _ = cli(line, "whole.safetensors")
    assert status == 0
    assert "reward, after 12 open-loop steps" in out

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(trainer.Trainer, "play_planner", interrupt)
        assert cli(line, "broken.safetensors")[0] == 130
    assert "seed 0, not 1" in refused(line, "broken.safetensors", "--seed", 1)
    monkeypatch.setattr(trainer.Trainer, "collect", None)  # it must not start over
    assert cli(line, "broken.safetensors")[0] == 0
    assert sorted(os.listdir()) == ["broken.safetensors", "whole.safetensors"]
    whole, broken = (planet.files.read(f"{n}.safetensors") for n in ("whole", "broken"))
    torch.testing.assert_close(broken.state_dict(), whole.state_dict(), atol=0, rtol=0)

    before = Path("whole.safetensors").read_bytes()
    assert "--force" in refused(line, "whole.safetensors")
    assert Path("whole.safetensors").read_bytes() == before
    play = "eval reacher-easy --checkpoint whole.safetensors --budget 50 --max-decisions 2"
    assert cli(play, "--episodes", 1)[0] == 0


@pytest.mark.parametrize(
    "recipe", [TINY, replace(TINY, value_first=True, value_updates=0, rounds=2)]
)
def test_rounds_after_the_blend_store_blended_rewards_and_earlier_ones_the_tasks(
    recipe, monkeypatch
):
    monkeypatch.setattr(trainer, "SIMULATORS", 2)
    monkeypatch.setattr(teacher.Teacher, "outlook", lambda _, rows: rows["reward"] * 0 + 10)
    run = trainer.Trainer(
        "reacher-easy",
        recipe,
        lambda: PoseSimulator("reacher-easy", recipes.TASKS["reacher-easy"].pose),
        lambda *_: lambda latent: torch.zeros(len(latent.state), 2),
        torch.device("cpu"),
    )
    lowest = 0.0
    for name, amount in pipeline.schedule(recipe):
        getattr(run, name)(amount)
        lowest = 0.8 * 4 * 10 if name == "blend_rewards" else lowest
        for data in filter(None, (run.episodes, run.branches)):
            assert lowest - 1e-4 <= data["reward"].min() <= data["reward"].max() <= lowest + 4
    assert lowest > 0
    assert len(run.played["seen"]) == 2


def test_folding_changes_nothing():
    torch.manual_seed(0)
    encoder, dynamics = PoseEncoder(3), Dynamics(planet.Spec(action_size=1), 3, 2)
    torch.nn.init.normal_(encoder.head.weight)
    frames = torch.randint(256, (4, 64, 64, 3), dtype=torch.uint8)
    encoder.loss(frames, torch.zeros(4, 3), settled=False)  # moves the batch statistics
    networks = dynamics.fold(encoder, torch.tensor(2.0), torch.tensor(3.0))
    belief, state = torch.randn(4, 200), torch.randn(4, 30)

    torch.manual_seed(1)
    expected = dynamics.transition_model.posterior(belief, encoder(frames))
    torch.manual_seed(1)
    embedding = networks.encoder(pixels.preprocess(frames, "5-bit", torch.rand(frames.shape)))
    found = networks.transition_model.posterior(belief, embedding)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    reward = 2 + 3 * dynamics.reward_model(belief, state)
    torch.testing.assert_close(networks.reward_model(belief, state), reward)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_outlook_of_a_constant_reward_is_that_reward_per_control_step(steps):
    recipe = replace(TINY, teacher_steps=steps, discount=0.5)  # settles in a few updates
    torch.manual_seed(0)
    episodes = {name: torch.randn(8, 20, 1) for name in ("pose", "velocity")}
    episodes |= {"action": 2 * torch.rand(8, 20, 1) - 1, "reward": torch.full((8, 20), 3.0)}
    learner = teacher.Teacher(2, 1, recipe)
    learner.learn(episodes, 400, action_repeat=4)
    torch.testing.assert_close(learner.outlook(episodes), episodes["reward"] / 4, atol=0.05, rtol=0)


def test_soap_beats_adam_on_an_ill_conditioned_least_squares_problem():
    torch.manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(12, 12))[0]
    x, solution = torch.randn(200, 12) * torch.logspace(0, -2.5, 12) @ rotation, torch.randn(12, 5)
    ours, theirs = (torch.zeros(12, 5, requires_grad=True) for _ in range(2))
    soap, adam = Soap([ours]), torch.optim.Adam([theirs])

    def loss(weight):
        return (x @ (weight - solution)).square().mean()

    for step in range(600):
        rate = adam.param_groups[0]["lr"] = learning_rate(0.3, step, 600)
        soap.step(loss(ours), rate)
        adam.zero_grad()
        loss(theirs).backward()
        adam.step()
    assert loss(ours) < loss(theirs) / 3 < 1e-4


@pytest.mark.parametrize("task", recipes.TASKS)
def test_training_sees_the_rewards_and_frames_of_the_real_environment(task):
    simulator, camera = (PoseSimulator(task, recipes.TASKS[task].pose) for _ in range(2))
    simulator.reset(4)
    camera.reset(5)
    with DMCEnv(task) as env:
        env.reset(seed=4)
        action = env.action_space.high * 0.5
        frame, reward, *_ = env.step(action)
    assert simulator.step(action) == pytest.approx(reward)
    assert abs(camera.render(simulator.scene()).astype(int) - frame).mean() < 0.01
    assert camera.pose() == pytest.approx(simulator.pose())


def test_a_penalty_comes_off_every_control_step():
    task, episodes = "cheetah-run", []
    for penalty in (None, lambda _: np.float64(0.25)):
        simulator = PoseSimulator(task, recipes.TASKS[task].pose, penalty=penalty)
        torch.manual_seed(0)
        episodes.append(play([simulator], lambda _: torch.ones(1, 6), 3))
    plain, penalised = (episode["reward"][:, 1:] for episode in episodes)
    torch.testing.assert_close(penalised, plain - 4 * 0.25)  # also in dtype


@pytest.mark.parametrize("task", ["cheetah-run", "finger-spin", "reacher-easy"])
def test_a_branch_is_what_the_episode_would_have_been_with_its_actions(task):
    first, second = (PoseSimulator(task, recipes.TASKS[task].pose) for _ in range(2))
    torch.manual_seed(0)
    policy, start = random_policy(1, first.action_size), 2
    torch.manual_seed(1)
    episode = play([first], policy, 20)
    end = branch(second, episode, torch.tensor([0]), torch.tensor([start]))

    fork = start + FILTERED
    assert not torch.equal(end["action"], episode["action"][:, fork:20])
    actions = iter(torch.cat([episode["action"][0, 1:fork], end["action"][0]]))
    torch.manual_seed(1)
    expected = play([first], lambda _: next(actions)[None], 19)
    for name in ("pose", "velocity", "reward"):
        torch.testing.assert_close(end[name], expected[name][:, fork:], atol=0.01, rtol=0)


def test_varied_frames_have_another_backdrop_and_the_same_body():
    torch.manual_seed(0)
    with DMCEnv("walker-walk", render_size=(64, 64)) as env:
        frames = torch.from_numpy(env.reset(seed=0)[0]).expand(50, -1, -1, -1)
    change, warmth = vary(frames) - frames.float(), frames[..., 0].float() - frames[..., 2]
    body, backdrop = warmth > 60, warmth < -40
    assert min(body.sum(), backdrop.sum()) > 1000
    assert (change.abs() <= 0.04 * frames + 0.5)[body].all()  # the light alone
    assert change[backdrop].abs().mean() > 8

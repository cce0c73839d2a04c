"""`cmcgs train --method planet`."""

import csv
import os
from pathlib import Path

import pytest
import torch
from PIL import Image

import planet
from cmcgs_torch.experiments.training import online

TINY = "--method planet --seed-episodes 1 --collect-interval 2 --batch-size 2 --chunk-size 3 "
TINY += "--embedding-size 8 --belief-size 8 --hidden-size 8 --state-size 2 --budget 100 "
TINY += "--max-decisions 4 --test-episodes 2 --test-interval 2"

FOLLOW = """
import gymnasium, numpy as np
from cmcgs_torch import Task

class Follow(gymnasium.Env):
    action_space = observation_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.goal = self.np_random.uniform(-1, 1, 1)
        return self.goal, {}

    def step(self, action):
        return self.goal, 1 - 2 * abs(float((action - self.goal)[0])), False, False, {}

def task():
    return Task(lambda: gymnasium.wrappers.TimeLimit(Follow(), 5), lambda s, a: (s, a))
"""


@pytest.mark.slow
def test_it_learns_a_users_task_from_observations_and_rewards(cli):
    Path("follow.py").write_text(FOLLOW)
    line = "train follow:task --method planet --episodes 70 --seed-episodes 60 --action-repeat 1 "
    line += "--batch-size 32 --chunk-size 5 --embedding-size 32 --belief-size 32 --hidden-size 32 "
    line += "--state-size 4 --learning-rate 5e-3 --budget 500 --test-interval 70 --planner cem"
    assert cli(line, "--horizon", 2)[0] == 0
    *_, last = csv.DictReader(Path("runs/follow_task-curve.csv").read_text().splitlines())
    assert float(last["test"]) > 3  # of 5; an action that ignores the goal earns 0


def test_a_users_function_is_not_called_again_for_each_environment(cli):
    counted = FOLLOW.replace("def task():", "def task():\n    print('called')")
    Path("follow.py").write_text(counted)
    status, out, _ = cli(f"train follow:task {TINY} --episodes 2")
    assert (status, out.count("called")) == (0, 1)


def test_a_stopped_run_resumes_to_the_weights_of_an_unbroken_one(cli, refused, monkeypatch, device):
    line = f"train Pendulum-v1 {TINY} --device {device} --episodes 4 --out"
    assert cli(line, "whole.safetensors")[0] == 0
    advance = online._Run.advance

    def interrupt(run, number):
        if number == 3:
            raise KeyboardInterrupt
        return advance(run, number)

    with monkeypatch.context() as patch:
        patch.setattr(online._Run, "advance", interrupt)
        assert cli(line, "broken.safetensors")[0] == 130
    assert "free_nats 3.0, not 1.0" in refused(line, "broken.safetensors", "--free-nats", 1)
    numbers = []
    monkeypatch.setattr(online._Run, "advance", lambda run, n: numbers.append(n) or advance(run, n))
    assert (cli(line, "broken.safetensors")[0], numbers) == (0, [3])
    names = ("whole.safetensors", "broken.safetensors", "broken.pth")
    whole, *others = (planet.files.read(name) for name in names)
    for other in others:
        torch.testing.assert_close(other.state_dict(), whole.state_dict(), atol=1e-5, rtol=0)
        assert (other.spec.action_repeat, other.spec.observation_size) == (2, 3)
    assert not [name for name in os.listdir() if "resume" in name]
    assert "--force" in refused(line, "whole.safetensors")
    play = "eval Pendulum-v1 --checkpoint whole.pth --budget 50 --episodes 1 --out out"
    assert cli(play)[0] == 0
    assert '"decisions": 100' in Path("out/episodes.jsonl").read_text()


@pytest.mark.parametrize("task", ["cartpole-balance", "2d-navigation-boxes --observations pixels"])
def test_from_pixels_it_draws_and_exports_what_kaixhins_models_flag_reads(task, cli):
    assert cli(f"train {task} {TINY} --episodes 2 --device cpu --out my.safetensors")[0] == 0
    assert Image.open("my-frames.png").size == (640, 128)
    assert Image.open("my-curve.png").format == "PNG"
    content = torch.load("my.pth", weights_only=True)
    parts = ("transition_model", "observation_model", "reward_model", "encoder")
    weights = [x.requires_grad_() for part in parts for x in content[part].values()]
    optimiser = torch.optim.Adam(weights)
    optimiser.load_state_dict(content["optimiser"])
    assert all(optimiser.state[x]["exp_avg"].shape == x.shape for x in weights)
    play = "--model planet --checkpoint my.pth --budget 50 --episodes 2 --batch 2 --max-decisions 9"
    assert cli("eval", task.split()[0], *play.split())[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train Pendulum-v1", "pass --method planet"),
        ("train cheetah-run --episodes 3", "--episodes is a setting of --method planet"),
        ("train cheetah-run --method planet --scale 2", "--scale is a setting of --method distil"),
        ("train toy --method planet --chunk-size 1", "--chunk-size is 1"),
        ("train toy --method planet --horizon 3", "a setting of cem"),
        ("train toy --method planet --planner policy", "needs a checkpoint with heads"),
        ("train CartPole-v1 --method planet", "of continuous actions"),
    ],
)
def test_refused_before_any_work(line, message, refused):
    assert message in refused(line)
    assert not os.listdir()

"""Value and policy heads in checkpoints."""

import json
import shutil

import pytest
import torch
from fakes import ROOT

import planet
from cmcgs_torch.envs import DMCEnv
from planet import files
from planet.training import heads


def test_heads_leave_the_world_model_and_its_result_folders_as_they_are(
    cli, refused, weights, monkeypatch
):
    monkeypatch.setattr(heads, "SIMULATORS", 2)
    monkeypatch.setattr(heads, "_ROUNDS", 2)
    line = "cartpole-swingup --checkpoint m.safetensors --budget 50 --max-decisions 2 --workers 1"
    planet.convert(weights, "m.safetensors", action_repeat=8)
    shutil.copy("m.safetensors", "plain.safetensors")
    with pytest.raises(ValueError, match="no heads"):
        (world := planet.load(weights)).policy(world.initial())
    assert "needs a checkpoint with heads" in refused(f"eval {line} --planner policy --episodes 1")
    assert cli(f"eval {line} --out paper --episodes 1")[0] == 0
    assert cli(f"eval {line} --out fast --episodes 1 --planner cmcgs-fast")[0] == 0

    train = "train cartpole-swingup --heads-for plain.safetensors --scale 0.001 --force"
    assert cli(f"{train} --out m.safetensors")[0] == 0
    before, after = (files.read(name).state_dict() for name in (weights, "m.safetensors"))
    assert all(torch.equal(value, after[key]) for key, value in before.items())
    assert {key.partition(".")[0] for key in after.keys() - before.keys()} == {
        "value_head",
        "policy_head",
    }
    assert cli(f"eval {line} --out paper --episodes 2")[0] == 0
    assert "heads_sha256" in refused(f"eval {line} --out fast --episodes 2 --planner cmcgs-fast")


@pytest.mark.parametrize("task", files.shipped_tasks())
def test_the_committed_runs_were_played_on_the_shipped_world_models(task):
    folders = [f"12000/{task}/time", f"12000/{task}/steps", "tuning/cem/grid", "gpu/budgets"]
    folders += [f"120000/{task}/time", f"120000/{task}/steps", "equal-time", "suite/all"]
    for folder in folders:
        header = json.loads((ROOT / "results" / folder / "settings.json").read_text())
        assert header["checkpoint_sha256"][task] == files.fingerprint(task)


def test_the_shipped_policy_swings_up_and_its_value_foresees_the_return():
    world = planet.load("cartpole-swingup", seed=0)
    values, rewards = [], []
    agent = planet.Agent(world, lambda z: values.append(world.value(z).item()) or world.policy(z))
    with DMCEnv("cartpole-swingup") as env:
        frame, _ = env.reset(seed=0)
        for _ in range(60):
            frame, reward, *_ = env.step(agent.act(frame))
            rewards.append(reward)
    assert min(rewards[-10:]) > 7
    assert values[0] < 0.75 * values[-1]
    assert values[-1] == pytest.approx(rewards[-1] / (1 - 0.975), rel=0.2)

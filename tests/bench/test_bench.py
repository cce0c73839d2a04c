"""That the benchmark measures what it says. No test here looks at how long anything takes."""

import json
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import gymnasium
import pytest
import torch

import planet
from cmcgs_torch import CMCGSConfig
from cmcgs_torch.bench import (
    decision,
    episode,
    pendulum,
    physics,
    scaling,
    stand_in,
    timing,
)
from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import PARTS, Setup
from planet.networks import Reward


def test_contenders_take_turns_and_the_warm_up_is_dropped(monkeypatch):
    order, clock = [], iter([70, 60, 90, 80, 2, 1, 1, 6, 12, 3])
    monkeypatch.setattr(timing, "seconds", lambda contender: contender() or next(clock))
    times = timing.interleave({name: lambda name=name: order.append(name) for name in "ab"}, 3)
    assert "".join(order) == "abbaabbaab"
    row = timing.ratio(times, "a", "b")
    assert (row["seconds"], row["ratio"], row["range"]) == (6, 4, [2, 6])


@pytest.mark.parametrize("name", ["cmcgs", "cem", "bare_model", "plain_cem", "mppi"])
def test_every_contender_spends_the_budget(name, weights, monkeypatch):
    rows = []

    def count(owner, method):
        real = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda s, a, b: rows.append(len(b)) or real(s, a, b))

    count(planet.World, "imagine")
    count(Reward, "forward")
    contender = getattr(Arena(Setup(checkpoint=weights, device="cpu", budget=2400)), name)()
    if contender is None:
        pytest.skip("pytorch_mppi is not installed")
    rows.clear()
    contender()
    assert 2280 <= sum(rows) <= 2400


@pytest.mark.slow
def test_the_command_prints_and_stores_every_part(cli, weights, device, monkeypatch):
    cases = scaling.cases
    monkeypatch.setattr(scaling, "cases", lambda budget: {"8 roots": cases(budget)["8 roots"]})
    monkeypatch.setattr(physics, "_TASKS", ("walker2d.xml",))
    monkeypatch.setattr(pendulum, "_MORE_ROUNDS", 1)
    monkeypatch.setattr(stand_in, "inductor_kernels", lambda *_: 1)  # `test_capture.py` runs that
    left_out = (
        {"start"} if find_spec("glfw") else {"start", "mujoco"}
    )  # the first compiles all anew
    parts = " ".join(x for x in PARTS if x not in left_out)
    line = f"bench --budget 2400 --rounds 1 --device {device} --json out.json --only {parts}"
    status, out, _ = cli(line, "--checkpoint", weights)
    results = json.loads(Path("out.json").read_text())
    assert status == 0
    assert results["hardware"] in out
    assert results["episode"] == []  # these weights name no task
    for part in {*PARTS} - {*left_out, "threads", "twins", "episode"}:
        assert results[part]
        assert all(row["name"] in out for row in results[part])
    assert all(0 < row["share"] < 1 for row in results["phases"])
    assert [row["name"] for row in results["counts"]] == ["cmcgs", "cmcgs-auto", "cem", "plain cem"]
    assert {row["steps"] for row in results["decision"]} == {2400, 240, 60}
    assert torch.get_num_threads() == 1


def test_a_run_that_is_cut_off_keeps_the_rows_that_it_had(cli, weights, monkeypatch):
    def interleave(contenders, rounds):
        stored.append(json.loads(Path("out.json").read_text()) if Path("out.json").exists() else {})
        if len(stored) == 3:
            raise KeyboardInterrupt
        return {name: [1.0] for name, contender in contenders.items() if contender}

    stored = []
    monkeypatch.setattr(decision, "interleave", interleave)
    status, out, _ = cli(
        "bench --budget 2400 --json out.json --only decision --checkpoint", weights
    )
    steps = [{row["steps"] for row in x.get("decision", ())} for x in stored]
    assert (status, steps) == (130, [set(), {2400}, {2400, 240}])
    assert json.loads(Path("out.json").read_text()) == stored[-1]
    assert "2,400" in out.partition("One decision")[2]


def test_the_parts_of_an_episode_add_up():
    setup = Setup(checkpoint="cartpole-swingup", device="cpu", budget=2400, rounds=1)
    rows = list(episode.measure(setup))
    assert [row["name"].partition(": ")[2] for row in rows[:3]] == [
        "planning",
        "encoding",
        "physics and rendering",
    ]
    totals = Counter()
    for row in rows:
        totals[row["name"].partition(": ")[0]] += row["share"]
    assert totals == pytest.approx({"cmcgs": 1, "cmcgs-fast": 1, "cmcgs-auto": 1})
    assert all(row["seconds"] > 0 for row in rows)


def test_mujocos_own_rollout_makes_the_steps_of_the_decision(monkeypatch):
    env, simulator = physics.opened("Hopper-v5", threads=1)
    config, made, real = CMCGSConfig(budget=300), [], type(simulator).__call__
    replay = physics.replay(env, physics._steps(env, simulator, config))
    monkeypatch.setattr(type(simulator), "__call__", lambda *x: made.append(real(*x)) or made[-1])
    physics._decision(env, simulator, config)()
    joints = torch.cat([after.qpos for after, *_ in made])
    replayed = torch.cat([torch.from_numpy(states[:, -1, 1:7]) for states, _ in replay()])
    assert replayed.numpy() == pytest.approx(joints.numpy(), abs=1e-6)


def test_the_pendulum_is_gymnasiums():
    env, action = gymnasium.make("Pendulum-v1").unwrapped, torch.tensor([[1.5]])
    env.reset(seed=3)
    state, reward = pendulum.model(torch.tensor(env.state)[None], action)
    assert reward.item() == pytest.approx(env.step(action[0].numpy())[1])
    assert state[0].tolist() == pytest.approx(env.state)


def test_bad_requests_are_refused(refused, weights):
    Path("notes.json").write_text("{}")
    assert "another --json" in refused("bench --json notes.json --checkpoint", weights)
    assert Path("notes.json").read_text() == "{}"
    assert "--budget is 10" in refused("bench --budget 10")
    assert "no such file" in refused("bench --checkpoint nothing")

"""Gymnasium's environments and a user's own, on the command line and through `evaluate`."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.classic_control import PendulumEnv

from cmcgs_torch import Task, evaluate
from cmcgs_torch.core.states import map_state
from cmcgs_torch.envs.gym_states import simulator_of
from cmcgs_torch.experiments.play import matching
from cmcgs_torch.experiments.play.jobs import Worker

OWN = """
import gymnasium, numpy as np, torch
from cmcgs_torch import Task

class Line(gymnasium.Env):
    action_space = gymnasium.spaces.Box(-1, 1, (1,))
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(2, 6, 1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action
        return self.x, -1.0, abs(self.x[0]) < 0.5, False, {}

def task():
    noise = 0.01 * torch.randn(())
    def model(x, action):
        x = x + GAIN * action + noise * torch.randn_like(x)
        return x, -x[:, 0].abs()
    return Task(lambda: gymnasium.wrappers.TimeLimit(Line(), 20), model)

GAIN = 1.0
"""
LINE = "compare own:task --budget 600 --episodes 3 --batch 3"


def records(folder):
    return list(map(json.loads, Path(folder, "episodes.jsonl").read_text().splitlines()))


def returns(rows):
    return {(row["planner"], row["seed"]): row["return"] for row in rows}


@pytest.mark.filterwarnings("ignore:.*out of date", "ignore:.*one row at a time")
@pytest.mark.parametrize(
    "name", ["Pendulum-v1", "MountainCarContinuous-v0", "Ant-v4", "Reacher-v4", "Hopper-v5"]
)
def test_the_simulator_of_an_id_earns_what_its_environment_does(name):
    env = gymnasium.make(name)
    simulator, _ = simulator_of(gymnasium.make(name))
    env.reset(seed=3)
    env.action_space.seed(0)
    env.step(env.action_space.sample())
    state = map_state(lambda x: x.repeat(2, 1), simulator.capture([env]))
    for _ in range(8):
        actions = np.stack([env.action_space.sample() for _ in range(2)])
        state, reward, *done = simulator(state, torch.from_numpy(actions))
        _, real, ended, *_ = env.step(actions[1])
        assert reward[1].item() == pytest.approx(real, 1e-5, 1e-5)
        assert any(x[1] for x in done) == ended


def test_a_gymnasium_id_is_a_task(cli):
    line = "compare InvertedPendulum-v5 --budget 150 --episodes 1 --max-decisions 40 --workers 1"
    status, out, _ = cli(line, "--planners", "cem", "random", "--out", "out", "--video")
    assert (status, "after 40 decisions" in out) == (0, True)
    assert min(record["return"] for record in records("out")) >= 39  # left alone, it falls by 25
    assert len(list(Path("out/videos").glob("*.mp4"))) == 2


class Hidden(PendulumEnv):
    def step(self, action):
        self.max_torque *= 0.9
        return super().step(action)


def test_what_cannot_be_simulated_is_refused_with_the_way_out(refused, monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("mine/Hidden-v0", Hidden)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    assert "cannot be saved, so it has no simulator. Give it" in refused("eval mine/Hidden-v0")
    assert "choose cmcgs or cem" in refused("eval CartPole-v1 --planner mppi")
    assert "did you mean Pendulum-v1" in refused("eval Pendulum-v0")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("task", "decisions", "least"),
    [("CartPole-v1", 40, 40), pytest.param("Acrobot-v1", 200, -199, marks=pytest.mark.long)],
)
def test_discrete_ids_are_solved_on_their_own_dynamics(task, decisions, least):
    rows = evaluate(task, episodes=1, budget=900, max_decisions=decisions, workers=1)
    assert [row["return"] >= least for row in rows] == [True, True]


@pytest.mark.slow
def test_a_function_is_a_task_in_workers_and_resumes_only_on_the_same_model(cli, refused):
    Path("own.py").write_text(OWN)
    assert cli(LINE, "--workers", 2, "--out", "two")[0] == 0
    played = records("two")
    for record in played:  # episodes of one batch end at different times, each as soon as it can
        start = gymnasium.utils.seeding.np_random(record["seed"])[0].uniform(2, 6)
        assert 0 <= record["decisions"] - np.ceil(start - 0.5) <= 3
    assert returns(evaluate("own.py:task", budget=600, episodes=3, batch=3)) == returns(played)
    assert cli(LINE, "--workers", 1, "--episodes", 4, "--out", "two")[0] == 0
    assert records("two")[:6] == played
    Path("own.py").write_text(OWN.replace("GAIN = 1.0", "GAIN = 0.9"))
    assert "hash for own:task is" in refused(LINE, "--out", "two")
    assert cli("report two")[0] == 0


@pytest.mark.parametrize(
    ("task", "code", "message"),
    [
        ("gone:task", "", "cannot import gone"),
        ("own:other", OWN, "own has no function 'other'"),
        ("own:task", "def task(): return 3", "returned int; expected a cmcgs_torch.Task"),
        ("own:task", "import gone", "own.py, line 1: ModuleNotFoundError"),
        ("own:task", OWN.replace("GAIN *", "GAINS *"), "own.py, line 21: NameError"),
        ("own:task", OWN.replace("[:, 0].abs()", ".repeat(1, 2)"), "a reward of shape [1, 2]"),
        ("own:task", OWN.replace("lambda: gym", "gym"), "each episode needs its own"),
    ],
    ids=lambda value: value[:12],
)
def test_a_fault_in_a_users_code_is_named(task, code, message, refused):
    Path("own.py").write_text(code)
    assert message in refused("eval", task)


@pytest.mark.slow
def test_a_study_matches_time_through_submitit_on_a_task_beside_its_file(cli):
    Path("paper").mkdir()
    Path("paper/own.py").write_text(OWN)
    text = (
        'tasks = "own:task"\nmatch = "time"\nbudgets = 600\nepisodes = 1\nslurm.cluster = "local"'
    )
    Path("paper/study.toml").write_text(text)
    status, out, _ = cli("run paper/study.toml")
    assert (status, "of cmcgs's time" in out) == (0, True)
    [[found]] = [
        list(group.values())
        for group in json.loads(Path("runs/study/settings.json").read_text())[
            "matched_budgets"
        ].values()
    ]
    assert {r["planner"]: r["budget"] for r in records("runs/study")} == {
        "cmcgs": 600,
        "cem": found,
    }
    assert "0 of 2 jobs" in cli("run paper/study.toml --dry-run")[1]


def test_each_budget_and_variant_of_a_grid_is_matched(monkeypatch, tmp_path):
    def clock(planner, state):
        cost = getattr(planner.config, "horizon", 12)
        return planner.plan(state), cost * planner.config.budget

    monkeypatch.setattr(matching, "timed", clock)
    monkeypatch.setattr(
        "cmcgs_torch.experiments.run.do_here",
        lambda jobs, machine, *_: ((job, Worker(machine).do(job)) for job in jobs),
    )
    rows = evaluate("toy", match="time", budgets=[300, 600], horizon=[3, 4], episodes=1)
    found = [(r.get("matched_to"), r.get("variant"), r["budget"]) for r in rows]
    assert found == [
        *[(None, None, 300), (300, "horizon=3", 1200), (300, "horizon=4", 900)],
        *[(None, None, 600), (600, "horizon=3", 2400), (600, "horizon=4", 1800)],
    ]


def test_evaluate_gives_a_data_frames_rows_and_leaves_no_trace(cli):
    seen = []

    def observe(state, action, observation):
        seen.append((state, action))
        return {"steps": torch.zeros(len(observation)) if state is None else state["steps"] + 1}

    task = Task("Pendulum-v1", lambda s, a: (s, -a[:, 0].abs()), observe=observe)
    random = torch.get_rng_state()
    rows = evaluate(task, "cem", budget="1k", episodes=2, batch=2, max_decisions=3, threads=2)
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(rows)
    assert table[["task", "planner", "seed", "decisions"]].values.tolist() == [
        ["Pendulum-v1", "cem", seed, 3] for seed in (0, 1)
    ]
    assert seen[-3] == (None, None)
    assert (seen[-1][0]["steps"].tolist(), seen[-1][1].shape) == ([1, 1], (2, 1))
    assert (torch.get_num_threads(), list(Path().iterdir())) == (1, [])
    assert torch.equal(torch.get_rng_state(), random)
    with pytest.raises(ValueError, match="did you mean episodes"):
        evaluate(task, epsiodes=2)
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to another process"):
        evaluate(Task("Pendulum-v1", lambda s, a: (s, a * bool(lock))), workers=2)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_for_its_workers(tmp_path):
    tail = "from cmcgs_torch import evaluate\nprint(len(evaluate(task(), budget=300, workers=2)))"
    (tmp_path / "script.py").write_text(OWN + tail)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True) == "10\n"

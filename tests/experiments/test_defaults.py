"""No wrong number and no lost file, for a user who sets nothing and reads no warning."""

import csv
import json
import resource
import sys
from pathlib import Path

import gymnasium
import numpy as np
import psutil
import pytest
import torch

import planet
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig, Particles, Task, evaluate, tune
from cmcgs_torch.core import memory
from cmcgs_torch.envs import MuJoCoSimulator
from cmcgs_torch.experiments.grid import digests
from cmcgs_torch.experiments.results import across, intervals

TOY = "toy --planner cem --budget 100 --episodes 2 --workers 1"
PIXELS = {"budget": 300, "episodes": 1, "max_decisions": 1, "precision": "fp32"}


class Line(gymnasium.Env):
    action_space = gymnasium.spaces.Box(-1, 1, (1,))
    observation_space = gymnasium.spaces.Box(-99, 99, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = np.zeros(1, np.float32), 0
        return self.x, {}

    def step(self, action):
        self.x, self.t = self.x + 0.1 * np.float32(action), self.t + 1
        return self.x, -float(abs(self.x[0] - 1)), False, self.t >= 12, {}


def walk(x, action):
    return x + 0.1 * action, -(x + 0.1 * action - 1).abs()[:, 0]


def folder_of(returns, name="run", **settings):
    (folder := Path(name)).mkdir(parents=True)
    header = {
        "format_version": 1,
        "settings": {"match": "steps", **settings},
        "checkpoint_sha256": {},
    }
    header["configs"] = {f"{task}/{planner}": {"budget": 1000} for task, planner in returns}
    (folder / "settings.json").write_text(json.dumps(header))
    same = {"decisions": 1, "model_steps_per_decision": 1000, "seconds_per_decision": 0.01}
    lines = [
        json.dumps({"task": task, "planner": planner, "seed": seed, "return": x, **same}) + "\n"
        for (task, planner), values in returns.items()
        for seed, x in enumerate(values)
    ]
    (folder / "episodes.jsonl").write_text("".join(lines))
    return folder


def row_of(path, planner):
    return next(
        x for x in csv.DictReader(Path(path).read_text().splitlines()) if x["planner"] == planner
    )


# Files


@pytest.mark.draws
@pytest.mark.parametrize(
    ("line", "own"),
    [
        ("report run --out out", "out/report.tex"),
        ("report run --out out/main.html", "out/main.md"),
        ("report run --out out", "out/report-returns.pdf"),
        (f"eval {TOY} --out out", "out/summary.txt"),
        (f"eval {TOY} --out out", "out/returns.png"),
        (f"eval {TOY} --out out --video", "out/videos/toy_cem_0.mp4"),
        ("explain toy --budget 100 --out out/why.png", "out/why.png"),
        ("tune toy --planners cem --budget 100 --trials 2 --out out", "out/trials.csv"),
        ("train Pendulum-v1 --method planet --out out/a.safetensors", "out/a-curve.csv"),
    ],
)
def test_a_users_file_is_named_and_kept(line, own, cli):
    folder_of({("toy", "cem"): [1, 2]})
    Path(own).parent.mkdir(parents=True)
    Path(own).write_text("A month of writing")
    status, _, said = cli(line)
    assert (status, own in said) == (1, True)
    assert Path(own).read_text() == "A month of writing"
    assert not Path("out/report.html").exists()


def test_a_report_replaces_its_own_files_until_one_is_edited(cli, refused):
    for name, values in (("a", [1, 2]), ("b", [3, 4])):
        assert cli("report --out paper", folder_of({("toy", "cem"): values}, name))[0] == 0
    assert float(row_of("paper/report.csv", "cem")["mean"]) == 3.5
    Path("paper/report.tex").write_text("My caption")
    assert "report.tex" in refused("report --out paper a")


def test_what_is_shared_holds_no_path(cli, tmp_path):
    home = tmp_path / "jane-doe"
    settings = {
        "checkpoint": f"{home}/w.pth",
        "env_kwargs": {"xml_file": r"C:\Users\jane-doe\a.xml"},
    }
    assert (
        cli("report --out paper", folder_of({("toy", "cem"): [1, 2]}, home / "run", **settings))[0]
        == 0
    )
    planet.convert("cartpole-balance", home / "w.safetensors")
    evaluate("cartpole-balance", "cem", checkpoint=str(home / "w.safetensors"), out="run", **PIXELS)
    for path in (*Path("paper").glob("report*"), Path("run/settings.json")):
        assert b"jane-doe" not in path.read_bytes(), path


# Stale results

MODEL = """
import torch
import helper
from cmcgs_torch import Task
from {home} import Line

NET = torch.nn.Linear(1, 1)
LIMITS = {{"far": 50.0}}

def model(x, action):  # {comment}
    x = x + 0.1 * action
    reward = {sign}helper.cost(x) - {penalty} * (x[:, 0] > 40) * NET(x)[:, 0]
    return x, reward, x[:, 0] > LIMITS["far"]

def task():
    {change}
    return Task(Line, model)
"""


@pytest.mark.filterwarnings("ignore:the model mispredicts")
@pytest.mark.parametrize(
    "edit",
    [
        {"sign": "+"},
        {"penalty": 6},
        {"change": "LIMITS['far'] = 60.0"},
        {"change": "NET.bias.data += 1"},
        {"change": "helper.BEYOND = 31"},
    ],
    ids=str,
)
def test_episodes_are_reused_only_for_the_same_code_and_weights(edit, cli, monkeypatch):
    def play(**parts):
        parts = {"home": __name__, "sign": "-", "penalty": 5, "change": "", "comment": ""} | parts
        Path("own.py").write_text(MODEL.format(**parts))
        return evaluate("own.py:task", "cem", budget=60, episodes=1, max_decisions=2, out="run")

    monkeypatch.delitem(sys.modules, "helper", raising=False)
    monkeypatch.syspath_prepend(Path.cwd())
    Path("helper.py").write_text(
        "BEYOND = 30\ndef cost(x): return (x - 1).abs()[:, 0] * (x[:, 0] < BEYOND)"
    )
    assert play() == play(comment="a remark changes nothing")
    stored = Path("run/episodes.jsonl").read_text()
    with pytest.raises(ValueError, match="other code or weights"):
        play(**edit)
    assert Path("run/episodes.jsonl").read_text() == stored


def test_a_log_that_a_model_keeps_is_no_change_of_it(cli):
    calls, count = [], 0

    def model(x, action):
        nonlocal count
        count += 1
        calls.append(x)
        return walk(x, action)

    for episodes in (1, 2):
        assert (
            len(evaluate(Task(Line, model), "cem", budget=60, episodes=episodes, out="run"))
            == episodes
        )


def test_an_edit_of_the_library_plays_anew_or_is_refused(cli, refused, monkeypatch):
    assert cli(f"eval {TOY}")[0] == cli(f"eval {TOY} --out run")[0] == 0
    monkeypatch.setattr(digests, "of_the_library", lambda: "edited")
    assert "cmcgs report run" in refused(f"eval {TOY} --out run")
    assert cli(f"eval {TOY}")[0] == 0
    assert len(list(Path("runs").iterdir())) == 2


# Fair comparisons


@pytest.mark.parametrize(
    ("planners", "settings", "heads"),
    [
        (["cmcgs-auto", "cem"], {}, "none"),
        (["cmcgs-auto", "mppi"], {}, "value and policy"),
        (["cmcgs-auto", "cem"], {"value_weight": 0.1}, "value"),
    ],
)
def test_all_planners_get_the_same_heads_and_the_table_says_which(planners, settings, heads, cli):
    rows = evaluate("cartpole-swingup", planners, out="run", **PIXELS, **settings)
    assert [x["heads"] for x in rows] == [heads] * 2
    assert cli("report run")[0] == 0
    assert f"| {heads} |" in Path("run/report.md").read_text()


def test_broken_constraints_and_missed_deadlines_are_counted(cli):
    def optimist(x, action):
        return x + 0.01 * action, action[:, 0]

    task = Task(Line, optimist, constraint=lambda x, _: x - 0.95)
    with pytest.warns(UserWarning, match="mispredicts"):
        [row] = evaluate(task, "cmcgs-auto", budget=600, episodes=1)
    assert 1 <= row["violations"] <= 3
    with pytest.warns(RuntimeWarning, match="time_limit"):
        [row] = evaluate(Task(Line, walk), "cem", time_limit=1e-6, episodes=1, max_decisions=3)
    assert row["missed_deadlines"] == 3


# Statistics


@pytest.mark.parametrize("spreads", [(1, 1), (1, 3), (1, 10, 1)])
def test_intervals_of_two_episodes_a_task_hold(spreads, monkeypatch):
    monkeypatch.setattr(intervals, "_RESAMPLES", 20)
    drawn = (
        np.random.default_rng(0).normal(size=(400, len(spreads), 2)) * np.array(spreads)[:, None]
    )
    assert np.mean([x.low <= 0 <= x.high for x in map(intervals.mean_of_tasks, drawn)]) >= 0.93


def test_intervals_hold_where_most_episodes_succeed(monkeypatch):
    monkeypatch.setattr(intervals, "_RESAMPLES", 400)
    random = np.random.default_rng(0)
    drawn = (random.random((200, 5)) > 0.2) * random.normal(950, 10, (200, 5))
    found = [intervals.estimate(x, (0, 1000)) for x in drawn]
    assert np.mean([x.low <= 0.8 * 950 <= x.high for x in found]) >= 0.93


def test_a_clean_sweep_of_two_episodes_is_no_certain_improvement():
    assert across.improvement([[3, 4]] * 2, [[1, 2]] * 2).low < 0.6


def test_tasks_of_unlike_scales_get_no_common_mean(cli):
    returns = {("2d", "cmcgs"): [1.1] * 3, ("2d", "cem"): [-1] * 3}
    returns |= {("cheetah-run", "cmcgs"): [620, 694, 990], ("cheetah-run", "cem"): [621, 695, 999]}
    assert cli("report", folder_of(returns))[0] == 0
    row = row_of("run/report-across.csv", "cem")
    assert (row["mean"], row["difference"]) == ("", "")
    assert float(row["probability_of_improvement"]) == pytest.approx(1 / 3)
    assert "1000.0" in Path("run/report.csv").read_text().split("cheetah-run")[1]


# Wrong weights and wrong models


def kaixhins(change=lambda content: None):
    planet.convert("cartpole-balance", "converted.pth", force=True)
    content = torch.load("converted.pth", weights_only=True)
    del content["planet"]
    change(content)
    torch.save(content, "his.pth")
    return {"checkpoint": "his.pth", **PIXELS}


def for_unit_frames(content):
    encoder = content["encoder"]
    encoder["conv1.bias"] -= 0.5 * encoder["conv1.weight"].sum((1, 2, 3))


def test_a_convention_that_the_file_lacks_is_found_before_any_episode(cli):
    with pytest.raises(ValueError, match="preprocessing=unit"):
        evaluate("cartpole-balance", "cem", action_repeat=8, out="run", **kaixhins(for_unit_frames))
    assert not Path("run/episodes.jsonl").exists()
    assert evaluate("cartpole-balance", "cem", action_repeat=8, out="run", **kaixhins())


def test_a_missing_action_repeat_is_asked_for_and_another_tasks_weights_are_refused(cli):
    with pytest.raises(ValueError, match="--action-repeat"):
        evaluate("cartpole-balance", "cem", **kaixhins())
    with pytest.raises(ValueError, match="trained on cartpole-balance"):
        evaluate("cartpole-swingup", "cem", checkpoint="cartpole-balance", **PIXELS)


def test_a_simulator_that_disagrees_is_refused_unless_that_is_meant():
    model = gymnasium.make("InvertedPendulum-v5").unwrapped.model
    simulator = MuJoCoSimulator(model, lambda data, action: -data.qpos[:, 1].square())
    options = {"budget": 30, "episodes": 1, "max_decisions": 3}
    with pytest.raises(ValueError, match="frame_skip"):
        evaluate(Task("InvertedPendulum-v5", simulator), "cem", **options)
    assert evaluate(Task("InvertedPendulum-v5", simulator, approximate=True), "cem", **options)


def test_a_users_model_is_always_checked_and_the_finding_is_kept(cli):
    assert evaluate(Task(Line, walk), "cem", budget=60, episodes=1)[0]["reward_error"] < 1e-5
    flipped = Task(Line, lambda x, u: (walk(x, u)[0], -walk(x, u)[1]))
    with pytest.warns(UserWarning, match="mispredicts"):
        evaluate(flipped, "cem", budget=60, episodes=1, out="run")
    assert cli("report run")[0] == 0
    assert "off by up to 200%" in Path("run/report.md").read_text()


# Studies, tuning and memory


@pytest.mark.parametrize(
    ("key", "words"), [("seed", "above the first"), ("tyo", "the tasks are toy")]
)
def test_a_key_of_the_episodes_that_is_no_task_is_refused(key, words, refused):
    Path("study.toml").write_text(f'tasks = ["toy"]\n[episodes]\n"*" = 1\n{key} = 4\n')
    assert words in refused("run study.toml --dry-run")


@pytest.mark.parametrize("table", ['"*" = 1\ntoy = 3', 'toy = 3\n"t*" = 2', '"*" = 1\n"t*" = 3'])
def test_the_closest_key_sets_a_tasks_episodes(table, cli):
    Path("study.toml").write_text(
        f'tasks = ["toy"]\nplanners = ["cem"]\nbatch = 1\n[episodes]\n{table}'
    )
    assert "3 of 3 jobs" in cli("run study.toml --dry-run")[1]


def test_tuning_prunes_no_more_than_the_worse_half(cli):
    found = tune("toy", "mppi", trials=4, budget=200, episodes=4, test_episodes=1)
    assert sum(x.state == "pruned" for x in found.trials) in (1, 2)


def test_requests_that_cannot_fit_are_refused_at_once():
    state = torch.zeros(1, 1)
    with pytest.raises(ValueError, match="memory"):
        CMCGS(walk, [-1], [1], config=CMCGSConfig.auto(budget=10**6, max_depth=300_000))(state)
    with pytest.raises(ValueError, match="memory"):
        Particles(walk, 10**12).spread(state)
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 3 * 10**8, limits[1])
    )
    try:
        with pytest.raises(ValueError, match="memory"):
            CEM(walk, [-1], [1], config=CEMConfig(budget=12 * 10**6, iterations=1))(state)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_a_limit_in_a_nested_cgroup_counts(tmp_path, monkeypatch):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/memory.max").write_text("4000\n")
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.limit.__wrapped__(torch.device("cpu")) == 4000

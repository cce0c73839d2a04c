"""`cmcgs tune` and `cmcgs_torch.tune`."""

import csv
import json
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import cmcgs_torch
from cmcgs_torch import Plan, Planner
from cmcgs_torch.core.config import Config, above, setting
from cmcgs_torch.experiments.grid import ranges
from cmcgs_torch.experiments.grid.planners import PLANNERS
from cmcgs_torch.experiments.grid.settings import Settings


def episodes(folder):
    return list(map(json.loads, Path(folder, "episodes.jsonl").read_text().splitlines()))


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.draws
def test_the_command_tunes_resumes_and_prints_what_can_be_pasted(cli):
    line = "tune toy --planners cmcgs-auto mppi --budget 200 --trials 4 --episodes 4 --workers 1"
    status, out, _ = cli(line, "--out", "t")
    assert status == 0
    assert Path("t/tuning.png").stat().st_size
    trials = list(csv.DictReader(Path("t/trials.csv").read_text().splitlines()))
    assert Counter(x["planner"] for x in trials) == {"cmcgs-auto": 4, "mppi": 4}
    played, fresh = episodes("t/trials"), episodes("t/test-4")
    counts = Counter((x["planner"], x.get("variant")) for x in played)
    assert sorted(counts.values()) == sorted(4 if x["state"] == "complete" else 2 for x in trials)
    assert ({x["seed"] for x in played}, {x["seed"] for x in fresh}) == (
        set(range(4)),
        set(range(4, 12)),
    )

    lines = Path("t/trials/episodes.jsonl").read_text().splitlines(keepends=True)
    Path("t/trials/episodes.jsonl").write_text("".join(lines[:-2]) + lines[-2][:30])  # as if killed
    assert cli(line, "--out", "t")[:2] == (0, out)
    assert len(episodes("t/trials")) == len(played)

    python, command, study = (x.split(":", 1)[1].strip() for x in out.splitlines()[-5:-2])
    config = eval(python, {"MPPIConfig": cmcgs_torch.MPPIConfig})
    Path("study.toml").write_text(f'tasks = "toy"\nplanners = "mppi"\nepisodes = 1\n{study}')
    assert cli("eval toy --episodes 1 --out a", *shlex.split(command))[0] == 0
    assert cli("run study.toml --out b")[0] == 0
    for folder in "ab":
        [stored] = json.loads(Path(folder, "settings.json").read_text())["configs"].values()
        assert stored == vars(config)


@dataclass(frozen=True, kw_only=True)
class PushConfig(Config):
    push: float = setting(0.6, above(0), "the action, always")


class Push(Planner[PushConfig]):
    def _plan(self, decision):
        if self.config.push == 0.7:
            raise ValueError("not this one")
        action = torch.full((decision.num_roots, 1), self.config.push / 5)
        return Plan(action, torch.ones(decision.num_roots, dtype=torch.long))


@pytest.mark.slow
def test_a_planner_of_ones_own_is_tuned_past_failing_and_hopeless_trials(capsys):
    space = {"push": [0.2, 0.7, 2.0]}
    tuned = cmcgs_torch.tune("toy", [Push], trials=8, space=space, episodes=2)
    assert tuned.best == {"Push": {"push": 2.0}}  # the toy task pays for large actions
    states = {(x.settings.get("push"), x.state) for x in tuned.trials}
    assert {(0.7, "failed"), (2.0, "complete")} <= states
    assert any(state == "pruned" for _, state in states)
    assert "not this one" in capsys.readouterr().err
    returns = {x.get("variant"): x["return"] for x in tuned.records}
    assert returns["tuned"] > returns[None]


def test_every_planner_has_a_space_of_its_own_fields():
    searching = [name for name, entry in PLANNERS.items() if entry.searches]
    found = ranges.spaces(Settings(tasks="toy", planners=[*searching, Push]), {})
    assert found.pop("Push") == {"discount": (0.85, 1), "push": pytest.approx((0.2, 1.8))}
    assert ranges.spaces(Settings(tasks="toy", planners=searching), found) == found

    settings = Settings(tasks="toy", planners="cem mppi", config={"iterations": 3})
    found = ranges.spaces(settings, ranges.from_words(["temperature=0.1..2", "clip-margin=none/0"]))
    assert found["mppi"] == {"temperature": (0.1, 2.0), "clip_margin": [None, 0.0]}
    assert "horizon" in found["cem"]
    assert "iterations" not in found["cem"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--space horizon", "as a=1..9"),
        ("--space horizon=9..3", "(low, high)"),
        ("--space horizon=0..3", "at least 1"),
        ("--space horizn=1..3", "did you mean horizon"),
        ("--space num_top=1..3", "num_top is no setting of mppi"),
        ("--space horizon=1..3 --horizon 4", "the same for all trials"),
        ("--trials 1", "at least 2"),
    ],
)
def test_a_bad_space_is_refused_before_any_work(more, message, refused):
    assert message in refused(f"tune toy --planners mppi --out t {more}")
    assert not Path("t").exists()

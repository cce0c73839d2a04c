"""Names, numbers, lists and paths as people type them, in flags and in study files."""

import json
import math
import os
import re
from pathlib import Path
from unittest import mock

import pytest

from cmcgs_torch.core.config import FRACTION, SWITCH, at_least
from cmcgs_torch.experiments.grid import spelling, study
from cmcgs_torch.experiments.grid.tasks import find_task, find_tasks

SHORT = "--episodes 1 --max-decisions 1 --workers 1"


@pytest.mark.parametrize(
    "text", ["12000", " 12k", "12K", "1.2e4", "12,000", "12_000", "12 000", "12'000", "0.012M"]
)
def test_whole_numbers(text):
    assert repr(spelling.value(at_least(1), "n", text)) == "12000"


@pytest.mark.parametrize(
    "text", ["12.000", "1,20", "12,00,0", "1.5", "1e-3", "k", "", "inf", "1e999"]
)
def test_what_is_no_whole_number_or_could_be_two_is_refused(text):
    with pytest.raises(ValueError, match="n is "):
        spelling.value(at_least(1), "n", text)


def test_fractions_switches_and_lists():
    assert {spelling.value(FRACTION, "x", x) for x in ("0.25", ".25", "0,25", "25e-2")} == {0.25}
    assert [spelling.value(SWITCH, "x", x) for x in ("Yes", "TRUE", "off")] == [True, True, False]
    assert spelling.listed("x", ["a,b,", " c"]) == ["a", "b", "c"]
    assert spelling.listed("x", ["500,1000", "12,000", "3,000, 6k"], int) == [
        *("500", "1000", "12,000", "3,000", "6k")
    ]


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        *[(x, "cheetah-run") for x in ("cheetah_run", "Cheetah-Run", "dm_control/cheetah-run-v0")],
        *[(x, "cheetah-run") for x in ("cheetah/run", "dmc_cheetah_run", "dmc:cheetah-run")],
        *[(x, "ball_in_cup-catch") for x in ("cup-catch", "cup_catch", "ball-in-cup-catch")],
        ("cartpole-balance-sparse", "cartpole-balance_sparse"),
        ("cmcgs/2D_navigation_boxes-v0", "2d-navigation-boxes"),
        ("pendulum-v1", "Pendulum-v1"),
        ("MountainCarContinuous-v0", "MountainCarContinuous-v0"),
    ],
)
def test_tasks(typed, name):
    assert find_task(typed).name == name


def test_flags_find_the_folder_that_their_plain_spelling_began(cli):
    plain = "compare toy --planners cmcgs cma-es --budget 1000 --device cpu --final-action best"
    typed = "compare Toy --planners CMCGS,cmaes --budget 1k --device CPU --final-action Best"
    assert cli(plain, *SHORT.split())[:2] == cli(typed, *SHORT.split())[:2]
    assert len(os.listdir("runs")) == 1


def test_a_study_file(tmp_path):
    (tmp_path / "plain.toml").write_text("""tasks = ["toy"]
        planners = ["cmcgs", "cem"]
        budgets = [10000, 12000]
        match = "time"
        max_decisions = 3
        variants = [{planner = "cem", clip_samples = true}]
        config = {max_nodes = [1, "none"], epsilon = 0.5}""")
    (tmp_path / "typed.toml").write_text("""task = "toy"
        Planners = "CMCGS, Cem"
        budget = [1e4, "12,000"]
        match = "Time"
        max-decisions = "3"
        variants = [{planner = "CEM", clip-samples = "yes"}]
        config = {max-nodes = "1, None", epsilon = "0,5"}""")
    assert study.read(tmp_path / "typed.toml") == study.read(tmp_path / "plain.toml")


def read(tmp_path, text):
    (tmp_path / "s.toml").write_text(f'tasks = "toy"\n{text}', "utf-8")
    return study.read(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('config.beta = "2,5"', "write 2.5 or [2, 5]"),
        ('budgets = "500 250"', "write 500250 or [500, 250]"),
        ('budgets = "100,200,300"', "write 100200300 or [100, 200, 300]"),
        ('slurm.time = "30m"', "30 million or 30 minutes"),
        ('config.time_limit = "1M"', "1 million or 1 minutes"),
        ('config.top_noise = "5m"', "5 million or 5 thousandths"),
        ('slurm.partition = "gpu\\nrm x"', "on one line"),
        ("video = True", "in lower case"),
        ("config.discount = .99", "a digit on each side"),
        ("config.discount = 0,99", "Write a decimal point"),
        ('checkpoint = "C:\\Users\\me"', "'single quotes'"),
        ("planners = cem", "straight quotes"),
        ("planners = “cem”", "straight quotes"),
        ("budgets = [12k]", "straight quotes"),
        ("env_kwargs = 3", "a table of key = value"),
    ],
)
def test_what_has_two_readings_or_none_is_refused_with_a_fitting_hint(text, said, tmp_path):
    with pytest.raises(ValueError, match=re.escape(said)):
        read(tmp_path, text)


def test_spaces_part_a_list_unless_the_whole_is_a_name(tmp_path):
    text = """planners = "cmcgs  cem, cmcgs fast"\nbudgets = "500 1000, 12 000"
        config = {final_action = "best mean_top", beta = "2 2.5"}"""
    found = read(tmp_path, text)
    assert (found.planners, found.budgets) == (("cmcgs", "cem", "cmcgs-fast"), (500, 1000, 12_000))
    assert found.config == {"final_action": ["best", "mean_top"], "beta": [2, 2.5]}
    names = [[x.name for x in find_tasks(text)] for text in ("toy Pendulum-v1", "cheetah run")]
    assert names == [["toy", "Pendulum-v1"], ["cheetah-run"]]


def test_keywords():
    typed = ["a=1", "b=1e-3", "c=FALSE", "d=None", "e=./inf.xml", "f=(-inf,2)", "g='7'", "h=x=y"]
    values = [1, 0.001, False, None, "./inf.xml", (-math.inf, 2), "7", "x=y"]
    assert spelling.keywords(typed) == dict(zip("abcdefgh", values, strict=True))


def test_every_path_may_start_with_a_tilde(cli, weights, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("study.toml").write_text('tasks = "toy"\nepisodes = 1')
    for line in (
        f"eval cartpole-balance --budget 50 {SHORT} --checkpoint=~/model.pth --out=~/res"
        " --action-repeat 8",
        "report ~/res --out=~/paper",
        "run ~/study.toml --out=~/study --dry-run",
        "convert ~/model.pth ~/model.safetensors",
    ):
        assert cli(line)[0] == 0
    assert set(os.listdir()) - {".cmcgs"} == {
        "model.pth",
        "model.safetensors",
        "paper",
        "res",
        "study.toml",
    }
    assert json.loads(Path("res/episodes.jsonl").read_text())["budget"] == 50


def test_a_read_only_folder_is_named(refused, monkeypatch):
    denied = PermissionError(13, "Permission denied")  # which root never gets
    monkeypatch.setattr("tempfile.TemporaryFile", mock.Mock(side_effect=denied))
    assert refused("eval toy --out out") == (
        "cmcgs: cannot write to out: it is read-only; choose another place\n"
    )


def test_help_has_the_common_flags_with_defaults_and_a_planners_on_request(cli):
    common = cli("eval --help")[1]
    flags = [line for line in common.splitlines() if line.startswith("  --")]
    assert len(flags) == " ".join(common.split()).count("(default: ") < 20
    assert "--elite-ratio" not in common
    own = {line.split()[0]: line for line in cli("eval --help CEM")[1].splitlines()}
    assert "12 / 10" in own["--horizon"]
    assert "--epsilon" not in own

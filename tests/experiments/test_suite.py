"""The suite's scores, and a quick part of it, so that no change narrows the default again."""

from pathlib import Path
from statistics import fmean

import pytest
from scipy import stats

from cmcgs_torch import evaluate
from cmcgs_torch.cli.main import main
from cmcgs_torch.experiments.grid import study
from cmcgs_torch.experiments.grid.arms import resolve
from cmcgs_torch.experiments.results.scores import scores
from cmcgs_torch.experiments.results.summary import summarise

STUDIES = Path(__file__).parents[2] / "studies"
SUITE = study.read(STUDIES / "suite.toml")
TUNED_ON = SUITE.scores["zoo"] | SUITE.scores["annex"]


@pytest.mark.parametrize("task", TUNED_ON)
def test_auto_solves_each_problem_that_it_was_tuned_on(task):
    """These seeds are neither those that chose its rules nor those of the manual."""
    zero, one = TUNED_ON[task]
    name = str(STUDIES / "suite" / task.replace(":", ".py:"))
    rows = evaluate(name, "cmcgs-auto", budget=3000, episodes=4, batch=4, seed=500)
    # One episode of these can miss a goal or need another swing.
    least = 0.7 if task in ("zoo:boxes", "zoo:pendulum", "zoo:parking", "annex:lander") else 0.82
    assert (fmean(x["return"] for x in rows) - zero) / (one - zero) > least


def test_auto_passes_the_papers_boxes_with_few_steps():
    """An arrival earns about 1.15, and a crash -1."""
    rows = evaluate(
        "2d-navigation-boxes", "cmcgs-auto", budget=1000, episodes=128, batch=128, seed=500
    )
    assert fmean(x["return"] for x in rows) > 0.85


@pytest.mark.slow
def test_every_task_of_the_suite_loads_and_has_its_scores():
    tasks = {arm.task for arm in resolve(SUITE).arms}
    assert tasks == {task for part in SUITE.scores.values() for task in part}


def test_a_score_is_the_mean_of_its_tasks_each_cut_at_minus_one():
    returns = {"a": [2, 4, 6], "b": [-900, -700], "c": [1, 1]}
    records = [
        {"task": task, "planner": planner, "seed": seed, "return": x, "budget": 5}
        for planner, tasks in (("cem", "abc"), ("mppi", "ab"))
        for task in tasks
        for seed, x in enumerate(returns[task])
    ]
    anchors = {"one": {"a": (0, 8), "b": (0, 10)}, "two": {"c": (-1, 1)}}
    found = scores(summarise(records, by_budget=True), anchors)
    assert [(x.part, x.planner, x.mean.mean, x.worst, x.worst_task, x.episodes) for x in found] == [
        ("one", "cem", -0.25, -1, "b", 5),
        ("one", "mppi", -0.25, -1, "b", 5),
        ("two", "cem", 1, 1, "c", 2),
        ("all", "cem", pytest.approx(0.5 / 3), -1, "b", 7),
    ]
    reach = stats.t.ppf(0.975, 1) * stats.sem([0.25, 0.5, 0.75]) / 2  # b is cut, and does not vary
    assert found[0].mean[1:] == pytest.approx((-0.25 - reach, -0.25 + reach))


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("[scores.small]\ntoy = [0, 1.5]", "small  cem"),
        ("[scores.small]\ntoys = [0, 1]", "the scores name toys"),
        ("[scores.small]\ntoy = [1, 0]", "a higher one"),
        ("[scores.small]\ntoy = 1", "a higher one"),
        ("[scores]\ntoy = [0, 1]", "[scores.small]"),
    ],
)
def test_a_study_prints_its_scores_or_names_their_fault(table, said, tmp_path, capsys):
    head = 'tasks = ["toy"]\nplanners = ["cem"]\nepisodes = 2\nworkers = 1\nbudgets = [500]\n'
    (tmp_path / "s.toml").write_text(head + table)
    status = main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "run")])
    assert bool(status) == (said != "small  cem")
    assert said in "".join(capsys.readouterr())

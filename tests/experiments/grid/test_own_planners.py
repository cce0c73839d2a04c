"""A user's `Planner` subclass, wherever a planner's name goes."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig, Plan, Planner, evaluate
from cmcgs_torch.core.config import FRACTION, Config, setting

MINE = """
from dataclasses import dataclass
from cmcgs_torch import CEM, CEMConfig
from cmcgs_torch.core.config import FRACTION, setting

@dataclass(frozen=True, kw_only=True)
class Settings(CEMConfig):
    shrink: float = setting(1.0, FRACTION, "of the action")

class My_CEM(CEM):
    def __init__(self, *given, config=Settings(), **options):
        super().__init__(*given, config=config, **options)

    def _plan(self, decision):
        plan = super()._plan(decision)
        return type(plan)(self.config.shrink * plan.action, plan.model_steps)

number = 3
"""


@dataclass(frozen=True, kw_only=True)
class StillConfig(Config):
    level: float = setting(0.0, FRACTION, "the action")
    note: str = "a plain field"


class Still(Planner[StillConfig]):
    def _plan(self, decision):
        action = torch.full((decision.num_roots, 1), self.config.level)
        return Plan(action, torch.zeros(decision.num_roots, dtype=torch.long))


def returns(rows, name):
    return [row["return"] for row in rows if row["planner"] == name]


def test_a_class_gets_the_seeds_the_presets_and_its_own_settings(tmp_path):
    class Same(CMCGS):
        def __init__(self, *given, **options):
            super().__init__(*given, **options)

    class Fast(CMCGS):
        def __init__(self, *given, config=CMCGSConfig.fast(num_top=7), **options):  # noqa: B008
            super().__init__(*given, config=config, **options)

    planners = [CMCGS, Same, Fast, Still]
    options = {"budget": 200, "episodes": 2, "max_decisions": 3, "level": 0.5, "out": tmp_path}
    rows = evaluate("2d-navigation-circles", planners, **options)
    assert returns(rows, "Same") == returns(rows, "cmcgs") != returns(rows, "Still")
    configs = json.loads((tmp_path / "settings.json").read_text())["configs"]
    same, fast, still = (configs[f"2d-navigation-circles/{x.__name__}"] for x in planners[1:])
    assert (same["epsilon"], fast["num_top"], fast["budget"], still["level"]) == (0.7, 7, 200, 0.5)


@pytest.mark.draws
@pytest.mark.slow
def test_a_file_goes_through_workers_time_matching_and_the_report(cli, refused, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    Path("mine.py").write_text(MINE)
    line = "compare toy --planners cmcgs cem mine.py:My_CEM --budget 500 --episodes 2 --out out"
    status, out, _ = cli(f"{line} --workers 2 --reference mine:My_CEM")
    rows = [json.loads(x) for x in Path("out/episodes.jsonl").read_text().splitlines()]
    assert (status, "paired difference to mine:My_CEM" in out) == (0, True)
    assert sorted(returns(rows, "mine:My_CEM")) == sorted(returns(rows, "cem"))
    assert cli(f"{line}2 --match time --workers 1")[0] == cli("report out2")[0] == 0
    assert (
        "mine:My_CEM"
        in json.loads(Path("out2/settings.json").read_text())["matched_budgets"]["toy"]
    )
    assert r"mine:My\_CEM" in Path("out2/report.tex").read_text()
    Path("mine.py").write_text(MINE.replace("shrink *", "shrink * -1 *"))
    assert "code_sha256 for toy/mine:My_CEM" in refused(line)


def test_a_study_finds_the_file_beside_it_and_varies_its_settings(cli):
    Path("here").mkdir()
    Path("here/mine.py").write_text(MINE)
    study = 'tasks = "toy"\nplanners = ["mine:My_CEM"]\nepisodes = 1\nbudgets = [500]\n'
    study += '[[variants]]\nplanner = "mine.py:My_CEM"\nshrink = 0\n[[variants]]\nshrink = 1\n'
    Path("here/study.toml").write_text(study)
    status, out, _ = cli("run here/study.toml --workers 1")
    assert (status, "(shrink=0.0)" in out, "(shrink=1.0)" in out) == (0, True, True)


def test_what_is_no_planner_is_named(refused):
    class Deaf(CEM):
        def __init__(self, model, low, high):
            super().__init__(model, low, high, config=CEMConfig())

    Path("mine.py").write_text(MINE)
    assert "has no class 'Other'" in refused("eval toy --planner mine:Other")
    assert "mine:number is 3; expected a subclass" in refused("eval toy --planner mine:number")
    assert "cannot import yours" in refused("eval toy --planner yours:Mine")
    for planner, message in (
        (Planner, "write its _plan"),
        (Deaf, "Deaf cannot be given its budget"),
        (Still(max, [0], [1]), "expected a subclass"),
        (type("cem", (CEM,), {}), "rename the class"),
        ([Still, Still], "a name twice"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluate("toy", planner)

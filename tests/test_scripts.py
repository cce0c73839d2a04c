import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from cmcgs_torch import machine
from cmcgs_torch.experiments.results.merge import merge

SCRIPTS = Path(__file__).parents[1] / "scripts"


def test_the_planet_table_plays_a_folder_of_weights_once(weights, script, monkeypatch, tmp_path):
    def table(*more):
        line = "--tasks Cartpole_Swingup --budget 0.2k --max-decisions 2 --workers 1 --device cpu"
        paths = ["--checkpoint", tmp_path, "--out", tmp_path / "out", "--action-repeat", "planet"]
        return script(f"{SCRIPTS / 'planet_table.py'} {line} --time-horizon 20", *paths, *more)

    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    shutil.move(weights, tmp_path / "cartpole-swingup.pth")
    status, out, _ = table("--episodes", "2")
    assert status == 0
    assert [line.split("|")[4].strip() for line in out.splitlines()[2:5]] == ["2"] * 3
    for folder, horizon in (("time", 20), ("steps", 12)):
        header = json.loads((tmp_path / f"out/cartpole-swingup/{folder}/settings.json").read_text())
        assert header["configs"]["cartpole-swingup/cem"]["horizon"] == horizon

    # Another machine can print the finished table, but not add episodes at "equal" time.
    monkeypatch.setattr(machine, "hardware", lambda device: "another")
    assert table("--episodes", "2")[:2] == (0, out)
    status, _, error = table("--episodes", "3")
    assert status == 1
    assert "matched time on" in error


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.slow
def test_the_planet_table_gives_cem_its_best_tuning_trial(weights, cli, script, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    study = (
        'tasks = "cartpole-swingup"\nplanners = "cem"\nbudgets = 200\nepisodes = 1\nseed = 100\n'
    )
    study += "max_decisions = 3\nworkers = 1\n[config]\nhorizon = [2, 7]\nclip_samples = true"
    Path("tuning.toml").write_text(study)
    assert cli("run tuning.toml --out tuning")[0] == 0
    trials = map(json.loads, Path("tuning/episodes.jsonl").read_text().splitlines())
    best = max(trials, key=lambda trial: trial["return"])["variant"]

    line = f"{SCRIPTS / 'planet_table.py'} --budget 200 --episodes 2 --max-decisions 1 --workers 1"
    line += " --tuning tuning --out out --tasks"
    assert script(line, "cartpole-swingup")[0] == 0
    for folder in ("time", "steps"):
        header = json.loads(Path(f"out/cartpole-swingup/{folder}/settings.json").read_text())
        cem = header["configs"]["cartpole-swingup/cem"]
        assert (f"horizon={cem['horizon']}" in best, cem["clip_samples"]) == (True, True)
    assert "another --seed" in script(line, "cartpole-swingup", "--seed", 99)[2]
    other = ["--checkpoint", weights, "--action-repeat", 8]
    assert "other weights" in script(line, "cartpole-swingup", *other)[2]
    assert "no episodes of cem on cheetah-run" in script(line, "cheetah-run")[2]


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.long
def test_the_planet_table_also_plays_the_best_trial_of_cmcgs(cli, script, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    study = 'tasks = "cartpole-swingup"\nplanners = "cmcgs"\nbudgets = 300\nepisodes = 1\n'
    study += "seed = 9\nmax_decisions = 3\nworkers = 1\n"
    study += "[config]\nmax_depth = [4, 7]\nwarm_start = true"
    Path("tuning.toml").write_text(study)
    assert cli("run tuning.toml --out tuning")[0] == 0
    best = max(merge([Path("tuning")]).records, key=lambda trial: trial["return"])["config"]

    line = f"{SCRIPTS / 'planet_table.py'} --budget 200 --episodes 2 --max-decisions 1 --workers 1"
    status, out, _ = script(f"{line} --cmcgs-tuning tuning --out out --tasks cartpole-swingup")
    assert (status, "CMCGS, tuned" in out) == (0, True)
    played = {(x["planner"], x["variant"]): x["config"] for x in merge([Path("out")]).records}
    assert played["cmcgs", "tuned"] == best | {"budget": 200}
    assert not played["cmcgs", ""]["warm_start"]


def test_forecasts_are_sorted_by_how_the_cheetah_lay_at_their_ends():
    flips = runpy.run_path(str(SCRIPTS / "flips.py"))
    record = {
        "horizon": 2,
        "pitch": [[0, 360], [10, 350], [-100, 360], [-180, 360], [-180, 360]],
        "reward": [[4, 4], [4, 4], [1, 4], [0, 4], [0, 4]],
        "forecast": [[9, 9], [8, 9], [6, 9], [3, 9]],
    }
    assert flips["table"](record)[1:] == [
        ["running", "2", "5", "9.0", "8.0"],
        ["tipping over", "1", "2", "7.0", "3.0"],
        ["tipped over", "1", "1", "3.0", "0.0"],
    ]
    record["pitch"][1][1] = 460  # a somersault, which ends upright
    # Returns of 9 and 20, whose interval is 12.71 × 5.5 to each side.
    assert flips["counts"]([record])[1] == ["2", "14 [-55, 84]", "2", "2", "1"]


def test_the_replay_of_the_flips_plays_the_episodes_of_the_command(cli, script):
    short = "--episodes 2 --seed 3 --max-decisions 7 --max-depth 6"
    assert script(f"{SCRIPTS / 'flips.py'} {short} --json flips.json")[0] == 0
    assert cli(f"eval cheetah-run --planner cmcgs-fast --batch 2 {short} --out out")[0] == 0
    record = json.loads(Path("flips.json").read_text())
    returns = [x["return"] for x in merge([Path("out")]).records]
    assert np.sum(record["reward"], 0) == pytest.approx(returns, abs=7 * 0.005)
    assert np.shape(record["forecast"]) == (2, 2)


def test_optimism_follows_cmcgs_through_its_layers_and_its_rollout(script):
    line = f"{SCRIPTS / 'optimism.py'} cartpole-balance --budgets 400 --episodes 2 --json x.json"
    line += " --cmcgs initial_depth=2 max_depth=2 rollout_length=1 --max-decisions"
    assert script(line, 6)[0] == 0
    found = json.loads(Path("x.json").read_text())["budgets"]["400"]
    assert found["the plan promises"] == pytest.approx(found["the task pays"], rel=0.1)
    assert "the horizon's 3" in script(line, 3)[2]
    # Nine steps pay for one iteration, so the graph stays as it began.
    unlimited = line.replace("400", "9").replace("max_depth=2", "max_depth=none num_trajectories=3")
    assert "the horizon's 3" in script(unlimited, 3)[2]


def test_optimism_holds_each_forecast_to_the_states_that_its_actions_reached(cli, script):
    short = "cartpole-balance --horizon 1 --episodes 2 --seed 3"
    line = f"{SCRIPTS / 'optimism.py'} {short} --budgets 40"
    assert script(line, "--max-decisions", 9, "--json", "found.json")[0] == 0
    assert (
        cli(f"eval {short} --planner cem --budget 40 --batch 2 --max-decisions 8 --out o")[0] == 0
    )
    found = json.loads(Path("found.json").read_text())["budgets"]["40"]
    paid = [x["return"] / 8 for x in merge([Path("o")]).records]
    assert found["the task pays"] == pytest.approx(paid)
    # The cartpole's model has the task's own reward, and knows it well.
    for name in ("the plan promises", "forecast for the actions played", "at the states reached"):
        assert found[name] == pytest.approx(paid, rel=0.1)
    assert "more decisions than" in script(line, "--max-decisions", 1)[2]

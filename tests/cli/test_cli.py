"""The commands, as a user runs them."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from fakes import kaixhin_checkpoint

from cmcgs_torch.experiments.play import matching
from cmcgs_torch.experiments.results.store import Store

TOY = "compare toy --planners random cem --budget 2000 --workers 1 --out out"
PIXELS = "cartpole-swingup --checkpoint model.pth --budget 200 --max-decisions 3 --workers 1"
PIXELS += " --action-repeat 8"


def episodes(folder="out"):
    return [json.loads(line) for line in Path(folder, "episodes.jsonl").read_text().splitlines()]


def returns(folder="out"):
    return {(e["planner"], e["seed"]): e["return"] for e in episodes(folder)}


@pytest.mark.draws
def test_compare_from_pixels(cli, weights):
    imageio_ffmpeg = pytest.importorskip("imageio_ffmpeg")
    status, out, _ = cli(f"compare {PIXELS} --episodes 2 --seed 7 --video --out out")
    assert status == 0
    assert list(returns()) == [("cmcgs", 7), ("cem", 7), ("cmcgs", 8), ("cem", 8)]
    for episode in episodes():
        assert episode["decisions"] == 3
        assert 150 < episode["model_steps_per_decision"] <= 200
        assert episode["seconds_per_decision"] > 0
    assert "paired difference to cmcgs" in out
    assert Path("out/returns.png").read_bytes().startswith(b"\x89PNG")
    assert imageio_ffmpeg.count_frames_and_secs("out/videos/cartpole-swingup_cem_8.mp4")[0] == 4
    header = json.loads(Path("out/settings.json").read_text())
    assert header["format_version"] == 1
    assert header["configs"]["cartpole-swingup/cmcgs"]["budget"] == 200
    assert len(header["checkpoint_sha256"]["cartpole-swingup"]) == 64
    assert header["versions"]["torch"] == torch.__version__

    # An episode depends on its seed, and not on what else was played.
    assert cli(f"eval {PIXELS} --planner cem --episodes 1 --seed 8 --out alone")[0] == 0
    assert returns("alone")["cem", 8] == returns()["cem", 8] != returns()["cem", 7]


def test_a_batch_of_state_observations_from_a_folder_of_checkpoints(cli):
    Path("weights").mkdir()
    torch.save(kaixhin_checkpoint(embedding=8, observations=5), "weights/cartpole-balance.pth")
    line = "eval cartpole-balance --checkpoint weights --budget 100 --max-decisions 2 --workers 1"
    assert cli(f"{line} --action-repeat 8 --episodes 3 --batch 2 --out out")[0] == 0
    assert [(e["seed"], e["batch"]) for e in episodes()] == [(0, 2), (1, 2), (2, 1)]
    assert len(set(returns().values())) == 3


def test_the_same_command_finds_its_folder_and_more_episodes_extend_it(cli):
    line = "eval toy --planner random --workers 1 --episodes"
    assert cli(line, 2)[0] == cli(line, 3)[0] == 0
    [folder] = Path("runs").iterdir()
    assert [episode["seed"] for episode in episodes(folder)] == [0, 1, 2]
    assert cli(line, 1, "--budget", 50)[0] == 0
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("cut", [1, 30, 330])
def test_a_torn_last_line_is_mended(cli, cut, batch):
    cli(f"{TOY} --episodes 3 --batch {batch}")
    whole, path = returns(), Path("out/episodes.jsonl")
    path.write_bytes(path.read_bytes()[:-cut])
    assert cli(f"{TOY} --episodes 3 --batch {batch}")[0] == 0
    assert returns() == whole
    assert len(episodes()) == 6


def test_a_folder_is_never_mixed_or_harmed(cli, refused):
    cli(f"{TOY} --episodes 2")
    path = Path("out/episodes.jsonl")
    before = path.read_bytes()
    assert "budget for toy/random is 2000 there and 900 here" in refused(f"{TOY} --budget 900")
    assert "seed is 0 there and 1 here" in refused(f"{TOY} --seed 1")
    with Store(Path("out")).locked():
        assert "another command" in refused(TOY)
    path.write_bytes(b"{}\n" + before)
    assert "line 1 of" in refused(TOY)
    Path("out/settings.json").write_text('{"format_version": 2}')
    assert "upgrade" in refused(TOY)
    Path("out/settings.json").unlink()
    assert "no settings.json" in refused(TOY)
    assert path.read_bytes() == b"{}\n" + before


def test_a_setting_that_a_folder_predates_counts_as_its_default(cli, refused):
    line = "eval toy --budget 100 --workers 1 --out out --episodes"
    assert cli(f"{line} 1")[0] == 0
    header = json.loads(Path("out/settings.json").read_text())
    del header["configs"]["toy/cmcgs"]["clip_margin"]
    Path("out/settings.json").write_text(json.dumps(header))
    assert "clip_margin for toy/cmcgs is None there" in refused(f"{line} 2 --clip-margin 0.5")
    assert cli(f"{line} 2")[0] == 0
    assert len(episodes()) == 2


def test_other_weights_under_the_same_name_are_refused(cli, refused, weights):
    assert cli(f"eval {PIXELS} --episodes 1 --out out")[0] == 0
    torch.save(kaixhin_checkpoint(seed=1), weights)
    assert "checkpoint hash" in refused(f"eval {PIXELS} --episodes 1 --out out")


def test_a_full_disk_keeps_what_was_finished(cli, monkeypatch):
    append = Store._append

    def fills_up(store, data):
        full = store.episodes_path.exists()
        append(store, data[:20] if full else data)
        if full:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Store, "_append", fills_up)
        status, _, error = cli(f"{TOY} --episodes 2")
    assert status == 1
    assert "No space left" in error
    assert "has 1 finished" in cli(f"{TOY} --episodes 2")[2]
    assert len(episodes()) == 4


def test_matching_time_finds_the_budget_and_keeps_it(cli, monkeypatch):
    def clock(planner, state):
        """CMCGS takes 3 a step; CEM takes 1 a step, and 200 a decision."""
        budget, timed = planner.config.budget, type(planner).__name__ == "CEM"
        return planner.plan(state), budget + 200 if timed else 3 * budget

    monkeypatch.setattr(matching, "timed", clock)
    monkeypatch.setattr(matching, "_MAX_ROUNDS", 8)
    line = "compare toy --match time --budget 400 --workers 1 --out out --episodes"
    assert "of cmcgs's time" in cli(line, 1)[1]
    monkeypatch.setattr(matching, "timed", None)
    assert cli(line, 2)[0] == 0
    assert [e["budget"] for e in episodes()] == pytest.approx([400, 1000] * 2, rel=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eval toy --planner mcts", "choose from cmcgs"),
        ("eval cheeta-run", "did you mean cheetah-run"),
        ("eval toy --epsilon 2", "epsilon is 2.0; expected a number from 0 to 1"),
        ("eval toy --budget many", "--budget is 'many'; expected an integer"),
        ("eval toy --episodes 0", "--episodes is 0"),
        ("eval toy --seed -1", "--seed is -1"),
        ("eval toy --horizon 3", "a setting of cem"),
        ("eval toy --device cuda:99", "--device cpu"),
        ("eval toy --checkpoint model.pth", "drop --checkpoint"),
        ("eval toy --action-repeat 2", "drop --action-repeat"),
        ("eval toy --budget 1000000000000", "the limit is 1,000,000,000"),
        ("eval toy --episodes 1000000000", "from 1 to 1,000,000"),
        ("compare toy --episodes 600k", "1,200,000 episodes, and the limit is 1,000,000"),
        ("eval toy --batch 100000 --episodes 100000", "100,000 episodes in a batch"),
        ("eval toy --threads 1e9", "from 1 to 1,024"),
        ("eval toy --budget 12.000", "if that means 12000"),
        ("eval toy --out model.pth", "model.pth is a file, not a folder"),
        ("eval toy --out model.pth/results", "model.pth is a file, not a folder"),
        ("bench --only ward --json model.pth/x.json", "model.pth is a file, not a folder"),
        ("convert model.pth model.pth/x.pth", "model.pth is a file, not a folder"),
        ("run missing.toml", "missing.toml: No such file"),
        ("compare toy TOY", "twice"),
        ("compare toy --reference mppi", "did not run"),
        ("compare toy --planners cem cem", "twice"),
        ("compare toy --planners cem random --match time", "add it to --planners"),
        ("eval hopper-hop", "pass --checkpoint"),
        ("eval cheetah-run --checkpoint model.pth", "model.pth: these weights are for 1 actions"),
        ("eval cheetah-run --checkpoint missing.pth", "missing.pth: no such file"),
        ("train hopper-hop", "choose from ball_in_cup-catch"),
        ("train cheetah-run --scale 0", "--scale is 0"),
        ("play", "choose from"),
    ],
)
def test_refused_before_any_work(refused, weights, line, message):
    error = refused(line)
    assert (message in error, len(error) < 260, "resumes" in error) == (True, True, False)
    assert os.listdir() == ["model.pth"]


def test_a_request_that_cannot_fit(refused):
    assert "GB of memory" in refused("eval toy --workers 1 --buffer-size 10000000000")


def test_doctor(cli, tmp_path, monkeypatch):
    status, out, _ = cli("doctor")
    assert status == 0
    assert "MUJOCO_GL=" in out
    (tmp_path / "planet-2.0.dist-info").mkdir()
    (tmp_path / "planet-2.0.dist-info/METADATA").write_text("Name: planet\nVersion: 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    status, out, _ = cli("doctor")
    assert status == 1
    assert "pip uninstall planet" in out


@pytest.mark.slow
def test_a_back_end_that_cannot_render_names_the_packages(tmp_path):
    command = [sys.executable, "-m", "cmcgs_torch", "eval", "cheetah-run"]
    environment = {**os.environ, "MUJOCO_GL": "disable"}
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "apt-get install libegl1" in line


def test_planners_with_different_presets_share_the_first_ones_budget(cli):
    line = "compare toy --planners cmcgs-fast cem --episodes 1 --max-decisions 1 --workers 1"
    assert cli(line, "--out", "out")[0] == 0
    configs = json.loads(Path("out/settings.json").read_text())["configs"]
    assert [config["budget"] for config in configs.values()] == [3000, 3000]

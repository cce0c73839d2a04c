"""Weights under a wrong convention: the warning, and `cmcgs convert --detect`."""

import json
from pathlib import Path

import pytest

import planet
from cmcgs_torch.experiments.training import detect

PLAY = "eval cartpole-swingup --budget 600 --episodes 1 --max-decisions 40 --workers 1 --out out"


def test_sound_weights_get_no_warning_and_a_wrong_repeat_gets_one(cli, refused):
    assert "warning" not in cli(PLAY)[2]
    assert "action_repeat is None there and 2 here" in refused(PLAY, "--action-repeat", 2)
    status, _, said = cli(PLAY, "--action-repeat", 2, "--out", "other")
    assert (status, said.count("mispredicts the rewards"), "--detect" in said) == (0, 1, True)
    assert json.loads(Path("other/episodes.jsonl").read_text().splitlines()[0])["return"] < 80
    cli("report out other")
    assert "at repeat 2" in Path("out/report.csv").read_text()


def test_a_wrong_preprocessing_gets_the_warning(cli):
    planet.convert("cartpole-swingup", "wrong.safetensors", preprocessing="unit")
    assert "mispredicts" in cli(PLAY, "--checkpoint", "wrong.safetensors")[2]


@pytest.mark.slow
def test_detect_recovers_what_it_is_not_given(cli, monkeypatch):
    monkeypatch.setattr(detect, "_REPEATS", (4,))
    monkeypatch.setattr(detect, "_SECOND", 40)
    monkeypatch.setattr(detect, "_EPISODES", 2)
    planet.convert("cartpole-swingup", "wrong.safetensors", preprocessing="unit", action_repeat=2)
    given = (
        "--activation relu --encoder-activation relu --reward-input belief-state --render 320x240"
    )
    status, out, _ = cli("convert wrong.safetensors right.safetensors --detect", *given.split())
    assert (status, "cannot tell it from posterior" in out) == (0, True)
    spec = planet.load("right.safetensors").spec
    assert (spec.preprocessing, spec.action_repeat, spec.first_step) == ("5-bit", 8, "transition")


def test_detect_says_when_nothing_fits(refused, cli, weights, monkeypatch):
    monkeypatch.setattr(detect, "_SECOND", 20)
    monkeypatch.setattr(detect, "_EPISODES", 2)
    assert "add --task" in refused("convert model.pth new.safetensors --detect")
    given = (
        "--activation relu --encoder-activation relu --reward-input belief-state --render 64x64 "
    )
    given += (
        "--preprocessing unit --action-repeat 8 --first-step transition --task cartpole-balance"
    )
    status, _, said = cli("convert model.pth new.safetensors --detect", *given.split())
    assert (status, "cannot tell" in said, Path("new.safetensors").exists()) == (1, True, False)

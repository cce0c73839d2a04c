"""Every layout, conversions, and files that must be refused."""

import argparse
import json
import os
import pickle
import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from fakes import kaixhin_checkpoint

import planet
from planet import files


def same_weights(first, second):
    torch.testing.assert_close(
        *(files.read(x).state_dict() for x in (first, second)), atol=0, rtol=0
    )


def save_folder(content, folder):
    """The layout of PlaNet_PyTorch, with a fourth reward layer that changes nothing."""
    names = {
        "fc_embed_state_action": "fc_state_action",
        "fc_embed_belief_prior": "fc_rnn_hidden",
        "fc_embed_belief_posterior": "fc_rnn_hidden_embedded_obs",
    }
    rssm = {}
    for key, value in content["transition_model"].items():
        layer, kind = key.split(".")
        if layer.startswith("fc_state_"):
            for part, half in zip(("mean", "stddev"), value.chunk(2), strict=True):
                rssm[f"fc_state_{part}_{layer[9:]}.{kind}"] = half
        else:
            rssm[f"{names.get(layer, layer)}.{kind}"] = value
    reward = {key.replace("fc3", "fc4"): value for key, value in content["reward_model"].items()}
    reward |= {"fc3.weight": torch.eye(12), "fc3.bias": torch.zeros(12)}
    reward["fc1.weight"] = reward["fc1.weight"].roll(4, dims=1)  # the state comes first
    encoder = {key.replace("conv", "cv"): value for key, value in content["encoder"].items()}
    folder.mkdir(parents=True)
    for name, part in (("rssm", rssm), ("reward_model", reward), ("encoder", encoder)):
        torch.save(part, folder / f"{name}.pth", _use_new_zipfile_serialization=False)


def imagined(source, **overrides):
    world = planet.load(source, precision="fp32", seed=0, **overrides)
    latent = world.observe(
        world.initial(2), [[1], [-1]], torch.ones(2, 64, 64, 3, dtype=torch.uint8)
    )
    return world.imagine(latent, torch.ones(2, 1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_folder_with_its_arguments_one_level_up(weights, tmp_path, encoding):
    folder = tmp_path / "run" / "episode_9"
    save_folder(kaixhin_checkpoint(), folder)
    arguments = {"domain_name": "cartpole", "task_name": "swingup", "action_repeat": 3}
    (folder.parent / "args.json").write_text(json.dumps(arguments), encoding)
    spec = planet.load(folder).spec
    assert (spec.task, spec.action_repeat, spec.reward_depth) == ("cartpole-swingup", 3, 4)
    assert (spec.render_size, spec.first_step) == ((64, 64), "posterior")
    torch.testing.assert_close(imagined(folder), imagined(weights))


def test_mbrl_libs_flat_file(weights, tmp_path):
    names = {
        r"transition_model.fc_embed_state_action": "belief_model.embedding_layer.0",
        r"transition_model.rnn": "belief_model.rnn",
        r"transition_model.fc_embed_belief_(\w+)": r"\1_transition_model.0",
        r"transition_model.fc_state_(\w+)": r"\1_transition_model.2",
        r"encoder.conv(\d)": lambda found: f"encoder.convs.{int(found[1]) - 1}.0",
        r"reward_model.fc(\d)": lambda found: f"reward_model.{2 * int(found[1]) - 2}",
    }
    flat = {"decoder.fc.weight": torch.zeros(3)}
    for key, value in files.read(weights).state_dict().items():
        for pattern, replacement in names.items():
            key = re.sub(pattern, replacement, key)
        flat[key] = value
    (tmp_path / "mbrl").mkdir()
    torch.save(flat, tmp_path / "mbrl" / "planet.pth")
    same_weights(tmp_path / "mbrl", weights)
    assert planet.load(tmp_path / "mbrl").spec.render_size == (64, 64)


def test_dreamers_file_means_elu_unless_overridden(tmp_path):
    path = tmp_path / "dreamer.pth"
    torch.save({**kaixhin_checkpoint(), "actor_model": {}, "value_model": {}}, path)
    assert planet.load(path).spec.activation == "elu"
    assert planet.load(path, activation="relu").spec.activation == "relu"


def test_safetensors_loses_nothing(cli, tmp_path):
    save_folder(kaixhin_checkpoint(), tmp_path / "folder")
    assert cli("convert folder a.safetensors --preprocessing unit --action-repeat 5")[0] == 0
    same_weights("folder", "a.safetensors")
    expected = planet.load("folder", preprocessing="unit", action_repeat=5).spec
    assert planet.load("a.safetensors").spec == expected


def test_back_to_kaixhins_layout(cli, weights):
    assert cli("convert model.pth a.safetensors")[0] == cli("convert a.safetensors b.pth")[0] == 0
    content = torch.load("b.pth", weights_only=True)
    torch.testing.assert_close({x: content[x] for x in kaixhin_checkpoint()}, kaixhin_checkpoint())
    assert cli("convert model.pth c.pth --reward-input state-belief")[0] == 0
    torch.testing.assert_close(imagined("c.pth"), imagined(weights, reward_input="state-belief"))


def prefixed(parts, prefix):
    return {name: {prefix + key: x for key, x in part.items()} for name, part in parts.items()}


def flattened(parts, prefix=""):
    return {f"{prefix}{name}.{key}": x for name, part in parts.items() for key, x in part.items()}


BESIDE = {
    "best": np.float64(3),
    "returns": np.arange(5),
    "random": np.random.RandomState(0).get_state(),
    "objects": np.array([{}, None]),
    "args": argparse.Namespace(rate=np.float32(1), out=Path("runs")),
}
SAVED_AS = {
    "DataParallel": lambda parts: prefixed(parts, "module."),
    "compiled in DDP": lambda parts: prefixed(parts, "module._orig_mod."),
    "a wrapper of one's own": lambda parts: prefixed(parts, "net."),
    "one module": flattened,
    "Lightning": lambda parts: {"epoch": 3, "state_dict": flattened(parts, "agent.world.")},
    "wrapped parts of one module": lambda parts: flattened(
        prefixed(parts, "_orig_mod."), "module."
    ),
    "nested": lambda parts: {"model": parts},
    "NumPy beside": lambda parts: parts | BESIDE,
}


@pytest.mark.parametrize("how", SAVED_AS)
@pytest.mark.parametrize("zipped", [True, False])
def test_weights_load_as_people_save_them(how, zipped, weights):
    path = weights.with_name("theirs.pth")
    torch.save(SAVED_AS[how](torch.load(weights)), path, _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(files.read(path).state_dict(), files.read(weights).state_dict())


@pytest.mark.parametrize(
    "save",
    [
        partial(torch.save, pickle_protocol=4),
        partial(torch.save, pickle_protocol=5, _use_new_zipfile_serialization=False),
        lambda content, path: path.write_bytes(pickle.dumps(content)),
        lambda content, path: torch.save(content | {"log": defaultdict(list, a=[1])}, path),
    ],
)
def test_a_sound_file_that_cannot_be_read_safely_is_not_called_damaged(save, weights):
    save(torch.load(weights), weights)
    with pytest.raises(planet.CheckpointError, match="only the state dicts") as refusal:
        planet.load(weights)
    assert "damaged" not in str(refusal.value).replace(str(weights), "")


def test_convert_neither_overwrites_nor_drops_a_convention(cli, refused, weights):
    assert "--force" in refused("convert model.pth model.pth")
    assert "activation" in refused("convert model.pth new.pth --activation elu")
    assert "relu, elu" in refused("convert model.pth new.safetensors --activation tanh")
    assert ".safetensors or .pth" in refused("convert model.pth new.bin")
    assert os.listdir() == ["model.pth"]
    assert cli("convert model.pth model.pth --force")[0] == 0


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_that_would_run_code(tmp_path, zipped):
    content = {"transition_model": Payload(tmp_path / "ran")}
    torch.save(content, tmp_path / "bad.pth", _use_new_zipfile_serialization=zipped)
    with pytest.raises(ValueError, match=r"bad\.pth.*would run code"):
        planet.load(tmp_path / "bad.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [".pth", ".safetensors"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: b"<html>Not found</html>", "damaged"),
        (
            lambda data: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
            "git lfs pull",
        ),
    ],
)
def test_damaged_files(weights, suffix, damage, message):
    path = weights.with_name(f"bad{suffix}")
    planet.convert(weights, path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(planet.CheckpointError, match=f"bad{suffix}.*{message}"):
        planet.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.pop("transition_model"), "unknown layout with keys reward_model"),
        (lambda c: c.pop("encoder"), "'encoder' is missing"),
        (lambda c: c["transition_model"].pop("fc_state_prior.weight"), "fc_state_prior"),
        (lambda c: c["encoder"].pop("conv3.bias"), "conv3.bias"),
        (lambda c: c["reward_model"].update({"fc2.bias": torch.ones(3)}), "fc2.bias"),
        (lambda c: c["reward_model"]["fc2.bias"].fill_(torch.nan), "NaN"),
    ],
)
def test_files_that_hold_no_whole_planet(tmp_path, change, message):
    change(content := kaixhin_checkpoint())
    torch.save(content, tmp_path / "bad.pth")
    with pytest.raises(planet.CheckpointError, match=f"bad.pth.*{message}"):
        planet.load(tmp_path / "bad.pth")


@pytest.mark.parametrize(
    ("metadata", "message"),
    [(None, "unknown layout"), ({"planet": '{"format_version": 99}'}, "version 99.*upgrade")],
)
def test_safetensors_from_elsewhere_or_later(tmp_path, metadata, message):
    safetensors.torch.save_file({"x": torch.ones(1)}, tmp_path / "a.safetensors", metadata)
    with pytest.raises(planet.CheckpointError, match=message):
        planet.load(tmp_path / "a.safetensors")


def test_bad_arguments(weights, tmp_path):
    for source, options, message in (
        (tmp_path / "nowhere", {}, "no such file or shipped task"),
        (weights, {"precision": "int3"}, "choose from auto"),
        (weights, {"device": "cuda:99"}, "--device cpu"),
        (weights, {"colour": 1}, "unknown override 'colour'"),
    ):
        with pytest.raises(ValueError, match=message):
            planet.load(source, **options)


@pytest.mark.parametrize("observations", [None, 5])
def test_elu_reaches_the_encoder_of_kaixhins_files_and_not_of_dreamers(observations, tmp_path):
    content = kaixhin_checkpoint(
        observations=observations, embedding=1024 if not observations else 8
    )
    torch.save(content, tmp_path / "his.pth")
    torch.save(content | {"actor_model": {}, "value_model": {}}, tmp_path / "dreamer.pth")
    x, w = torch.randn(2, *([5] if observations else [3, 64, 64])), content["encoder"]

    def embedding(act):
        if observations:
            layer = lambda i, x: F.linear(x, w[f"fc{i}.weight"], w[f"fc{i}.bias"])  # noqa: E731
            return layer(3, act(layer(2, act(layer(1, x)))))
        y = x
        for i in (1, 2, 3, 4):
            y = act(F.conv2d(y, w[f"conv{i}.weight"], w[f"conv{i}.bias"], stride=2))
        return y.flatten(1)

    planet.convert(tmp_path / "dreamer.pth", tmp_path / "dreamer.safetensors")
    for name, overrides, act in (
        ("his.pth", {"activation": "elu"}, F.elu),
        ("his.pth", {"activation": "elu", "encoder_activation": "relu"}, F.relu),
        ("dreamer.safetensors", {}, F.relu),
        ("dreamer.pth", {"encoder_activation": "elu"}, F.elu),
    ):
        found = planet.files.read(tmp_path / name, **overrides).encoder(x)
        torch.testing.assert_close(found, embedding(act))


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [("transition_model", "fc_state_prior", "prior_head"), ("encoder", "conv2", "second")],
)
def test_layers_under_other_names_are_listed_beside_the_expected_ones(part, old, new, tmp_path):
    content = kaixhin_checkpoint()
    content[part] = {key.replace(old, new): value for key, value in content[part].items()}
    torch.save(content, tmp_path / "fork.pth")
    with pytest.raises(
        ValueError, match=f"expected the layers {part}.{old}, and found {part}.{new};"
    ):
        planet.load(tmp_path / "fork.pth")


def test_an_export_has_all_that_kaixhins_program_saves_and_loads(shared, tmp_path):
    his = torch.load(shared / "weights/kaixhin-untrained.pth", weights_only=True)
    planet.convert(shared / "weights/kaixhin-untrained.pth", tmp_path / "ours.pth", action_repeat=3)
    ours = torch.load(tmp_path / "ours.pth", weights_only=True)
    assert ours["optimiser"]["param_groups"] == his.pop("optimiser")["param_groups"]
    for part, layers in his.items():
        assert [(k, x.shape) for k, x in ours[part].items()] == [
            (k, x.shape) for k, x in layers.items()
        ]
    assert planet.load(tmp_path / "ours.pth").spec.action_repeat == 3

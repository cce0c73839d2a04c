"""The weight layouts in use. Each is turned into `Networks`' names, with its conventions."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from planet.decoders import make_decoder, make_optimiser
from planet.networks import Networks
from planet.spec import CheckpointError, Spec

Weights = dict[str, Tensor]
Conventions = dict[str, Any]

KAIXHIN_PARTS = ("transition_model", "reward_model", "encoder")
FOLDER_PARTS = ("rssm", "reward_model", "encoder")
_BESIDE_KAIXHINS = ("task", "action_repeat")  # under a key that his program ignores
_HOLDERS = ("state_dict", "model_state_dict", "model")
_WRAPPERS = re.compile(r"(?<![^.])((module|_orig_mod|_fsdp_wrapped_module)\.)+")

# Our layer, and their layers whose outputs it stacks.
_FOLDER = {
    "transition_model.fc_embed_state_action": ["rssm.fc_state_action"],
    "transition_model.rnn": ["rssm.rnn"],
    "transition_model.fc_embed_belief_prior": ["rssm.fc_rnn_hidden"],
    "transition_model.fc_state_prior": ["rssm.fc_state_mean_prior", "rssm.fc_state_stddev_prior"],
    "transition_model.fc_embed_belief_posterior": ["rssm.fc_rnn_hidden_embedded_obs"],
    "transition_model.fc_state_posterior": [
        "rssm.fc_state_mean_posterior",
        "rssm.fc_state_stddev_posterior",
    ],
    **{f"reward_model.fc{i}": [f"reward_model.fc{i}"] for i in (1, 2, 3, 4)},
    **{f"encoder.conv{i}": [f"encoder.cv{i}"] for i in (1, 2, 3, 4)},
}
_MBRL = {
    "transition_model.fc_embed_state_action": ["belief_model.embedding_layer.0"],
    "transition_model.rnn": ["belief_model.rnn"],
    "transition_model.fc_embed_belief_prior": ["prior_transition_model.0"],
    "transition_model.fc_state_prior": ["prior_transition_model.2"],
    "transition_model.fc_embed_belief_posterior": ["posterior_transition_model.0"],
    "transition_model.fc_state_posterior": ["posterior_transition_model.2"],
    **{f"reward_model.fc{i + 1}": [f"reward_model.{2 * i}"] for i in range(3)},
    **{f"encoder.conv{i + 1}": [f"encoder.convs.{i}.0"] for i in range(4)},
    "encoder.fc": ["encoder.fc"],
}
_KAIXHIN_LAYERS = [layer for layer in _MBRL if layer not in ("encoder.fc", "reward_model.fc3")]


def recognise(content: Any) -> tuple[Weights, Conventions]:
    """The weights and conventions of what was unpickled, by its keys."""
    content = _unwrapped(content)
    keys = list(content) if isinstance(content, Mapping) else []
    if "transition_model" in keys:
        dreamer = "actor_model" in keys and "value_model" in keys
        conventions: Conventions = (
            {"activation": "elu", "encoder_activation": "relu"} if dreamer else {}
        )
        ours = content.get("planet") if isinstance(content.get("planet"), Mapping) else {}
        conventions |= {name: ours[name] for name in _BESIDE_KAIXHINS if name in ours}
        return _flatten(content, KAIXHIN_PARTS), conventions
    if "rssm" in keys:
        conventions = {"reward_input": "state-belief", "render": "64x64", "first_step": "posterior"}
        return _rename(_flatten(content, FOLDER_PARTS), _FOLDER), conventions
    if "belief_model.rnn.weight_ih" in keys:
        return _rename(content, _MBRL), {"render": "64x64"}
    found = f"keys {', '.join(map(str, keys[:4]))}" if keys else f"a {type(content).__name__}"
    raise CheckpointError(
        f"unknown layout with {found}; expected weights from Kaixhin/PlaNet, dreamer-pytorch, "
        "mbrl-lib, or the folder of a PlaNet_PyTorch run"
    )


def assemble(weights: Weights, conventions: Conventions) -> Networks:
    """Networks with the sizes that the shapes imply."""
    _require_layers(weights, _KAIXHIN_LAYERS)
    try:
        spec = Spec(**{**conventions, **_sizes(weights)})
        networks = Networks.holding(spec, weights)
    except KeyError as error:
        raise CheckpointError(f"the tensor {error} is missing; save the whole model") from None
    except (RuntimeError, IndexError) as error:
        cause = " ".join(str(error).split())[:300]
        raise CheckpointError(f"the layers do not form a PlaNet: {cause}") from None
    for key, value in weights.items():
        if not value.isfinite().all():
            raise CheckpointError(f"{key} holds NaN or infinity; use an earlier checkpoint")
    return networks


def to_kaixhin(networks: Networks) -> dict[str, Any]:
    """What Kaixhin's `--models` reads, with a decoder and an optimiser that are still untrained."""
    spec = replace(networks.spec, encoder_activation=networks.spec.encoder_activation or "relu")
    his = Spec(action_size=1, reward_size=spec.hidden_size, encoder_activation="relu")
    for name in (
        *("reward_depth", "reward_size", "transition_input_size"),
        *("activation", "encoder_activation", "preprocessing", "render", "first_step"),
    ):
        if getattr(spec, name) != getattr(his, name):
            raise CheckpointError(
                f"Kaixhin's layout needs {name}={getattr(his, name)!r}, and these weights have "
                f"{getattr(spec, name)!r}; convert to .safetensors instead"
            )
    content = {part: dict(getattr(networks, part).state_dict()) for part in KAIXHIN_PARTS}
    columns = networks.reward_model.first_weights(spec.belief_size)
    content["reward_model"]["fc1.weight"] = torch.cat(columns, dim=1)
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        decoder = make_decoder(spec)
    content["observation_model"] = dict(decoder.state_dict())
    content["optimiser"] = make_optimiser(networks, decoder).state_dict()
    ours = {name: value for name in _BESIDE_KAIXHINS if (value := getattr(spec, name))}
    return content | ({"planet": ours} if ours else {})


def _unwrapped(content: Any) -> Any:
    """Without the names that wrappers add: DataParallel, torch.compile, or an agent's own class."""
    if not isinstance(content, Mapping):
        return content
    names = [key for key in content if isinstance(key, str)]
    if {"transition_model", "rssm"} & {*names}:
        return {
            key: _state_dict(part) if isinstance(part, Mapping) else part
            for key, part in content.items()
        }
    for holder in _HOLDERS:
        if isinstance(content.get(holder), Mapping):
            return _unwrapped(content[holder])
    flat = {_WRAPPERS.sub("", name): content[name] for name in names}
    if (mbrl := _below(flat, "belief_model.rnn.weight_ih")) is not None:
        return mbrl
    for parts in (KAIXHIN_PARTS, FOLDER_PARTS):
        if (found := _below(flat, f"{parts[0]}.rnn.weight_ih")) is not None:
            nested: dict[str, Weights] = {}
            for name, value in found.items():
                part, _, rest = name.partition(".")
                nested.setdefault(part, {})[rest] = value
            return nested
    return content


def _state_dict(part: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Of one network, whose layers each have a name of one word."""
    for holder in _HOLDERS:
        if isinstance(part.get(holder), Mapping):
            return _state_dict(part[holder])
    layers = {_WRAPPERS.sub("", str(key)): x for key, x in part.items() if torch.is_tensor(x)}
    while len({key.partition(".")[0] for key in layers}) == 1 and all(
        key.count(".") > 1 for key in layers
    ):
        layers = {key.partition(".")[2]: x for key, x in layers.items()}
    return layers or part


def _below(flat: Weights, landmark: str) -> Weights | None:
    """What shares the prefix of the key that ends in `landmark`, without that prefix."""
    prefixes = [key.removesuffix(landmark) for key in flat if f".{key}".endswith(f".{landmark}")]
    if len(prefixes) > 1:
        raise CheckpointError(f"it holds several PlaNets ({', '.join(prefixes)}); save one of them")
    if not prefixes:
        return None
    return {
        key.removeprefix(prefixes[0]): x for key, x in flat.items() if key.startswith(prefixes[0])
    }


def _flatten(content: Mapping[str, Any], parts: tuple[str, ...]) -> Weights:
    for part in parts:
        layers = content.get(part)
        if not isinstance(layers, Mapping) or not all(map(torch.is_tensor, layers.values())):
            raise CheckpointError(f"{part!r} is missing or no state dict; save the whole model")
    return {f"{part}.{key}": value for part in parts for key, value in content[part].items()}


def _require_layers(weights: Mapping[str, Any], expected: Iterable[str]) -> None:
    """Says which are missing, and which others there are in the same networks."""
    found = dict.fromkeys(
        str(key).rpartition(".")[0] for key in weights if torch.is_tensor(weights[key])
    )
    expected = list(expected)
    if "encoder.fc1" in found:  # of states
        expected = [x for x in expected if ".conv" not in x] + [f"encoder.fc{i}" for i in (1, 2, 3)]
    if missing := [layer for layer in expected if layer not in found]:
        parts = {layer.partition(".")[0] for layer in missing}
        others = [x for x in found if x not in expected]
        near = [x for x in others if x.partition(".")[0] in parts] or others
        raise CheckpointError(
            f"expected the layers {', '.join(missing[:8])}, and found "
            f"{', '.join(near[:8]) or 'no others'}; rename them, or save the whole model"
        )


def _rename(theirs: Weights, table: dict[str, list[str]]) -> Weights:
    optional = ("encoder.fc", "reward_model.fc4")
    _require_layers(theirs, (x for layer in table if layer not in optional for x in table[layer]))
    ours = {}
    for layer, sources in table.items():
        for kind in ("weight", "bias", "weight_ih", "weight_hh", "bias_ih", "bias_hh"):
            keys = [f"{source}.{kind}" for source in sources]
            if all(torch.is_tensor(theirs.get(key)) for key in keys):
                ours[f"{layer}.{kind}"] = torch.cat([theirs[key] for key in keys])
    return ours


def _sizes(weights: Weights) -> dict[str, int | None]:
    def shape(layer: str) -> torch.Size:
        return weights[f"{layer}.weight"].shape

    hidden, belief = shape("transition_model.fc_embed_belief_prior")[:2]
    state = shape("transition_model.fc_state_prior")[0] // 2
    embed = shape("transition_model.fc_embed_state_action")
    pixels = "encoder.fc1.weight" not in weights
    return {
        "action_size": embed[1] - state,
        "belief_size": belief,
        "state_size": state,
        "hidden_size": hidden,
        "embedding_size": shape("transition_model.fc_embed_belief_posterior")[1] - belief,
        "transition_input_size": None if embed[0] == belief else embed[0],
        "observation_size": None if pixels else shape("encoder.fc1")[1],
        "reward_size": shape("reward_model.fc1")[0],
        "head_size": shape("value_head.0")[0] if "value_head.0.weight" in weights else None,
        "reward_depth": sum(k.startswith("reward_model.") and k.endswith("bias") for k in weights),
    }

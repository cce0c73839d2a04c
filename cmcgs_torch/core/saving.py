"""A planner's state as tensors and plain values, which `torch.load` takes with `weights_only`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.episode import EpisodeState

FORMAT = 2  # 1 lacks `Refuge.motors`


class Saved(NamedTuple):
    """All that makes a planner's next decision, beside its arguments."""

    shape: dict[str, Any]  # what a planner must share with it, to take it
    episode: EpisodeState
    seed: int | None
    generators: dict[str, Tensor]  # their states, by purpose and device


def pack(saved: Saved) -> dict[str, Any]:
    """Copy the state into plain containers."""
    episode = {x.name: getattr(saved.episode, x.name) for x in fields(saved.episode)}
    return _plain({"format": FORMAT, **saved._asdict(), "episode": episode})


def unpack(state: Any, shape: dict[str, Any], kinds: Sequence[type]) -> Saved:
    """Check a packed state against a planner's `shape`, and rebuild its named tuples of `kinds`."""
    if not isinstance(state, Mapping) or not isinstance(state.get("format"), int):
        raise ValueError("this is no planner's state; expected the result of its state_dict()")
    if state["format"] > FORMAT:
        raise ValueError(
            f"this state has format version {state['format']}, and this release reads up to "
            f"{FORMAT}; upgrade cmcgs-torch"
        )
    try:
        for name, value in shape.items():
            if (theirs := state["shape"][name]) != value:
                raise ValueError(
                    f"this state is of a planner whose {name} is {theirs}, and here it "
                    f"is {value}; build the planner as it was when the state was saved"
                )
        generators = {name: x.to("cpu", copy=True) for name, x in state["generators"].items()}
        for name in (name for name in generators if name.endswith("cpu")):
            torch.Generator().set_state(generators[name])
        episode = EpisodeState(**_rebuilt(state["episode"], kinds))
        return Saved(shape, episode, state["seed"], generators)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"this planner's state is damaged: {error!r}") from None


def _plain(part: Any) -> Any:
    if isinstance(part, Tensor):
        return part.detach().clone(memory_format=torch.contiguous_format)
    if hasattr(part, "_asdict"):
        return {"kind": type(part).__name__, "fields": _plain(part._asdict())}
    if isinstance(part, dict):
        return {key: _plain(x) for key, x in part.items()}
    return type(part)(map(_plain, part)) if isinstance(part, tuple | list) else part


def _rebuilt(part: Any, kinds: Sequence[type]) -> Any:
    if isinstance(part, Mapping) and set(part) == {"kind", "fields"}:
        return {x.__name__: x for x in kinds}[part["kind"]](**_rebuilt(part["fields"], kinds))
    if isinstance(part, Mapping):
        return {key: _rebuilt(x, kinds) for key, x in part.items()}
    if isinstance(part, tuple | list):
        return type(part)(_rebuilt(x, kinds) for x in part)
    return part.clone() if isinstance(part, Tensor) else part

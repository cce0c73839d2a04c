"""The settings that `cmcgs tune` searches. Importing this does not load torch."""

from collections.abc import Iterable, Mapping
from typing import Any

from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import PLANNERS, Entry, config_fields
from cmcgs_torch.experiments.grid.settings import Settings, keyed

Space = dict[str, Any]  # by field: a tuple (low, high), or a list of choices

_EITHER, _CLIPPING, _COLOURS = [False, True], [0.0, 0.5], [0.0, 0.25, 1.0]
_SEQUENCES = {"horizon": (6, 18), "discount": (0.85, 1.0), "paired_noise": _EITHER}
_WARM = {"iterations": (2, 6), "noise_scale": (0.5, 1.5), "clip_margin": _CLIPPING}
_TREE = {"rollout_length": (0, 12), "ucb_weight": (0.1, 3.0)}
_SPACES: dict[str, Space] = {
    "cmcgs": {
        **{"max_depth": (5, 14), "rollout_length": (0, 8), "elite_ratio": (0.05, 0.6)},
        **{"num_top": (3, 80), "warm_start": _EITHER, "clip_margin": [None, *_CLIPPING]},
    },
    "cmcgs-fast": {
        **{"max_depth": (6, 18), "elite_ratio": (0.1, 0.5), "max_nodes": [1, 2, None]},
        **{"noise_exponent": _COLOURS, "clip_margin": _CLIPPING, "paired_noise": _EITHER},
    },
    "cmcgs-auto": {
        **{"max_depth": (10, 16), "bandit_temperature": (0.3, 0.7), "noise_factor": (0.6, 1.1)},
        **{"foresight": (1.0, 1.12), "feedback_pull": (0.4, 0.85), "feedback_ridge": (0.02, 0.3)},
    },
    "cem": _SEQUENCES | {"iterations": (2, 8), "elite_ratio": (0.05, 0.3), "clip_samples": _EITHER},
    "icem": _SEQUENCES | _WARM | {"num_elites": (5, 30), "noise_exponent": _COLOURS},
    "mppi": _SEQUENCES | _WARM | {"temperature": (0.15, 0.8)},
    "td-mpc2": {"horizon": (2, 8), "iterations": (3, 10), "temperature": (0.2, 10.0)},
    "random": _SEQUENCES,
    "cma-es": {"horizon": (6, 18), "iterations": (3, 15)},
    "mcts-pw": _TREE | {"widening_scale": (0.5, 6.0), "widening_exponent": (0.2, 0.8)},
    "voot": {"horizon": (5, 15), "exploration": (0.1, 0.9), "reevaluations": (1, 10)},
    "mcts-abs": _TREE | {"merge_radius": (0.02, 1.0)},
}


def spaces(settings: Settings, given: Mapping[str, Any]) -> dict[str, Space]:
    """By planner. `given` has a space for some planners, or fields for all that have them.

    It replaces the space of a planner that it touches. What the settings fix is left out.
    """
    fields = config_fields(settings.own)
    given = keyed(dict(given), [*settings.planners, *fields], "the space")
    shared = {name: x for name, x in given.items() if name not in settings.planners}
    found = {}
    for planner in settings.planners:
        entry = settings.entry(planner)
        own = {name: x for name, x in shared.items() if name in entry.fields}
        own |= keyed(given.get(planner, {}), entry.fields, f"the space of {planner}")
        if both := own.keys() & {*settings.config, "budget"}:
            raise ValueError(f"{min(both)} is the same for all trials; take it out of the space")
        own = {name: _checked(entry.fields[name], x) for name, x in own.items()}
        own = own or _default(planner, entry)
        found[planner] = {name: x for name, x in own.items() if name not in settings.config}
        if not found[planner]:
            raise ValueError(f"{planner} has no setting left to tune; give it a space")
    if idle := shared.keys() - {name for space in found.values() for name in space}:
        raise ValueError(f"{min(idle)} is no setting of {' or '.join(found)}; drop it")
    return found


def from_words(words: Iterable[str]) -> Space:
    """From `NAME=LOW..HIGH` and `NAME=A/B/C`."""
    found: Space = {}
    for word in words:
        name, _, text = word.partition("=")
        if not text or name in found or "..." in text:
            raise ValueError(f"--space has {word!r}; expected each name once, as a=1..9 or a=x/y")
        found[name] = tuple(text.split("..")) if ".." in text else text.split("/")
    return found


def _checked(field: Any, given: Any) -> Any:
    rule, name = field.metadata["rule"], field.name

    def read(x: Any) -> Any:
        none = field.metadata["none"] and spelling.plain(str(x)) == "none"
        return None if none else spelling.value(rule, name, x)

    if isinstance(given, list | range) and len(given):
        return list(dict.fromkeys(map(read, given)))
    if isinstance(given, tuple) and len(given) == 2 and rule.kind in (int, float):
        low, high = (spelling.value(rule, name, x) for x in given)
        if low <= high:
            return low, high
    raise ValueError(
        f"the space of {name} is {given!r}; expected a list of choices, or (low, high) for a number"
    )


def _default(planner: str, entry: Entry) -> Space:
    """A user's own gets that of the planner whose config it extends, and its own numbers too."""
    if planner in _SPACES:
        return _SPACES[planner]
    related = (name for name in _SPACES if issubclass(entry.config, PLANNERS[name].config))
    known = _SPACES.get(next(related, ""), _SEQUENCES)
    found = {name: x for name, x in known.items() if name in entry.fields}
    default: Config = entry.default or entry.config()
    for name in entry.fields.keys() - config_fields().keys():
        value, rule = getattr(default, name), entry.fields[name].metadata["rule"]
        if rule.kind is bool or rule.choices:
            found[name] = list(rule.choices or _EITHER)
        elif value and rule.kind in (int, float):
            ends = [x for x in (rule.kind(value / 3), value, value * 3) if rule.accepts(x)]
            found[name] = min(ends), max(ends)
    return dict(sorted(found.items()))

"""Find a checkpoint's conventions, by playing it under each and seeing which predicts best."""

import itertools
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import planet
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.source import Source
from cmcgs_torch.experiments.grid.weights import check_fit, planet_task
from cmcgs_torch.experiments.play.audit import TOLERANCE, misprediction
from cmcgs_torch.experiments.play.conventions import PROBING
from cmcgs_torch.experiments.play.episodes import Player, steps
from planet import files
from planet.networks import Networks
from planet.spec import CONVENTIONS

_REPEATS = (1, 2, 3, 4, 6, 8)
_FIRST, _SECOND, _KEPT = 20, 60, 10  # decisions for every candidate, and for the best few
_EPISODES, _CLEAR = 4, 1.3  # in the final; a rival is beaten if it errs this many times as much

Choice = dict[str, Any]


class Detected(NamedTuple):
    conventions: Choice
    unsure: dict[str, list[Any]]  # values that predict as well as the chosen one
    error: float


def detect(source: Source, path: str, fixed: Choice) -> Detected:
    """The `fixed` conventions are not tried. Where it cannot tell, the file's own stay."""
    networks = files.read(path, **fixed)
    check_fit(source, spec := networks.spec, path)
    own = {name: getattr(spec, name) for name in CONVENTIONS}
    own |= {"encoder_activation": spec.encoder_activation or spec.activation}
    own |= {"action_repeat": spec.action_repeat or source.repeat}
    choices: dict[str, Any] = {**CONVENTIONS, "action_repeat": (*_REPEATS, source.repeat)}
    unseen = ("preprocessing", "render") if spec.observation_size else ()
    for name, value in own.items():  # its own value first, so that it wins a tie
        choices[name] = (
            [value] if name in (*fixed, *unseen) else [*dict.fromkeys([value, *choices[name]])]
        )

    def error(choice: Choice, decisions: int, seed: int = 0) -> float:
        changed = Networks.holding(replace(spec, **choice), networks.state_dict())
        return _error(source, changed, decisions, seed)

    def final(choice: Choice, to_beat: float = np.inf) -> np.ndarray:
        first = error(choice, _SECOND, 1)
        later = range(2, _EPISODES + 1)
        hopeless = _hopeless(first, to_beat)
        return np.array([first, *(first if hopeless else error(choice, _SECOND, x) for x in later)])

    # The first step shows too little to be worth doubling the grid, and is tried in the final.
    axes = choices | {"first_step": [own["first_step"]]}
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    grid = [
        x for x in grid if x == own or (x["activation"], x["encoder_activation"]) != ("relu", "elu")
    ]
    scores = [error(choice, _FIRST) for choice in tqdm(grid, "candidates", leave=False)]
    order = np.argsort(scores, kind="stable")[:_KEPT]
    few = [grid[index] for index in order if not _hopeless(scores[index], min(scores))]
    best = min(few, key=lambda choice: error(choice, _SECOND))
    errors = final(best)
    unsure: dict[str, list[Any]] = {}
    for name in tqdm(choices, "conventions", leave=False):
        tried = {
            x: errors if x == best[name] else final(best | {name: x}, errors.max())
            for x in choices[name]
        }
        least = min(tried.values(), key=np.mean)
        good = [x for x, found in tried.items() if not _beaten(found, least)]
        best, errors = best | {name: good[0]}, tried[good[0]]
        unsure |= {name: good[1:]} if good[1:] else {}
    if errors.mean() > TOLERANCE:
        raise ValueError(
            f"cannot tell: under the best conventions, {path} still mispredicts the rewards of "
            f"{source.name} by {errors.mean():.0%}. Is it of another task, or barely trained?"
        )
    return Detected(best, unsure, float(errors.mean()))


def _hopeless(error: float, least: float) -> bool:
    return error > max(TOLERANCE, 3 * least)


def _beaten(errors: np.ndarray, least: np.ndarray) -> bool:
    return bool(errors.mean() > _CLEAR * least.mean() and (errors > least).all())


def _error(source: Source, networks: Networks, decisions: int, seed: int) -> float:
    task = planet_task(source, planet.World(networks, precision="fp32"))
    player = Player(Arm(source, "mppi", PROBING), task, "cpu")
    with ExitStack() as stack:
        played = steps(task, *player.begin(stack, [seed], warm=False), player.planner, "cpu")
        try:
            visits = [step.visit(0) for step in itertools.islice(played, decisions)]
        except ValueError:  # no finite return
            return np.inf
    return misprediction(task, visits)

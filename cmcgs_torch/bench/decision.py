"""One decision: beside other planners, by phase, in a GPU's terms, and on a second thread."""

import cProfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from cmcgs_torch.bench.contenders import Arena, searches
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.bench.timing import Row, interleave, ratio
from cmcgs_torch.core.machine import cores

_PLAIN = "plain CEM, fp32"
_MORE_ROUNDS = 3  # at the small budgets
_PHASES = {
    "selection and rollout": ("select", "roll_out"),
    "backup": ("back_up", "refit"),
    "widening, with Ward": ("widen",),
}


def compare(setup: Setup) -> list[Row]:
    rows = []
    for name, config in searches(setup):
        largest = config.budget == setup.budget
        arenas = [Arena(setup, precision, config=config) for precision in ("auto", "fp32")]
        arenas = arenas[: 1 + (largest and arenas[0].world.precision != "fp32")]
        contenders, pairs = {_PLAIN: arenas[0].plain_cem(), "pytorch_mppi": arenas[0].mppi()}, []
        for arena in arenas:
            names = [f"{x}, {arena.world.precision}" for x in (name, "cem", "bare model calls")]
            contenders |= zip(names, (arena.cmcgs(), arena.cem(), arena.bare_model()), strict=True)
            pairs += [(names[0], other) for other in names[1:]]
        times = interleave(contenders, setup.rounds * (1 if largest else _MORE_ROUNDS))
        pairs = [*((contender, _PLAIN) for contender in times), *pairs]
        rows += [{**ratio(times, *pair), "steps": config.budget} for pair in pairs]
    return rows


def phases(setup: Setup) -> list[Row]:
    """Uncompiled, and as the host sees it: on a GPU, that is the time to launch."""
    arena = Arena(setup)
    decide = arena.cmcgs(compile=False)
    decide()
    with cProfile.Profile() as profile:
        for _ in range(setup.rounds):
            decide()
    entries: list[Any] = [entry for entry in profile.getstats() if not isinstance(entry.code, str)]

    def inside(*names: str) -> float:
        """Of the functions of one name, the outermost."""
        times = [[x.totaltime for x in entries if x.code.co_name == name] for name in names]
        return sum(map(max, times)) / setup.rounds

    model, whole = inside("imagine"), inside("plan")
    parts = {f"model, {arena.world.precision}": model}
    parts |= {phase: inside(*names) for phase, names in _PHASES.items()}
    parts["selection and rollout"] -= model
    parts["other"] = whole - sum(parts.values())
    return [{"name": name, "seconds": x, "share": x / whole} for name, x in parts.items()]


def counts(setup: Setup) -> list[Row]:
    """What a GPU would be asked to do in a decision after the first, whatever the device."""
    rows = []
    with as_on_a_gpu() as counter:
        arena = Arena(replace(setup, device="cpu"), "fp32", compile=True)
        for name, make in {
            "cmcgs": arena.cmcgs,
            "cem": arena.cem,
            "plain cem": arena.plain_cem,
        }.items():
            decide = make()
            decide()
            counter.calls = counter.reads = counter.kernels = 0
            decide()
            found = {"host_calls": counter.calls, "reads": counter.reads}
            rows.append({"name": name, **found, "device_kernels": counter.kernels})
    return rows


def threads(setup: Setup) -> list[Row]:
    if setup.device != "cpu" or cores() < 2:
        return []

    def on(count: int, decide: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        decide()

    decide = Arena(setup).cmcgs()
    contenders = {"1 thread": partial(on, 1, decide), "2 threads": partial(on, 2, decide)}
    times = interleave(contenders, setup.rounds)
    torch.set_num_threads(setup.threads)
    return [ratio(times, name, "1 thread") for name in times]

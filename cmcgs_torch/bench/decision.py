"""One decision: beside other planners, by phase, in operator calls, and on a second thread."""

import cProfile
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.counting import Counter
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, interleave, ratio
from cmcgs_torch.clustering import ward
from cmcgs_torch.experiments.machine import cores
from cmcgs_torch.search.backup import store
from cmcgs_torch.search.fit import refit
from cmcgs_torch.search.rollout import roll_out
from cmcgs_torch.search.select import select


def compare(setup: Setup) -> list[Row]:
    auto, exact = Arena(setup), Arena(setup, "fp32")
    plain, search, bare = "plain CEM, fp32", "CMCGS, fp32", "bare model calls, fp32"
    label = f"auto ({auto.world.precision})"
    contenders = {
        plain: exact.plain_cem(),
        f"CMCGS, {label}": auto.cmcgs(),
        f"CEM, {label}": auto.cem(),
        f"bare model calls, {label}": auto.bare_model(),
        f"pytorch_mppi, {label}": auto.mppi(),
        search: exact.cmcgs(),
        "CEM, fp32": exact.cem(),
        bare: exact.bare_model(),
    }
    times = interleave({name: run for name, run in contenders.items() if run}, setup.rounds)
    return [*(ratio(times, name, plain) for name in times), ratio(times, search, bare)]


def phases(setup: Setup) -> list[Row]:
    """Uncompiled, and as the host sees it: on a GPU, that is the time to launch."""
    arena = Arena(setup)
    decide = arena.cmcgs(compile=False)
    decide()
    with cProfile.Profile() as profile:
        for _ in range(setup.rounds):
            decide()
    totals = {entry.code: entry.totaltime / setup.rounds for entry in profile.getstats()}

    def inside(*functions: Any) -> float:
        return sum(totals.get(getattr(f, "__wrapped__", f).__code__, 0) for f in functions)

    model, whole = inside(arena.world.imagine), inside(decide)
    parts = {
        f"model, {arena.world.precision}": model,
        "selection and rollout": inside(select, roll_out) - model,
        "backup": inside(store, refit),
        "Ward": inside(ward.ward_labels),
    }
    parts["other"] = whole - sum(parts.values())
    return [{"name": name, "seconds": x, "share": x / whole} for name, x in parts.items()]


def counts(setup: Setup) -> list[Row]:
    """What a GPU would be asked to do, whatever the device."""
    arena = Arena(setup, "fp32")
    planner, inner = arena.planner(compile=False), Counter()
    iterate, iterations = planner._iterate, []

    def counted(*arguments: Any) -> Any:
        iterations.append(1)
        with inner:
            return iterate(*arguments)

    with (
        mock.patch.object(ward, "can_screen", lambda _: False),  # that shortcut is the CPU's
        mock.patch.object(planner, "_iterate", counted),
        Counter() as whole,
    ):
        planner(arena.roots)
    inside = f"{len(iterations)} iterations, each one launch when captured"
    return [
        {"name": inside, "calls": inner.calls, "reads": inner.reads},
        {
            "name": "widening and the rest",
            "calls": whole.calls - inner.calls,
            "reads": whole.reads - inner.reads,
        },
    ]


def threads(setup: Setup) -> list[Row]:
    if setup.device != "cpu" or cores() < 2:
        return []
    decide = Arena(setup).cmcgs()

    def on(count: int) -> Callable[[], object]:
        def run() -> None:
            torch.set_num_threads(count)
            decide()

        return run

    times = interleave({"1 thread": on(1), "2 threads": on(2)}, setup.rounds)
    torch.set_num_threads(setup.threads)
    return [ratio(times, name, "1 thread") for name in times]

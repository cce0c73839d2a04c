"""One decision: beside other planners, by phase, in a GPU's terms, and on a second thread."""

import cProfile
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from cmcgs_torch.bench.contenders import Arena, searches
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.bench.timing import Row, interleave, ratio
from cmcgs_torch.machine import cores

_PLAIN = "plain CEM, fp32"
_MORE_ROUNDS = 3  # at the small budgets
_ROOTS = 64
_KERNELS, _NAME = 8, 40  # that are listed, and the letters of each
_NAMESPACES = re.compile(r"^void |at::native::|\(anonymous namespace\)::")
_PHASES = {
    "selection and rollout": ("select", "roll_out"),
    "backup": ("backup", "refit"),
    "widening, with Ward": ("widen",),
}


def compare(setup: Setup) -> Iterator[Row]:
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
        for pair in pairs:
            if pair[1] in times:
                yield {**ratio(times, *pair), "steps": config.budget}


def auto(setup: Setup) -> list[Row]:
    """What the rules of `auto` cost, over our MPPI at equal steps."""
    name, config = searches(setup)[-1]
    arena = Arena(setup, config=config)
    contenders = {name: arena.cmcgs(), "mppi": arena.our_mppi()}
    times = interleave(contenders, setup.rounds * _MORE_ROUNDS**2)
    return [{**ratio(times, *contenders), "steps": config.budget}]


def roots(setup: Setup) -> Iterator[Row]:
    """The presets at their small budget, for many roots at once beside one."""
    for name, config in searches(setup)[2:]:
        sizes = {f"{name}, {_ROOTS} roots": _ROOTS, "1 root": 1}
        contenders = {x: Arena(setup, roots=n, config=config).cmcgs() for x, n in sizes.items()}
        yield {**ratio(interleave(contenders, setup.rounds), *sizes), "steps": config.budget}


def phases(setup: Setup) -> list[Row]:
    """On a CPU by Python's functions, and on a GPU by its kernels."""
    arena = Arena(setup)
    if setup.device != "cpu":
        return by_kernel(arena.cmcgs(), setup.rounds, "CUDA")
    decide = arena.cmcgs(compile=False)
    for _ in range(2):  # which check the kernels
        decide()
    with cProfile.Profile() as profile:
        for _ in range(setup.rounds):
            decide()
    entries: list[Any] = [entry for entry in profile.getstats() if not isinstance(entry.code, str)]

    def inside(*names: str) -> float:
        """Of the functions of one name, the outermost."""
        times = [
            [x.totaltime for x in entries if x.code.co_name.lstrip("_") == name] for name in names
        ]
        return sum(map(max, times)) / setup.rounds

    model, whole = inside("imagine"), inside("plan")
    parts = {f"model, {arena.world.precision}": model}
    parts |= {phase: inside(*names) for phase, names in _PHASES.items()}
    parts["selection and rollout"] -= model
    parts["other"] = whole - sum(parts.values())
    return [{"name": name, "seconds": x, "share": x / whole} for name, x in parts.items()]


def by_kernel(decide: Callable[[], object], rounds: int, kind: str) -> list[Row]:
    """What took most of the time on a device of that kind, as torch's profiler sees it."""
    decide()
    activities = [getattr(torch.profiler.ProfilerActivity, kind)]
    with torch.profiler.profile(activities=activities, acc_events=True) as seen:
        for _ in range(rounds):
            decide()
    spent: dict[str, float] = defaultdict(float)
    for event in seen.events() or ():
        if event.device_type.name == kind:
            spent[_NAMESPACES.sub("", event.name)[:_NAME]] += (
                event.time_range.elapsed_us() / 1e6 / rounds
            )
    ranked = sorted(spent.items(), key=lambda item: -item[1])
    parts = [*ranked[:_KERNELS], ("other", sum(x for _, x in ranked[_KERNELS:]))] if spent else []
    return [{"name": name, "seconds": x, "share": x / sum(spent.values())} for name, x in parts]


def counts(setup: Setup) -> list[Row]:
    """What a GPU would be asked to do in a later decision, whatever the device."""
    rows = []
    with as_on_a_gpu() as counter:
        arena = Arena(replace(setup, device="cpu"), compile=True)
        makers: dict[str, Callable[[], Any]] = {
            "cmcgs": arena.cmcgs,
            "cmcgs-auto": partial(arena.cmcgs, **vars(searches(setup)[-1][1]) | {"compile": True}),
            "cem": arena.cem,
            "plain cem": arena.plain_cem,
        }
        for name, make in makers.items():
            decide = make()
            decide(), decide()  # the second has a warm start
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

"""How well decisions keep to a time limit, on a cheap model and on PlaNet."""

import statistics
import time
from collections.abc import Iterator
from typing import Any

import planet
from cmcgs_torch import CMCGS, MPPI, CMCGSConfig, MPPIConfig
from cmcgs_torch.bench import pendulum
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row

LIMIT = 0.02
_AMPLE = 1_000_000  # steps, so that it is the limit that ends a decision
_DECISIONS = 200  # a round, at the default budget


def measure(setup: Setup) -> Iterator[Row]:
    world = planet.load(setup.checkpoint, setup.device, seed=0)
    problems = {
        "pendulum": (pendulum.model, pendulum.start(setup.device), 1, None),
        "PlaNet": (world.imagine, world.initial(), world.spec.action_size, world.features),
    }
    options = {"time_limit": LIMIT, "budget": _AMPLE, "compile": setup.device != "cpu"}
    count = setup.rounds * _DECISIONS * setup.budget // Setup.budget
    for name, (model, state, size, features) in problems.items():
        given: tuple[Any, Any, Any] = (model, [-1] * size, [1] * size)
        planners = {
            "cmcgs-fast": CMCGS(*given, config=CMCGSConfig.fast(**options), features=features),
            "mppi": MPPI(*given, config=MPPIConfig.fast(**options)),
        }
        for label, planner in planners.items():
            yield {"name": f"{name}: {label}", **_timed(planner, state, count)}


def _timed(planner: Any, state: Any, count: int) -> Row:
    """Late is in this thread's CPU time, which leaves out what other programs take."""
    planner.warm_up(state)
    own, wall, steps = [], [], []
    for _ in range(count):
        began = time.thread_time(), time.perf_counter()
        plan = planner.plan(state)
        own.append(time.thread_time() - began[0])
        wall.append(time.perf_counter() - began[1])
        steps.append(int(plan.model_steps))
    return {
        "decisions": count,
        "steps": statistics.median_low(steps),
        "used": statistics.median(own) / LIMIT,
        "late": sum(x > LIMIT for x in own),
        "late_by_wall": sum(x > LIMIT for x in wall),
    }

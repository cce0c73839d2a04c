"""A job is what one process does at a time: a batch of episodes, or a match of times."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import Arm, Grid
from cmcgs_torch.experiments.grid.planners import leader
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.play.conventions import require_right_conventions
from cmcgs_torch.experiments.play.episodes import Player, Tick
from cmcgs_torch.experiments.play.matching import match_time

_KEPT = 24  # a worker's warmed-up players


class Job(NamedTuple):
    arm: Arm
    seeds: tuple[int, ...]
    timed: tuple[Arm, ...] = ()  # with these, it only finds the budgets that take `arm`'s time
    videos: Path | None = None
    logs: Path | None = None  # a folder for what it prints; such a job never runs in the caller

    def __str__(self) -> str:
        first, last = self.seeds[0], self.seeds[-1]
        seeds = f"seeds {first} to {last}" if last > first else f"seed {last}"
        return f"{self.arm.name}, {'matching time' if self.timed else seeds}"

    def file(self, suffix: str) -> Path:
        """Readable, and safe whatever a variant is called."""
        assert self.logs
        key = (self.arm.name, self.seeds, *(arm.name for arm in self.timed))
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:8]
        return self.logs / f"{spelling.file_name(self.arm.name)}_{self.seeds[0]}_{digest}{suffix}"


Finished = tuple[Job, list[Any] | Exception]  # with its records or its budgets


def batches(arms: list[Arm], size: int) -> list[Job]:
    """Seed by seed: the planners share the machine's moods, and a part is a whole table."""
    return [
        Job(arm, tuple(seeds))
        for start in range(0, max(len(arm.seeds) for arm in arms), size)
        for arm in arms
        if (seeds := arm.seeds[start : start + size])
    ]


def matches(grid: Grid, wanted: Collection[str]) -> list[Job]:
    """A job for each task and budget, to match those arms in time that are `wanted` by name."""
    first = leader([arm.planner for arm in grid.arms])
    groups: dict[str, list[Arm]] = {}
    for arm in sorted(grid.arms, key=lambda arm: (arm.planner != first, bool(arm.variant))):
        if arm.entry.searches:
            groups.setdefault(grid.place(arm)[0], []).append(arm)
    return [
        Job(lead, tuple(lead.seeds[: grid.batch]), timed)
        for lead, *others in groups.values()
        if (timed := tuple(arm for arm in others if arm.name in wanted))
    ]


class Worker:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self._tasks: dict[str, Any] = {}
        self._players: dict[str, Player] = {}

    def do(self, job: Job, tick: Tick = lambda _: None) -> list[Any]:
        arm = job.arm
        if arm.task not in self._tasks:
            task = arm.source.open(self.machine)
            require_right_conventions(arm.source, task, self.machine.device)
            self._tasks[arm.task] = task
        player = self._players.pop(arm.name, None)
        player = player or Player(arm, self._tasks[arm.task], self.machine.device)
        self._players = dict(list(self._players.items())[1 - _KEPT :]) | {arm.name: player}
        if job.timed:
            return match_time(player, job.timed, job.seeds)
        return player.play(job.seeds, job.videos, tick)

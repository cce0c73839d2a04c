"""The one runner: play what a folder lacks of a grid, here or on Slurm."""

import sys
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from cmcgs_torch.experiments.grid.arms import Arm, resolve
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.grid.source import Identity
from cmcgs_torch.experiments.play.jobs import Finished, Job, batches, matches
from cmcgs_torch.experiments.play.workers import do_here
from cmcgs_torch.experiments.results import headers
from cmcgs_torch.experiments.results.merge import described
from cmcgs_torch.experiments.results.store import Record, Store, key_of
from cmcgs_torch.experiments.results.summary import Row, summarise
from cmcgs_torch.machine import set_up_process
from cmcgs_torch.outputs import in_the_way, require_free
from planet.spec import MissingCheckpoint


@dataclass(frozen=True)
class Results:
    folder: Path
    records: list[Record]  # in the order of the arms and the seeds
    rows: list[Row]
    failures: list[tuple[Job, Exception]] = field(default_factory=list)  # of a study


def run(settings: Settings, out: Path | None = None, then_writes: Sequence[str] = ()) -> Results:
    """Play as the command does, with this process set up for timing.

    Nothing is played while a file that its caller `then_writes` into the folder is in the way.
    """
    runner = Runner(settings, out)
    if in_the_way(paths := [runner.store.folder / x for x in then_writes]) and runner.missing():
        require_free(paths)
    local = runner.grid.machine.device if settings.slurm is None else "cpu"
    set_up_process(settings.threads, local)
    return runner.run()


class Runner:
    """Without `out`, the folder is named after the settings, so the same command finds it again."""

    def __init__(self, settings: Settings, out: Path | None) -> None:
        self.settings, self.grid = settings, resolve(settings)
        self.jobs = batches(self.grid.arms, self.grid.batch)
        self.failures: list[tuple[Job, Exception]] = []
        self.finished: dict[tuple[str, int], Record] = {}  # by arm and seed
        self.wanted = headers.describe(self.grid, self._models(out))
        self.store = Store(out or Path("runs", headers.folder_name(self.wanted)))
        names = [
            {"task": x.task, "planner": x.planner, "variant": x.variant} for x in self.grid.arms
        ]
        summarise(names, reference=settings.reference)  # refuses one that is not among them

    def missing(self) -> list[Job]:
        """Reads the folder, and writes nothing."""
        stored = self.store.read_header()
        left = self._read(self.store, stored)
        is_used = self.finished or any(self.store.folder.glob("jobs/*.id"))  # as by a Slurm job
        stored = stored if is_used else None
        self.header = headers.extend(self.store.folder, stored, self.wanted, complete=not left)
        return left

    def run(self) -> Results:
        with self.store.locked():
            if left := self.missing():
                self._resume(left)
                done = f"{self.store.folder} has {len(self.finished)} finished episodes"
                print(f"{done}; {len(left)} of {len(self.jobs)} jobs to do", file=sys.stderr)
                self._play(self._matched(left) if self.settings.match == "time" else left)
        keys = ((headers.key(self.header, arm), s) for arm in self.grid.arms for s in arm.seeds)
        records = [self.finished[key] for key in keys if key in self.finished]
        reference = None if self.failures else self.settings.reference
        rows = summarise(described(records, self.header), by_budget=True, reference=reference)
        return Results(self.store.folder, records, rows, self.failures)

    def _models(self, out: Path | None) -> dict[str, Identity]:
        sources = {arm.task: arm.source for arm in self.grid.arms}
        try:
            return {task: model for task, x in sources.items() if (model := x.identify())}
        except MissingCheckpoint:
            stored = out and Store(out).read_header()
            if not out or not stored or self._read(Store(out), stored):
                raise
            absent = f"{self.settings.checkpoint} is not here"
            warnings.warn(f"{absent}. {out} is complete, and this is its table", stacklevel=1)
            return headers.stored_models(stored)

    def _read(self, store: Store, stored: Record | None) -> list[Job]:
        """A batch that was stored in part is played again as a whole."""
        header, self.finished = stored or {}, {}
        for record in store.read(stored) if stored else ():
            self.finished.setdefault((key_of(header, record), record["seed"]), record)
        return [
            job
            for job in self.jobs
            if any((headers.key(header, job.arm), s) not in self.finished for s in job.seeds)
        ]

    def _resume(self, left: list[Job]) -> None:
        """Budgets that were matched on other code or hardware are not equal time now."""
        header, now = self.header, self.wanted
        budgets, before = header["matched_budgets"], header.get("kernels", "an earlier release")
        if budgets and self.settings.slurm is None and header.get("hardware") != now["hardware"]:
            raise ValueError(
                f"{self.store.folder} matched time on {header.get('hardware')}, and this is "
                f"{now['hardware']}; finish it there, or choose another --out"
            )
        stale = {self.grid.place(job.arm)[0] for job in left} & set(budgets)
        if stale and before != now["kernels"]:
            warnings.warn(
                f"time was matched on {before}, and this is {now['kernels']}; "
                "the episodes that are left get budgets matched anew",
                stacklevel=1,
            )
            header["matched_budgets"] = {k: x for k, x in budgets.items() if k not in stale}
        header["kernels"] = now["kernels"]
        self.store.write_header(header)
        self.store.fix_torn_line()

    def _matched(self, jobs: list[Job]) -> list[Job]:
        """Budgets are measured once and stored, so that a resumed run keeps them."""
        budgets = self.header["matched_budgets"]

        def stored(arm: Arm) -> int | None:
            group, name = self.grid.place(arm)
            return budgets.get(group, {}).get(name)

        unmatched = {job.arm.name for job in jobs if not stored(job.arm)}
        if timing := matches(self.grid, unmatched):
            print("Matching time, for about 40 seconds a task and budget", file=sys.stderr)
        for job, found in self._do(timing, workers=1):
            for (group, name), budget in zip(map(self.grid.place, job.timed), found, strict=True):
                budgets.setdefault(group, {})[name] = budget
            self.store.write_header(self.header)
        failed = {arm.name for job, _ in self.failures for arm in job.timed}
        return [
            job._replace(arm=job.arm.with_budget(own)) if (own := stored(job.arm)) else job
            for job in jobs
            if job.arm.name not in failed
        ]

    def _play(self, jobs: list[Job]) -> None:
        videos = self.store.folder.absolute() / "videos" if self.settings.video else None
        jobs = [job._replace(videos=videos) for job in jobs]
        for _, records in self._do(jobs, self.settings.workers):
            keyed = {(key_of(self.header, record), record["seed"]): record for record in records}
            new = {key: record for key, record in keyed.items() if key not in self.finished}
            self.store.append(list(new.values()))
            self.finished |= new

    def _do(self, jobs: list[Job], workers: int | None) -> Iterator[tuple[Job, list[Any]]]:
        """In a study and on Slurm, a job that fails stops no other."""
        slurm, machine = self.settings.slurm, self.grid.machine
        if not jobs:
            return
        if self.settings.study or slurm is not None:
            jobs = [job._replace(logs=self.store.folder.absolute() / "jobs") for job in jobs]
        # No smoothing: the planners alternate, and only their average says how long is left.
        with tqdm(
            total=sum(len(job.seeds) for job in jobs),
            bar_format="{l_bar}{bar}| {n:.1f}/{total} episodes [{elapsed}<{remaining}{postfix}]",
            smoothing=0,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            delay=0.5,
            disable=bool(jobs[0].timed),
        ) as bar:

            def tick(played: float) -> None:
                bar.update(min(played, bar.total - bar.n))

            finished: Generator[Finished, None, None]
            if slurm is None:
                finished = do_here(jobs, machine, tick, workers)
            else:
                from cmcgs_torch.experiments.play.slurm import do_on_slurm

                finished = do_on_slurm(jobs, machine, tick, slurm)
            with closing(finished):
                for job, result in finished:
                    if not isinstance(result, Exception):
                        yield job, result
                    elif job.logs:
                        self.failures.append((job, result))
                    else:
                        raise result

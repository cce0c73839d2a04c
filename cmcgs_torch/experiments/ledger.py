"""Which episodes of a run are finished, so that each is played and stored once."""

from collections.abc import Iterable
from typing import Any

from cmcgs_torch.experiments.store import Record
from cmcgs_torch.experiments.workers import Job


class Ledger:
    """Only a study tells arms apart `by_budget`. Elsewhere one may be matched in time, and late."""

    def __init__(self, records: list[Record], *, by_budget: bool) -> None:
        self._by_budget = by_budget
        self._records: dict[tuple[Any, ...], Record] = {}
        self.add(records)

    def __len__(self) -> int:
        return len(self._records)

    def add(self, records: list[Record]) -> list[Record]:
        """Returns the new ones: a batch that was stored in part is played again as a whole."""
        keyed = {self._key(record): record for record in records}
        new = {key: record for key, record in keyed.items() if key not in self._records}
        self._records |= new
        return list(new.values())

    def unfinished(self, jobs: list[Job]) -> list[Job]:
        return [job for job in jobs if len(self.records([job])) < len(job.seeds)]

    def records(self, jobs: Iterable[Job]) -> list[Record]:
        """The finished episodes of these jobs, in their order."""
        keys = (
            self._key({**vars(job.arm), "budget": job.arm.config.budget, "seed": seed})
            for job in jobs
            for seed in job.seeds
        )
        return [self._records[key] for key in keys if key in self._records]

    def _key(self, record: Record) -> tuple[Any, ...]:
        budget = record.get("budget") if self._by_budget else None
        return record["task"], record["planner"], record.get("variant", ""), budget, record["seed"]

"""One row for each planner in each group of episodes that may be compared."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import leader
from cmcgs_torch.experiments.results import scales
from cmcgs_torch.experiments.results.intervals import Estimate, Extremes, estimate
from cmcgs_torch.experiments.results.store import Record

EQUAL_STEPS, EQUAL_TIME = "equal steps", "equal time"


class Group(NamedTuple):
    """Only episodes that agree in all of these are ever paired or pooled."""

    task: str
    model: str
    budget: int | None
    match: str
    length: int | None  # the most decisions, where episodes were cut short


@dataclass(frozen=True)
class Row:
    group: Group
    planner: str  # with its variant, and "equal time" where its budget was matched
    name: str  # with its variant alone
    records: list[Record]
    reference: "Row | None" = None
    lent: bool = False  # it was played for the group at equal time, at this very budget

    @property
    def returns(self) -> list[float]:
        return [record["return"] for record in self.records]

    @cached_property
    def mean(self) -> Estimate:
        return estimate(self.returns, self.extremes).within(scales.limits(self.group.task))

    @property
    def extremes(self) -> Extremes:
        """The returns of a failure and of a success, if the task has little in between."""
        return scales.extremes(self.group.task, self.returns, not self.group.length)

    @property
    def extreme_gaps(self) -> Extremes:
        """The same for its differences from the reference."""
        ends = [x.extremes for x in (self, self.reference) if x]
        most = max((x[1] - x[0] for x in ends if x), default=0)
        return (-most, most) if most else None

    @property
    def gaps(self) -> list[float]:
        """From the reference, paired by seed."""
        theirs = {r["seed"]: r["return"] for r in self.reference.records} if self.reference else {}
        return [r["return"] - theirs[r["seed"]] for r in self.records if r["seed"] in theirs]

    @cached_property
    def difference(self) -> Estimate | None:
        limits = scales.limits(self.group.task)
        possible = limits and (limits[0] - limits[1], limits[1] - limits[0])
        return estimate(gaps, self.extreme_gaps).within(possible) if (gaps := self.gaps) else None

    @property
    def steps(self) -> float:
        return fmean(record["model_steps_per_decision"] for record in self.records)

    @property
    def seconds(self) -> float:
        return fmean(record["seconds_per_decision"] for record in self.records)

    @property
    def successes(self) -> int | None:
        """Episodes that reached the goal, where the task has one."""
        return self.total("success")

    @property
    def heads(self) -> str:
        """Those that the planner used, where the model has any."""
        return " or ".join(dict.fromkeys(x["heads"] for x in self.records if "heads" in x))

    def total(self, key: str) -> int | None:
        """Add up a count, if any episode has it."""
        counts = [record[key] for record in self.records if key in record]
        return sum(counts) if counts else None


def label(record: Record, key: str = "variant") -> str:
    return f"{record['planner']} ({record[key]})" if record.get(key) else record["planner"]


def group_of(record: Record, by_budget: bool = True) -> Group:
    budget, match = record.get("budget") if by_budget else None, record.get("match", EQUAL_STEPS)
    return Group(record["task"], record.get("model", ""), budget, match, record.get("length"))


def summarise(
    records: list[Record], by_budget: bool = False, reference: str | None = None
) -> list[Row]:
    """Differences are to `reference`, or else to CMCGS, or else to a group's first planner."""
    groups: dict[Group, dict[str, Row]] = {}
    for record in records:
        group = group_of(record, by_budget)
        name = label(record, "own variant" if "own variant" in record else "variant")
        row = groups.setdefault(group, {}).setdefault(name, Row(group, label(record), name, []))
        row.records.append(record)
    # The leader of a run at equal time has the budget of one at equal steps, so it serves both.
    for group, rows in list(groups.items()):
        steps = group._replace(match=EQUAL_STEPS)
        for name, row in rows.items():
            if row.records[0].get("leads") and name not in groups.get(steps, [name]):
                groups[steps] = {name: replace(row, group=steps, lent=True)} | groups[steps]
    chosen = {group: _reference(rows, reference) for group, rows in groups.items()}
    if reference and not any(chosen.values()):
        names = dict.fromkeys(name for rows in groups.values() for name in rows)
        raise ValueError(f"the reference {reference!r} did not run; choose from {', '.join(names)}")
    return [
        row if row is chosen[group] else replace(row, reference=chosen[group])
        for group, rows in groups.items()
        for row in rows.values()
    ]


def interval(value: Estimate | None, spec: str) -> str:
    if value is None:
        return ""
    bounds = f" [{value.low:{spec}}, {value.high:{spec}}]" if value.low == value.low else ""
    return f"{value.mean:{spec}}{bounds}"


def _reference(rows: dict[str, Row], asked: str | None) -> Row | None:
    """A planner's name alone means its plain row, or else the first of its variants by name."""
    planners = {name: row.records[0]["planner"] for name, row in rows.items()}
    wanted = asked or leader(planners.values()) or next(iter(planners.values()))
    own = sorted(name for name, planner in planners.items() if spelling.find(wanted, [planner]))
    named = [name for name, row in rows.items() if spelling.find(wanted, [name, row.planner])]
    return next((rows[name] for name in [*named, *own]), None)

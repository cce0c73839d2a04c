"""The closing table."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

from cmcgs_torch.experiments.intervals import Estimate, estimate
from cmcgs_torch.experiments.store import Record

_FEW, _TIME_TOLERANCE = 10, 0.15


@dataclass(frozen=True)
class Row:
    task: str
    budget: int | None  # where the rows are told apart by it
    planner: str  # with its variant
    returns: list[float]
    mean: Estimate
    reference: str  # the first planner of this task and budget
    difference: Estimate | None  # from the reference, paired by seed
    steps: float
    seconds: float
    successes: int | None  # episodes that reached the goal, where the task has one


def label(record: Record) -> str:
    variant = record.get("variant")
    return f"{record['planner']} ({variant})" if variant else record["planner"]


def summarise(records: list[Record], by_budget: bool = False) -> list[Row]:
    groups: dict[tuple[str, int | None], dict[str, dict[int, Record]]] = {}
    for record in records:
        group = groups.setdefault((record["task"], record.get("budget") if by_budget else None), {})
        group.setdefault(label(record), {})[record["seed"]] = record
    return [
        _row(task, budget, planner, planners)
        for (task, budget), planners in groups.items()
        for planner in planners
    ]


def _row(task: str, budget: int | None, planner: str, group: dict[str, dict[int, Record]]) -> Row:
    own, (reference, first) = group[planner].values(), next(iter(group.items()))
    returns = [record["return"] for record in own]
    gaps = [r["return"] - first[r["seed"]]["return"] for r in own if r["seed"] in first]
    goals = [record["success"] for record in own if "success" in record]
    return Row(
        task=task,
        budget=budget,
        planner=planner,
        returns=returns,
        mean=estimate(returns),
        reference=reference,
        difference=estimate(gaps) if gaps and planner != reference else None,
        steps=fmean(record["model_steps_per_decision"] for record in own),
        seconds=fmean(record["seconds_per_decision"] for record in own),
        successes=sum(goals) if goals else None,
    )


def cells(rows: list[Row]) -> list[tuple[str, ...]]:
    """A line of titles, and a line of text for each row. Empty columns are left out."""
    references = {row.reference for row in rows}
    versus = references.pop() if len(references) == 1 else "the first"
    titles = ["task", "planner", "budget", "mean return [95%]", "median", "n", "goals"]
    lines = [[*titles, f"paired difference to {versus}", "steps", "ms/decision"]]
    large = {row.task for row in rows if max(map(abs, row.returns)) >= 10}
    for row in rows:
        digits = 1 if row.task in large else 3
        lines.append(
            [
                row.task,
                row.planner,
                "" if row.budget is None else f"{row.budget:,}",
                interval(row.mean, f".{digits}f"),
                f"{median(row.returns):.{digits}f}",
                str(len(row.returns)),
                "" if row.successes is None else str(row.successes),
                interval(row.difference, f"+.{digits}f") if row.difference else "",
                f"{row.steps:,.0f}",
                f"{1000 * row.seconds:,.1f}",
            ]
        )
    return list(
        zip(*(column for column in zip(*lines, strict=True) if any(column[1:])), strict=True)
    )


def closing_table(records: list[Record], match: str = "steps", by_budget: bool = False) -> str:
    rows = summarise(records, by_budget)
    return "\n".join([aligned(cells(rows), left=2), "", *notes(records, rows, match)])


def interval(value: Estimate, spec: str) -> str:
    bounds = f" [{value.low:{spec}}, {value.high:{spec}}]" if value.low == value.low else ""
    return f"{value.mean:{spec}}{bounds}"


def aligned(lines: Sequence[Sequence[str]], left: int) -> str:
    """Columns of text. The first `left` are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    cells = (zip(pads, line, widths, strict=True) for line in lines)
    return "\n".join("  ".join(pad(x, n) for pad, x, n in line).rstrip() for line in cells)


def notes(records: list[Record], rows: list[Row], match: str) -> list[str]:
    keys = ("hardware", "precision", "kernels")
    machines = sorted({", ".join(str(r[key]) for key in keys if key in r) for r in records})
    notes = [f"Steps and planning time are per decision, on {' and '.join(machines)}."]
    if any(record.get("batch", 1) > 1 for record in records):
        notes.append("The time of a batch is shared among its episodes.")
    if (count := min(len(row.returns) for row in rows)) == 1:
        notes.append("One episode gives no interval, and is far too few to rank planners.")
    elif count < _FEW:
        notes.append(
            f"{count} episodes are few: trust a difference only if its interval excludes 0."
        )
    if match == "time":
        reference = {row.task: row.seconds for row in rows if row.planner == "cmcgs"}
        for row in rows:
            ratio = row.seconds / reference[row.task]
            if row.planner != "cmcgs":
                verdict = "" if abs(ratio - 1) <= _TIME_TOLERANCE else " That is NOT equal time."
                notes.append(
                    f"On {row.task}, {row.planner} took {ratio:.0%} of cmcgs's time.{verdict}"
                )
    return notes

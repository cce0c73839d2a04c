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
    planner: str
    returns: list[float]
    mean: Estimate
    difference: Estimate | None  # from the task's first planner, paired by seed
    steps: float
    seconds: float


def summarise(records: list[Record]) -> list[Row]:
    groups: dict[str, dict[str, dict[int, Record]]] = {}
    for record in records:
        groups.setdefault(record["task"], {}).setdefault(record["planner"], {})[record["seed"]] = (
            record
        )
    rows = []
    for task, planners in groups.items():
        first = next(iter(planners.values()))
        for planner, by_seed in planners.items():
            returns = [record["return"] for record in by_seed.values()]
            gaps = [
                r["return"] - first[seed]["return"] for seed, r in by_seed.items() if seed in first
            ]
            steps = fmean(record["model_steps_per_decision"] for record in by_seed.values())
            seconds = fmean(record["seconds_per_decision"] for record in by_seed.values())
            difference = estimate(gaps) if gaps and by_seed is not first else None
            rows.append(Row(task, planner, returns, estimate(returns), difference, steps, seconds))
    return rows


def closing_table(records: list[Record], match: str) -> str:
    rows = summarise(records)
    difference = f"paired difference to {rows[0].planner}"
    lines = [
        ["task", "planner", "mean return [95%]", "median", "n", difference, "steps", "ms/decision"]
    ]
    for row in rows:
        digits = 3 if max(abs(x) for r in rows if r.task == row.task for x in r.returns) < 10 else 1
        lines.append(
            [
                row.task,
                row.planner,
                interval(row.mean, f".{digits}f"),
                f"{median(row.returns):.{digits}f}",
                str(len(row.returns)),
                interval(row.difference, f"+.{digits}f") if row.difference else "",
                f"{row.steps:,.0f}",
                f"{1000 * row.seconds:,.1f}",
            ]
        )
    if not any(row.difference for row in rows):
        lines = [line[:5] + line[6:] for line in lines]
    return "\n".join([aligned(lines, left=2), "", *_notes(records, rows, match)])


def interval(value: Estimate, spec: str) -> str:
    bounds = f" [{value.low:{spec}}, {value.high:{spec}}]" if value.low == value.low else ""
    return f"{value.mean:{spec}}{bounds}"


def aligned(lines: Sequence[Sequence[str]], left: int) -> str:
    """Columns of text. The first `left` are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    cells = (zip(pads, line, widths, strict=True) for line in lines)
    return "\n".join("  ".join(pad(x, n) for pad, x, n in line).rstrip() for line in cells)


def _notes(records: list[Record], rows: list[Row], match: str) -> list[str]:
    machines = sorted({f"{r.get('hardware')}, {r.get('precision')}" for r in records})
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

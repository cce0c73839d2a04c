"""The tables of a report as text cells, and the notes that belong under them."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from cmcgs_torch.experiments.play.audit import TOLERANCE
from cmcgs_torch.experiments.results.across import Across
from cmcgs_torch.experiments.results.summary import EQUAL_STEPS, Group, Row, interval

_FEW, _TIME_TOLERANCE = 10, 0.15


class Table(NamedTuple):
    titles: list[str]
    lines: list[list[str]]  # each starts with its planner
    groups: list[dict[str, str]]  # for each line, what its episodes share

    def flat(self) -> list[list[str]]:
        """With its groups as columns, and the titles first."""
        keys = list(dict.fromkeys(key for group in self.groups for key in group))
        groups = [keys, *([group.get(key, "") for key in keys] for group in self.groups)]
        lines = zip(groups, [self.titles, *self.lines], strict=True)
        return [[group[0], line[0], *group[1:], *line[1:]] for group, line in lines]


def contexts(groups: Sequence[Group]) -> list[dict[str, str]]:
    """What a reader must know of each. A model is named where a task has several."""
    models = len({(x.task, x.model) for x in groups}) > len({x.task for x in groups})
    matches = any(x.match != EQUAL_STEPS for x in groups)
    found = (
        {
            "task": x.task,
            "model": x.model * models,
            "budget": f"{x.budget:,}" if x.budget else "",
            "match": x.match * matches,
            "cut short": f"after {x.length} decisions" if x.length else "",
        }
        for x in groups
    )
    return [{key: text for key, text in group.items() if text} for group in found]


def heading(context: dict[str, str]) -> str:
    forms = {"model": "on {}", "budget": "{} steps", "cut short": "cut short {}"}
    return ", ".join(forms.get(key, "{}").format(text) for key, text in context.items())


def of_tasks(rows: list[Row], short: bool = False) -> Table:
    """`short` is for a printed page."""
    sizes: dict[str, float] = {}
    for row in rows:
        sizes[row.group.task] = max([sizes.get(row.group.task, 0), *map(abs, row.returns)])
    versus, against = _versus([row.reference.name if row.reference else None for row in rows])
    titles = ["planner", "mean return [95%]", "median", "n", "goals", "heads"]
    titles += ["steps against the constraint", "missed deadlines"]
    titles += [f"paired difference{versus}", "to", "steps", "ms" if short else "ms/decision"]
    lines = []
    for row, reference in zip(rows, against, strict=True):
        spec = _spec(sizes[row.group.task], short)
        lines.append(
            [
                *(row.name, interval(row.mean, spec), f"{median(row.returns):{spec}}"),
                *(str(len(row.returns)), _count(row.successes), row.heads),
                *(_count(row.total(key)) for key in ("violations", "missed_deadlines")),
                *(interval(row.difference, "+" + spec), reference),
                *(f"{row.steps:,.0f}", f"{1000 * row.seconds:,.1f}"),
            ]
        )
    return _table(titles, lines, contexts([row.group for row in rows]))


def of_all(rows: list[Across], short: bool = False) -> Table:
    versus, against = _versus([row.reference for row in rows])
    titles = ["planner", "mean return [95%]", "interquartile mean", "n"]
    titles += [f"paired difference{versus}", "probability of improvement", "to"]
    spec = _spec(max((abs(row.mean.mean) for row in rows if row.mean), default=0), short)
    lines = [
        [
            *(row.name, interval(row.mean, spec), interval(row.interquartile_mean, spec)),
            *(str(row.episodes), interval(row.difference, "+" + spec)),
            *(interval(row.improvement, ".2f"), reference),
        ]
        for row, reference in zip(rows, against, strict=True)
    ]
    groups = contexts([row.group for row in rows])
    for group, row in zip(groups, rows, strict=True):
        group |= {"model": row.group.model} if row.group.model else {}
    return _table(titles, lines, groups)


def notes(rows: list[Row]) -> list[str]:
    records, keys = [r for row in rows for r in row.records], ("hardware", "precision", "kernels")
    machines = sorted({", ".join(str(r[key]) for key in keys if key in r) for r in records})
    found = [f"Steps and planning time are per decision, on {' and '.join(machines)}."]
    if any(record.get("batch", 1) > 1 for record in records):
        found.append("The time of a batch is shared among its episodes.")
    if lent := next((row.name for row in rows if row.lent), None):
        found.append(f"Where {lent} ran at equal time only, those episodes serve equal steps too.")
    if (count := min(len(row.returns) for row in rows)) == 1:
        found.append("One episode gives no interval, and is far too few to rank planners.")
    elif count < _FEW:
        found.append(
            f"{count} episodes are few: trust a difference only if its interval excludes 0."
        )
    errors = defaultdict[str, list[float]](list)
    for row in rows:
        errors[row.group.task] += [record.get("reward_error", 0) for record in row.records]
    for task, own in errors.items():
        if max(own) > TOLERANCE:
            found.append(f"On {task}, the model's rewards were off by up to {max(own):.0%}.")
    leaders = {row.group: row for row in rows if row.records[0].get("leads") and not row.lent}
    for row in rows:
        if (first := leaders.get(row.group, row)) is not row and row.steps and first.seconds:
            ratio = row.seconds / first.seconds
            verdict = "" if abs(ratio - 1) <= _TIME_TOLERANCE else " That is NOT equal time."
            took = f"{row.name} took {ratio:.0%} of {first.name}'s time"
            found.append(f"On {row.group.task}, {took}.{verdict}")
    return found


def _versus(references: list[str | None]) -> tuple[str, list[str]]:
    """For the title if there is one reference, and else for a column."""
    if len(names := set(filter(None, references))) == 1:
        return f" to {names.pop()}", [""] * len(references)
    return "", [name or "" for name in references]


def _spec(size: float, short: bool) -> str:
    return ".0f" if short and size >= 100 else ".1f" if size >= 10 else ".2f" if short else ".3f"


def _count(value: int | None) -> str:
    return "" if value is None else f"{value:,}"


def _table(titles: list[str], lines: list[list[str]], groups: list[dict[str, str]]) -> Table:
    """Empty columns are left out."""
    kept = [index for index in range(len(titles)) if any(line[index] for line in lines)]
    return Table([titles[i] for i in kept], [[line[i] for i in kept] for line in lines], groups)

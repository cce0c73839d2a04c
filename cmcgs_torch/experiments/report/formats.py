"""Tables as plain text, Markdown, HTML and CSV. Names stay text in all of them."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

from cmcgs_torch.experiments.report import tables
from cmcgs_torch.experiments.results.across import Across, across_tasks
from cmcgs_torch.experiments.results.intervals import Estimate
from cmcgs_torch.experiments.results.scores import Score
from cmcgs_torch.experiments.results.summary import Group, Row, interval

Cells = Sequence[Sequence[str]]  # the titles first


def closing_table(rows: list[Row]) -> str:
    parts = [tables.of_tasks(rows)]
    parts += [tables.of_all(across)] if (across := across_tasks(rows)) else []
    return "\n\n".join([*(aligned(x.flat(), left=2) for x in parts), "\n".join(tables.notes(rows))])


def score_cells(found: list[Score]) -> list[list[str]]:
    """Lay out a suite's scores, with the titles first."""
    lines = (
        [
            x.part,
            x.planner,
            f"{x.budget:,}",
            interval(x.mean, ".2f"),
            f"{x.worst:.2f}",
            x.worst_task,
            f"{x.episodes:,}",
        ]
        for x in found
    )
    return [["part", "planner", "budget", "score [95%]", "least", "on", "n"], *lines]


def aligned(lines: Cells, left: int) -> str:
    """Columns of text. The first `left` are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    cells = (zip(pads, line, widths, strict=True) for line in lines)
    return "\n".join("  ".join(pad(x, n) for pad, x, n in line).rstrip() for line in cells)


def as_markdown(cells: Cells) -> str:
    titles, *body = ([markdown_text(cell) for cell in line] for line in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in (titles, ["---"] * len(titles), *body))


def markdown_text(text: str) -> str:
    # Brackets make no link unless a parenthesis follows, and nor does _ in a word emphasise.
    special = r"[\\`*<>|&~$!]|(?<=\])\(|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, r"\\\g<0>", " ".join(text.split()))


def as_html(cells: Cells, kind: str = "") -> str:
    def line(values: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in values) + "</tr>"

    rows = "\n".join([line(cells[0], "th"), *(line(values, "td") for values in cells[1:])])
    return f'<div class="scroll"><table class="{kind}">\n{rows}\n</table></div>'


def tasks_as_csv(rows: list[Row]) -> str:
    return as_csv(
        {"task": row.group.task, "planner": row.planner, "budget": row.group.budget}
        | {"episodes": len(row.returns), "goals": row.successes}
        | dict(zip(("mean", "low", "high"), row.mean, strict=True))
        | {"median": median(row.returns), "reference": _reference(row, rows)}
        | _bounded("difference", row.difference)
        | {"model_steps_per_decision": row.steps, "seconds_per_decision": row.seconds}
        | _setting(row.group)
        | {"heads": row.heads or None}
        | {key: row.total(key) for key in ("violations", "missed_deadlines")}
        for row in rows
    )


def across_as_csv(rows: list[Across]) -> str:
    return as_csv(
        {"tasks": row.tasks, "planner": row.name, "budget": row.group.budget}
        | {"episodes": row.episodes}
        | _bounded("mean", row.mean)
        | _bounded("interquartile_mean", row.interquartile_mean)
        | {"reference": row.reference}
        | _bounded("difference", row.difference)
        | _bounded("probability_of_improvement", row.improvement)
        | _setting(row.group)
        for row in rows
    )


def _reference(row: Row, rows: list[Row]) -> str | None:
    """A reference names itself."""
    return next((x.reference.name for x in rows if x.group == row.group and x.reference), row.name)


def _bounded(name: str, value: Estimate | None) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), value or [None] * 3, strict=True))


def _setting(group: Group) -> dict[str, Any]:
    return {"model": group.model, "match": group.match, "max_decisions": group.length}


def as_csv(lines: Iterable[dict[str, Any]]) -> str:
    """Unrounded numbers. A name that a spreadsheet would run starts with an apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")):
            return "'" + value
        return value if value == value else None

    file, lines = io.StringIO(), list(lines)
    csv.writer(file).writerows([list(lines[0]), *(map(cell, line.values()) for line in lines)])
    return file.getvalue()

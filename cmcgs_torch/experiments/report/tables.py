"""The table of a report in each format. Names stay text in all of them."""

import csv
import html
import io
import re
from collections.abc import Sequence
from statistics import median

from cmcgs_torch.experiments.summary import Row

Cells = Sequence[Sequence[str]]  # the titles first

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {"*": "{*}"} | {sign: "\\" + sign for sign in "&%$#_{}"}


def as_csv(rows: list[Row]) -> str:
    """Unrounded numbers. A name that a spreadsheet would run starts with an apostrophe."""

    def text(name: str) -> str:
        return "'" + name if name.lstrip().startswith(tuple("=+-@")) else name

    def numbers(*values: float | None) -> list[float | None]:
        return [value if value == value else None for value in values]

    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(
        [
            *("task", "planner", "budget", "episodes", "goals", "mean", "low", "high", "median"),
            *("reference", "difference", "difference_low", "difference_high"),
            *("model_steps_per_decision", "seconds_per_decision"),
        ]
    )
    for row in rows:
        writer.writerow(
            [
                *(text(row.task), text(row.planner), row.budget, len(row.returns), row.successes),
                *numbers(*row.mean, median(row.returns)),
                text(row.reference),
                *numbers(*(row.difference or [None] * 3), row.steps, row.seconds),
            ]
        )
    return file.getvalue()


def as_markdown(cells: Cells, notes: list[str]) -> str:
    def text(cell: str) -> str:
        # Brackets make no link unless a parenthesis follows, and nor does _ in a word emphasise.
        special = r"[\\`*<>|&~$!]|(?<=\])\(|(?<![^\W_])_|_(?![^\W_])"
        return re.sub(special, r"\\\g<0>", _one_line(cell))

    titles, *body = ([text(cell) for cell in line] for line in cells)
    lines = [f"| {' | '.join(line)} |" for line in (titles, ["---"] * len(titles), *body)]
    return "\n".join([*lines, "", *map(text, notes), ""])


def as_latex(cells: Cells, notes: list[str]) -> str:
    titles, *body = (
        " & ".join("".join(_LATEX.get(c, c) for c in _one_line(cell)) for cell in line) + r" \\"
        for line in cells
    )
    start = r"\begin{tabular}{ll" + "r" * (len(cells[0]) - 2) + "}"
    comments = [f"% {_one_line(note)}" for note in [r"Needs \usepackage{booktabs}.", *notes]]
    table = [start, r"\toprule", titles, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*comments, *table, ""])


def as_html(cells: Cells, kind: str = "") -> str:
    def line(values: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in values) + "</tr>"

    rows = "\n".join([line(cells[0], "th"), *(line(values, "td") for values in cells[1:])])
    return f'<div class="scroll"><table class="{kind}">\n{rows}\n</table></div>'


def _one_line(text: str) -> str:
    return " ".join(text.split())

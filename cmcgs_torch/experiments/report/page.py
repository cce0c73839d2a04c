"""Write the page, and the tables and figures beside it."""

import base64
import html
import io
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from cmcgs_torch.experiments import summary
from cmcgs_torch.experiments.report import figures, tables
from cmcgs_torch.experiments.report.merge import Merged, merge
from cmcgs_torch.experiments.store import Record
from planet.atomic import replacing

_FIGURES = {
    "returns": ("Returns", "Means with their intervals. Each dot is an episode."),
    "differences": (
        "Paired differences",
        "To the first planner at each budget, on the same seeds.",
    ),
    "steps": ("Return against budget", "By the model steps that were really made."),
    "time": ("Return against wall-clock time", "Planning time alone, after warm-up."),
}
_INTERVALS = "Intervals are 95%: the bootstrap's, or Student's t interval where that is wider."
_PAGE = Template("""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>cmcgs report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 76rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0 }
img { max-width: 100% }
p, summary { overflow-wrap: anywhere }
summary { cursor: pointer }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #ddd }
.numbers :is(th, td):nth-child(n+3) { text-align: right; white-space: nowrap }
.scroll { overflow-x: auto }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5rem 1rem }
</style>
<h1>cmcgs report</h1>
$body
</html>
""")


def write(folders: Sequence[Path], out: Path | None) -> tuple[list[Path], list[str]]:
    """The files, the page first, and the warnings. `out` is a folder, or the page's own path."""
    merged, page = merge(folders), out or folders[0]
    page = page if page.suffix == ".html" and not page.is_dir() else page / "report.html"
    rows = summary.summarise(merged.records, by_budget=True)
    cells, notes = summary.cells(rows), [_INTERVALS, *summary.notes(merged.records, rows, "steps")]
    with matplotlib.rc_context(figures.STYLE):
        drawn = figures.draw_all(rows)
        body = _body(merged, tables.as_html(cells, "numbers"), notes, drawn)
        pdfs = {f"-{name}.pdf": _saved(figure, "pdf") for name, figure in drawn.items()}
    contents = {
        ".html": _PAGE.substitute(body=body).encode(),
        ".csv": tables.as_csv(rows).encode(),
        ".md": tables.as_markdown(cells, merged.warnings + notes).encode(),
        ".tex": tables.as_latex(cells, merged.warnings + notes).encode(),
        **pdfs,
    }
    paths = [page.with_name(page.stem + ending) for ending in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        with replacing(path) as file:
            file.write(content)
    return paths, merged.warnings


def _body(merged: Merged, table: str, notes: list[str], drawn: dict[str, Figure]) -> str:
    parts = [f'<p class="warning">{html.escape(warning)}</p>' for warning in merged.warnings]
    parts += [table, f"<p>{html.escape(' '.join(notes))}</p>"]
    for name, figure in drawn.items():
        (title, about), svg = _FIGURES[name], base64.b64encode(_saved(figure, "svg")).decode()
        image = f'<img alt="{title}" src="data:image/svg+xml;base64,{svg}">'
        parts += [f"<h2>{title}</h2>", f"<p>{about}</p>", image]
    parts.append("<h2>Settings and hardware</h2>")
    return "\n".join(parts + [_details(*run) for run in merged.headers.items()])


def _details(folder: str, header: Record) -> str:
    def listed(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key} = {x}" for key, x in value.items())
        return str(value)

    facts = [(name, listed(value)) for name, value in header.items() if value and name != "configs"]
    configs = [(name, listed(config)) for name, config in header["configs"].items()]
    title = html.escape(f"{folder}, on {header.get('hardware')}")
    content = tables.as_html([("run", ""), *facts]) + tables.as_html([("planner", ""), *configs])
    return f"<details><summary>{title}</summary>{content}</details>"


def _saved(figure: Figure, kind: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=kind)
    return file.getvalue()

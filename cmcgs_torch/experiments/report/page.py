"""Write the page, and the tables and figures beside it."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from cmcgs_torch.experiments.report import figures, formats, latex, tables
from cmcgs_torch.experiments.report.saving import saved
from cmcgs_torch.experiments.results.across import across_tasks
from cmcgs_torch.experiments.results.merge import Merged, merge
from cmcgs_torch.experiments.results.store import Record
from cmcgs_torch.experiments.results.summary import Row, summarise
from cmcgs_torch.outputs import without_folders, write_all
from planet.atomic import make_folder

CLOSING = ("summary.txt", "returns.png")
_FIGURES = {
    "returns": ("Returns", "Means with their intervals. Each dot is an episode."),
    "differences": ("Paired differences", "On the same seeds."),
    "steps": ("Return against budget", "By the model steps that were really made."),
    "time": ("Return against wall-clock time", "Planning time alone, after warm-up."),
}
_INTERVALS = (
    "Intervals are 95%: the bootstrap's, or the t interval where that is wider. On tasks of all or "
    "nothing, they also allow for an outcome that no episode has shown."
)
_ACROSS = "Across tasks, returns are not normalised, so tasks of unlike scales get no common mean."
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
img { width: 100%; max-width: 56rem }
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


def write(
    folders: Sequence[Path], out: Path | None, reference: str | None = None
) -> tuple[list[Path], list[str]]:
    """The files, the page first, and the warnings. `out` is a folder, or the page's own path."""
    merged = merge(folders)
    page = out or (folders[0] if folders[0].is_dir() else folders[0].parent)
    page = page if page.suffix == ".html" and not page.is_dir() else page / "report.html"
    rows = summarise(merged.records, by_budget=True, reference=reference)
    across = across_tasks(rows)
    make_folder(page.parent)
    wide, short = (
        [*([tables.of_all(across, x)] if across else []), tables.of_tasks(rows, x)]
        for x in (False, True)
    )
    notes = [_INTERVALS, *[_ACROSS] * bool(across), *tables.notes(rows)]
    with matplotlib.rc_context(figures.STYLE):
        drawn = figures.draw_all(rows)
        body = _body(merged, wide, notes, drawn)
        pdfs = {f"-{name}.pdf": saved(figure, "pdf") for name, figure in drawn.items()}
    said = "\n".join(map(formats.markdown_text, merged.warnings + notes)) + "\n"
    texts = {
        ".html": _PAGE.substitute(body=body),
        ".csv": formats.tasks_as_csv(rows),
        **({"-across.csv": formats.across_as_csv(across)} if across else {}),
        ".md": "\n\n".join([*(formats.as_markdown(x.flat()) for x in wide[::-1]), said]),
        ".tex": latex.as_latex(short[::-1], merged.warnings + notes),
    }
    contents = {ending: text.encode() for ending, text in texts.items()} | pdfs
    paths = [page.with_name(page.stem + ending) for ending in contents]
    write_all(dict(zip(paths, contents.values(), strict=True)))
    return paths, merged.warnings


def write_closing(rows: list[Row], folder: Path) -> None:
    """The table and the plot that a run leaves in its folder."""
    with matplotlib.rc_context(figures.STYLE):
        plot = saved(figures.draw_returns(rows), "png")
    contents = (f"{formats.closing_table(rows)}\n".encode(), plot)
    write_all({folder / name: x for name, x in zip(CLOSING, contents, strict=True)})


def _body(
    merged: Merged, wide: list[tables.Table], notes: list[str], drawn: dict[str, Figure]
) -> str:
    parts = [f'<p class="warning">{html.escape(warning)}</p>' for warning in merged.warnings]
    parts += [formats.as_html(table.flat(), "numbers") for table in wide]
    parts.append(f"<p>{html.escape(' '.join(notes))}</p>")
    for name, figure in drawn.items():
        (title, about), svg = _FIGURES[name], base64.b64encode(saved(figure, "svg")).decode()
        image = f'<img alt="{title}" src="data:image/svg+xml;base64,{svg}">'
        parts += [f"<h2>{title}</h2>", f"<p>{about}</p>", image]
    parts.append("<h2>Settings and hardware</h2>")
    return "\n".join(
        parts
        + [
            _details(Path(folder).resolve().name, without_folders(header))
            for folder, header in merged.headers.items()
        ]
    )


def _details(folder: str, header: Record) -> str:
    def listed(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key} = {x}" for key, x in value.items())
        return str(value)

    facts = [(name, listed(value)) for name, value in header.items() if value and name != "configs"]
    configs = [(name, listed(config)) for name, config in header["configs"].items()]
    title = html.escape(f"{folder}, on {header.get('hardware')}")
    content = formats.as_html([("run", ""), *facts]) + formats.as_html([("planner", ""), *configs])
    return f"<details><summary>{title}</summary>{content}</details>"

"""The figures of a report: one panel a task."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from cmcgs_torch.experiments.intervals import Estimate
from cmcgs_torch.experiments.summary import Row

# Names are never formulas, and the fonts are ones that publishers accept.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "font.size": 9}
_COLUMNS, _MARKERS = 3, "osD^vP"

Looks = dict[str, dict[str, Any]]  # by planner


def draw_all(rows: list[Row]) -> dict[str, Figure]:
    """Within `STYLE`."""
    planners = dict.fromkeys(row.planner for row in rows)
    looks = {
        name: {"color": f"C{i % 10}", "marker": _MARKERS[(i + i // 10) % len(_MARKERS)]}
        for i, name in enumerate(planners)
    }
    figures = {"returns": _bars(rows, looks, "return", lambda row: row.mean)}
    if paired := [row for row in rows if row.difference]:
        figures["differences"] = _bars(paired, looks, "", lambda row: row.difference)
    figures["steps"] = _curves(rows, looks, "model steps per decision", lambda row: row.steps)
    figures["time"] = _curves(rows, looks, "ms per decision", lambda row: 1000 * row.seconds)
    return figures


def _panels(
    rows: list[Row], size: tuple[float, float]
) -> tuple[Figure, list[tuple[Axes, list[Row]]]]:
    tasks = list(dict.fromkeys(row.task for row in rows))
    shape = (-(-len(tasks) // _COLUMNS), min(len(tasks), _COLUMNS))
    figure = Figure((max(6, size[0] * shape[1]), size[1] * shape[0]), layout="constrained")
    panels = []
    for number, task in enumerate(tasks, 1):
        axes = figure.add_subplot(*shape, number, title=_wrapped(task))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        panels.append((axes, [row for row in rows if row.task == task]))
    return figure, panels


def _bars(rows: list[Row], looks: Looks, title: str, of: Callable[[Row], Any]) -> Figure:
    """Without a title, they are differences."""
    tallest = max(sum(other.task == task for other in rows) for task in {row.task for row in rows})
    figure, panels = _panels(rows, (4.4, 1.1 + 0.3 * tallest))
    for axes, own in panels:
        for y, row in enumerate(own):
            axes.errorbar(of(row).mean, y, xerr=_reach([of(row)]), capsize=3, **looks[row.planner])
            if title:
                spread = y + np.linspace(0.15, 0.35, len(row.returns))
                axes.plot(row.returns, spread, ".", color=looks[row.planner]["color"], alpha=0.3)
        several = len({row.budget for row in own}) > 1
        names = [row.planner + f", {row.budget:,}" * several for row in own]
        axes.set_yticks(range(len(own)), list(map(_wrapped, names)))
        references = {row.reference for row in own}
        versus = references.pop() if len(references) == 1 else "the first planner"
        axes.set(xlabel=title or _wrapped(f"return minus {versus}"), ylim=(len(own) - 0.4, -0.6))
        if not title:
            axes.axvline(0, color="black", linewidth=0.8)
    return figure


def _curves(rows: list[Row], looks: Looks, title: str, cost: Callable[[Row], float]) -> Figure:
    figure, panels = _panels(rows, (4.0, 3.2))
    handles: dict[str, Any] = {}
    for axes, own in panels:
        for name, look in looks.items():
            line = sorted((row for row in own if row.planner == name), key=cost)
            if line and not line[-1].steps:  # no search, so it has no place on this axis
                handles[name] = axes.axhline(line[0].mean.mean, linestyle="--", color=look["color"])
            elif line:
                points = [cost(row) for row in line], [row.mean.mean for row in line]
                reach = _reach([row.mean for row in line])
                handles[name] = axes.errorbar(*points, reach, capsize=2, elinewidth=0.7, **look)
        axes.set(xlabel=title, ylabel="return")
        costs = [cost(row) for row in own if row.steps]
        if costs and 0 < 3 * min(costs) < max(costs):
            axes.set_xscale("log")
            wide = max(costs) > 100 * min(costs)
            axes.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
            axes.xaxis.set_minor_formatter(NullFormatter())
        elif max(costs, default=0):  # from 0, or it would magnify a difference of two steps
            axes.set_xlim(0, 1.15 * max(costs))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    columns = min(len(handles), int(figure.get_figwidth() // 2))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(handles) // columns))
    names = list(map(_wrapped, handles))
    figure.legend(handles.values(), names, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _reach(estimates: list[Estimate]) -> np.ndarray:
    return np.abs([[x.mean - x.low, x.high - x.mean] for x in estimates]).T


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 34, max_lines=3)

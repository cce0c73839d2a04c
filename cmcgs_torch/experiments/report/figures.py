"""The figures of a report, at the width of a paper's page. A planner looks the same in all."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from cmcgs_torch.experiments.grid.planners import PLANNERS
from cmcgs_torch.experiments.report.tables import contexts, heading
from cmcgs_torch.experiments.results.intervals import Estimate
from cmcgs_torch.experiments.results.summary import EQUAL_STEPS, Row

# Names are never formulas, and the fonts are ones that publishers accept.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "font.size": 8}
STYLE |= {"axes.titlesize": 8.5, "axes.spines.top": False, "axes.spines.right": False}
_WIDTH, _MARKERS, _LINE = 6.8, "osD^vPX", 0.135  # inches, but for the markers

Panels = dict[str, list[Row]]  # by title


def draw_all(rows: list[Row]) -> dict[str, Figure]:
    """Within `STYLE`."""
    figures = {"returns": draw_returns(rows)}
    if any(row.gaps for row in rows):
        figures["differences"] = _bars(rows, paired=True)
    figures["steps"] = _curves(rows, "model steps per decision", lambda row: row.steps)
    figures["time"] = _curves(rows, "ms per decision", lambda row: 1000 * row.seconds)
    return figures


def draw_returns(rows: list[Row]) -> Figure:
    return _bars(rows, paired=False)


def _look(row: Row, rows: list[Row]) -> dict[str, Any]:
    """The colour tells the planner, the marker its variant, and a hollow one equal time."""
    planner = row.records[0]["planner"]
    known = list(dict.fromkeys([*PLANNERS, *sorted(x.records[0]["planner"] for x in rows)]))
    variants = sorted({planner, *(x.name for x in rows if x.records[0]["planner"] == planner)})
    colour = "black" if (index := known.index(planner)) == 10 else f"C{index % 10}"
    look = {"color": colour, "marker": _MARKERS[variants.index(row.name) % len(_MARKERS)]}
    hollow = {"markerfacecolor": "white", "linestyle": "--"}
    return look | {"markersize": 4} | (hollow if row.group.match != EQUAL_STEPS else {})


def _panels(rows: list[Row]) -> tuple[Panels, dict[Any, dict[str, str]]]:
    """One for each task and model. Also what is left to say of each group within its panel."""
    groups = list(dict.fromkeys(row.group for row in rows))
    known, rest = dict(zip(groups, contexts(groups), strict=True)), {}
    panels: Panels = {}
    for group, context in known.items():
        peers = [known[x] for x in groups if (x[:2], x.length) == (group[:2], group.length)]
        shared = {k: x for k, x in context.items() if all(peer.get(k) == x for peer in peers)}
        rest[group] = {key: text for key, text in context.items() if key not in shared}
        panels.setdefault(heading(shared), []).extend(row for row in rows if row.group == group)
    return panels, rest


def _axes(panels: Panels, columns: int, heights: list[float], below: float = 0) -> list[Axes]:
    """Each line of panels is as high as its highest, in inches."""
    columns = min(columns, len(panels))
    titles = [textwrap.fill(title, 84 // columns, max_lines=4) for title in panels]
    heights = [
        h + 0.7 + _LINE * title.count("\n") for h, title in zip(heights, titles, strict=True)
    ]
    lines = [max(heights[i : i + columns]) for i in range(0, len(heights), columns)]
    figure = Figure((_WIDTH, sum(lines) + below), layout="constrained")
    grid = figure.add_gridspec(len(lines), columns, height_ratios=[x - 0.55 for x in lines])
    found = [figure.add_subplot(grid[i], title=title) for i, title in enumerate(titles)]
    for axes in found:
        axes.grid(alpha=0.25)
        axes.title.set(x=1, ha="right")  # a long one then reaches over the ticks, and not the edge
    return found


def _bars(rows: list[Row], paired: bool) -> Any:
    panels, rest = _panels(rows)
    panels = {
        title: kept
        for title, own in panels.items()
        if (kept := [x for x in own if x.gaps or not paired])
    }
    names = {
        title: [_wrapped(heading({"": row.name, **rest[row.group]}), 30) for row in own]
        for title, own in panels.items()
    }
    heights = [len(x) * (0.12 + _LINE * max(n.count("\n") + 1 for n in x)) for x in names.values()]
    for axes, (title, own) in zip(_axes(panels, 2, heights), panels.items(), strict=True):
        for y, row in enumerate(own):
            value, look = (row.difference if paired else None) or row.mean, _look(row, rows)
            axes.errorbar(value.mean, y, xerr=_reach([value]), capsize=2, **look)
            if not paired:
                spread = y + np.linspace(0.2, 0.4, len(row.returns))
                axes.plot(row.returns, spread, ".", color=look["color"], alpha=0.3, markersize=3)
        axes.set_yticks(range(len(own)), names[title])
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)
        versus = " or ".join(sorted({row.reference.name for row in own if row.reference}))
        label = _wrapped(f"return minus {versus}", 20) if paired else "return"
        axes.set(xlabel=label, ylim=(len(own) - 0.4, -0.6))
        if paired:
            axes.axvline(0, color="black", linewidth=0.8)
    return axes.figure


def _curves(rows: list[Row], title: str, cost: Callable[[Row], float]) -> Any:
    def series(row: Row) -> str:
        return row.name + f", {row.group.match}" * (row.group.match != EQUAL_STEPS)

    twice = {id(row.records) for row in rows if row.lent}
    shown = [row for row in rows if row.lent or id(row.records) not in twice]
    panels = _panels(shown)[0]
    handles: dict[str, Any] = {}
    names = {name: _wrapped(name, 48) for name in map(series, shown)}
    columns = max(1, min(len(names), 100 // (8 + min(48, max(map(len, names))))))
    lines = max(name.count("\n") + 1 for name in names.values()) * math.ceil(len(names) / columns)
    heights = [2.6 if len(panels) == 1 else 1.4] * len(panels)
    found = _axes(panels, 3, heights, below=0.1 + 0.17 * lines)
    for axes, own in zip(found, panels.values(), strict=True):
        for name in dict.fromkeys(map(series, own)):
            line = sorted((row for row in own if series(row) == name), key=cost)
            look, means = _look(line[0], rows), [row.mean for row in line]
            if not line[-1].steps:  # no search, so it has no place on this axis
                handles[name] = axes.axhline(means[0].mean, linestyle=":", color=look["color"])
            else:
                points = [cost(row) for row in line], [x.mean for x in means]
                handles[name] = axes.errorbar(*points, _reach(means), elinewidth=0.7, **look)
        axes.set(xlabel=title, ylabel="return")
        _scale(axes, [cost(row) for row in own if row.steps])
    labels = [names[name] for name in handles]
    axes.figure.legend(
        handles.values(), labels, loc="outside lower center", ncols=columns, frameon=False
    )
    return axes.figure


def _scale(axes: Axes, costs: list[float]) -> None:
    """With few, short ticks."""
    if costs and 0 < 5 * min(costs) < max(costs):
        axes.set_xscale("log")
        wide = max(costs) > 30 * min(costs)
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5), numticks=6))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:  # from 0, or it would magnify a difference of two steps
        axes.set_xlim(0, 1.15 * max(costs, default=0) or 1)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    short = EngFormatter(sep="")
    axes.xaxis.set_major_formatter(lambda x, _: short(x) if x >= 1000 else f"{x:g}")


def _reach(estimates: list[Estimate]) -> np.ndarray:
    return np.abs([[x.mean - x.low, x.high - x.mean] for x in estimates]).T


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=4)

"""What tuning ends with: a plot, a list of its trials, and settings to paste."""

import json
import shlex
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmcgs_torch.experiments.grid.settings import Settings, flag
from cmcgs_torch.experiments.report import figures, formats
from cmcgs_torch.experiments.report.saving import saved
from cmcgs_torch.experiments.results.across import across_tasks
from cmcgs_torch.experiments.results.store import Record
from cmcgs_torch.experiments.results.summary import Row
from cmcgs_torch.outputs import write_all

FILES = ("summary.txt", "trials.csv", "tuning.png")


class Trial(NamedTuple):
    planner: str
    settings: dict[str, Any]
    score: float | None  # the mean of its tasks' mean returns, on the trials' seeds
    state: str  # complete, pruned or failed


class Tuned(NamedTuple):
    best: dict[str, dict[str, Any]]  # by planner; empty where the untuned one won
    records: list[Record]  # on the fresh seeds
    trials: list[Trial]
    rows: list[Row]


def write(tuned: Tuned, settings: Settings, presets: list[str], folder: Path) -> None:
    """`settings` are a study's, so each value of its config is in a list."""
    fixed = {name: values[0] for name, values in settings.config.items()}
    pasted = [_to_paste(settings, presets[0], name, fixed | x) for name, x in tuned.best.items()]
    trials = (x._asdict() | {"settings": json.dumps(x.settings)} for x in tuned.trials)
    summary = "\n\n".join([formats.closing_table(tuned.rows), *pasted]) + "\n"
    with matplotlib.rc_context(figures.STYLE):
        contents = (summary.encode(), formats.as_csv(trials).encode(), saved(_draw(tuned), "png"))
    write_all({folder / name: x for name, x in zip(FILES, contents, strict=True)})


def _to_paste(settings: Settings, preset: str, planner: str, values: dict[str, Any]) -> str:
    entry = settings.entry(planner)
    own = {name: x for name, x in values.items() if name in entry.fields}
    preset = entry.presets.get(preset, preset)
    named = preset != "planet" and hasattr(entry.config, preset) and not entry.default
    python = entry.config.__name__ + f".{preset}" * named
    inherited = {k: getattr(entry.default, k) for k in entry.fields if entry.default}
    keywords = ", ".join(f"{name}={x!r}" for name, x in (inherited | entry.taken(own)).items())
    spelled = {name: "none" if x is None else x for name, x in own.items()}
    words = ["--planner", planner]
    for name, x in spelled.items():
        words += (
            [flag(name if x else f"no_{name}")] if isinstance(x, bool) else [flag(name), str(x)]
        )
    table = {"planner": planner, **spelled}
    study = ", ".join(f"{name} = {json.dumps(x)}" for name, x in table.items())
    return (
        f"{planner}\n  in Python:    {python}({keywords})\n  in a command: {shlex.join(words)}\n"
        f"  in a study:   variants = [{{ {study} }}]"
    )


def _draw(tuned: Tuned) -> Figure:
    figure = Figure((8, 3.2), layout="constrained")
    trials, fresh = figure.subplots(1, 2)
    for index, planner in enumerate(tuned.best):
        own = list(enumerate((x for x in tuned.trials if x.planner == planner), 1))
        colour = f"C{index}"
        for state, marker in (("pruned", "x"), ("complete", "o")):
            found = [(number, x.score) for number, x in own if x.state == state]
            numbers, scores = zip(*found, strict=True) if found else ((), ())
            trials.plot(numbers, scores, marker, color=colour, markersize=4)
        trials.step(
            numbers, list(accumulate(scores, max)), color=colour, where="post", label=planner
        )
    trials.set(title="Trials (x: pruned)", xlabel="trial", ylabel="mean return")
    trials.xaxis.set_major_locator(MaxNLocator(integer=True))
    trials.legend(frameon=False)
    rows: list[Any] = [x for x in across_tasks(tuned.rows) if x.mean] or [*tuned.rows]
    for place, (mean, low, high) in enumerate(row.mean for row in rows):
        fresh.errorbar(mean, place, xerr=[[abs(mean - low)], [abs(high - mean)]], fmt="ko")
    fresh.set_yticks(range(len(rows)), [row.name for row in rows])
    fresh.set(title="On fresh seeds", xlabel="mean return [95%]", ylim=(len(rows) - 0.5, -0.5))
    return figure

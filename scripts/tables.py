"""Write the manual's tables from the committed results.

In a page, `<!-- NAME PATH ... -->` stands above a table. NAME is one of the functions in `TABLES`,
which gets the paths. `--check` writes nothing, and fails if a page and its results disagree.
"""

import argparse
import csv
import json
import re
import runpy
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from cmcgs_torch.experiments.grid import study
from cmcgs_torch.experiments.report import tables
from cmcgs_torch.experiments.report.formats import as_markdown, score_cells
from cmcgs_torch.experiments.results.across import Across, across_tasks
from cmcgs_torch.experiments.results.intervals import estimate
from cmcgs_torch.experiments.results.merge import merge
from cmcgs_torch.experiments.results.scores import Score, scores
from cmcgs_torch.experiments.results.store import Record
from cmcgs_torch.experiments.results.summary import (
    EQUAL_STEPS,
    EQUAL_TIME,
    Row,
    interval,
    summarise,
)
from planet import files

Cells = list[list[str]]  # the titles first

# The paper's means: at 120,000 steps on PlaNet, and at 1,000 on true dynamics. Its navigation table
# names no scale, and fits (return + 1) / 2.2; those are converted back.
PAPERS_PIXELS = {  # CMCGS, CEM at equal steps, CEM at equal time
    "ball_in_cup-catch": (845, 713, 728),
    "cartpole-balance": (993, 997, 991),
    "cartpole-swingup": (857, 763, 778),
    "cheetah-run": (628, 557, 616),
    "finger-spin": (834, 651, 858),
    "reacher-easy": (887, 828, 833),
    "walker-walk": (951, 863, 902),
    "mean": (856, 767, 815),
}
PAPERS_CONTROL = {  # CMCGS, CEM
    "2d-navigation-circles": (1.13, 0.17),
    "2d-navigation-boxes": (0.45, -0.74),
    "2d-reacher-fifteen-poles": (0.39, 0.07),
    "cartpole-swingup": (640, 656),
    "reacher-hard": (775, 774),
    "cheetah-run": (423, 260),
}


def read(*folders: Path) -> list[Row]:
    return compared(merge(folders).records)


def compared(records: list[Record]) -> list[Row]:
    """Each group's reference comes first."""
    rows = [row for row in summarise(records, by_budget=True) if not row.lent]
    tasks = [row.group.task for row in rows]
    return sorted(
        rows, key=lambda x: (tasks.index(x.group.task), x.group.budget, bool(x.reference))
    )


def returns(*folders: Path) -> Cells:
    return report(read(*folders))


def report(rows: list[Row]) -> Cells:
    """The report's table, without what all its lines share."""
    table = tables.of_tasks(rows, short=True)
    keys = dict.fromkeys(key for group in table.groups for key in group)
    kept = [key for key in keys if len({group.get(key) for group in table.groups}) > 1]
    lines = zip(table.groups, table.lines, strict=True)
    return [[*kept, *table.titles], *([*map(group.__getitem__, kept), *x] for group, x in lines)]


def means(*folders: Path) -> Cells:
    """A line for each task and kind of weights, and a column a planner."""
    rows = (row for folder in folders for row in read(folder))
    cells = {(named(row), row.name): mean(row) for row in rows}
    tasks, planners = (dict.fromkeys(names) for names in zip(*cells, strict=True))
    return [["task", *planners], *([x, *(cells.get((x, y), "") for y in planners)] for x in tasks)]


def overall(*folders: Path) -> Cells:
    """A line a planner, for all tasks together."""
    rows = across_tasks(read(*folders))
    lines = ([x.name, interval(x.mean, ".0f"), gap(x, ".0f")] for x in rows)
    return [["planner", "mean return [95%]", "paired difference"], *lines]


def ablations(*folders: Path) -> Cells:
    """A line a variant, and for each task its difference to the plain planner."""
    rows = [x for folder in folders for x in read(folder)]
    cells = {(x.name, x.group.task): gap(x, digits(x)) or mean(x) for x in rows}
    names, tasks = (dict.fromkeys(x) for x in zip(*cells, strict=True))
    return [["planner", *tasks], *([x, *(cells.get((x, y), "") for y in tasks)] for x in names)]


def curves(results: Path) -> Cells:
    return curve_table(results, "seven tasks")


def third_party(results: Path) -> Cells:
    return curve_table(results, "third-party cheetah")


def curve_table(results: Path, panel: str) -> Cells:
    """Each cell has the return, the milliseconds and the episodes of a task."""
    found = script("curves.py")["points"](results, panel)
    cells = {
        k: f"{interval(x.mean, '.0f')}, {x.ms:.0f} ms, n={x.episodes}" for k, x in found.items()
    }
    names, budgets = dict.fromkeys(x for x, _ in cells), sorted({x for _, x in cells})
    lines = ([name, *(cells.get((name, n), "not played") for n in budgets)] for name in names)
    return [["planner", *(f"{n:,} steps" for n in budgets)], *lines]


def leads(*folders: Path) -> Cells:
    """The leader's return, and its lead over each other planner on the seeds that they share."""
    return leads_of(read(*folders))


def leads_of(rows: list[Row]) -> Cells:
    (name, ours), *others = by_name(rows).items()
    columns = [["task", *(x.group.task for x in ours), "mean"]]
    columns.append([name, *(interval(x.mean, ".0f") for x in with_overall(ours))])
    for name, theirs in others:
        paired = [replace(x, reference=y) for x, y in zip(ours, theirs, strict=True)]
        columns.append([f"lead over {name}", *(gap(x, ".0f") for x in with_overall(paired))])
    return [list(line) for line in zip(*columns, strict=True)]


def suite(*folders: Path) -> Cells:
    """A line for each part of the suite, and for each planner its score and its worst problem."""
    cells = {}
    for x in scored(*folders):
        worst = f"{x.worst:.2f} on {x.worst_task.split(':')[-1]}"
        cells[x.part, x.planner] = f"{interval(x.mean, '.2f')}; {worst}"
    parts, planners = (dict.fromkeys(names) for names in zip(*cells, strict=True))
    return [["part", *planners], *([x, *(cells[x, y] for y in planners)] for x in parts)]


def rules(folder: Path) -> Cells:
    """A line for each variant on the zoo."""
    return [[line[1], *line[3:6]] for line in score_cells(scored(folder))]


def scored(*folders: Path) -> list[Score]:
    anchors = study.read(Path(__file__).parents[1] / "studies/suite.toml").scores
    return scores(read(*folders), anchors)


def elsewhere(results: Path) -> Cells:
    """Give what cmcgs-auto does at other budgets and on other models than the suite's."""
    folder = results / "suite"
    cut = {x.group.budget: interval(x.mean, ".0f") for x in across_tasks(read(folder / "budgets"))}
    [time] = bench(results / "bench/auto.json", "auto")

    def over_icem(rows: list[Row]) -> str:
        ours, theirs = (by_name(rows)[name][0] for name in ("cmcgs-auto", "icem"))
        lead = gap(replace(ours, reference=theirs), ".0f")
        return f"{lead} on its {theirs.mean.mean:.0f}, n={len(ours.returns)}"

    ensemble = [x for x in read(folder / "all") if x.group.task == "cheetah:ensemble"]
    third_party, [simulated] = read(folder / "third-party"), read(folder / "simulator")
    return [
        ["at 3,000 steps, unless it says otherwise", "cmcgs-auto"],
        ["the simulated cheetah at 1,000", f"{mean(simulated)}, n={len(simulated.returns)}"],
        ["lead over iCEM on the third-party PlaNet", over_icem(third_party)],
        ["lead over iCEM on the MLP ensemble", over_icem(ensemble)],
        ["the pixel tasks' first 60 decisions, n=2", cut[3000]],
        ["those at 12,000", cut[12_000]],
        ["those at 120,000", cut[120_000]],
        ["time over our MPPI's, at equal steps", ratio(time)],
    ]


def upright(*folders: Path) -> Cells:
    """Give each planner's returns and falls on the unstable bodies."""
    lines = [["task", "planner", "mean return [95%]", "falls", "steps of each episode"]]
    for row in read(*folders):
        falls = sum(x["decisions"] < 1000 for x in row.records)
        lines.append(
            [row.group.task, row.name, mean(row), f"{falls} of {len(row.records)}", lengths(row)]
        )
    return lines


def robots(folder: Path) -> Cells:
    """Give a line for each figure of each task, and a column for each planner."""
    found: dict[tuple[str, str], dict[str, list[float]]] = {}
    texts = (path.read_text("utf-8") for path in sorted(folder.glob("*.jsonl")))
    for run in map(json.loads, "".join(texts).splitlines()):
        figures = run["figures"]
        if run["task"] == "payload":
            with_all, with_wrong = figures.values()
            figures["gain in m from all four"] = with_wrong - with_all
        for name, value in figures.items():
            small = re.sub(r" in (m|rad)(?= |$)", r" in m\1", name)
            own = found.setdefault((run["task"], small), {}).setdefault(run["planner"], [])
            own.append(value if small == name else 1000 * value)

    def cell(name: str, values: list[float]) -> str:
        if name == "falls":
            return f"{sum(values):.0f} of {len(values)}"
        worst = min(values) if name.startswith(("least", "speed", "gain")) else max(values)
        spec = ".2f" if name.startswith("speed") else ".1f"
        return f"{interval(estimate(values), spec)}; {worst:{spec}}"

    planners = list(dict.fromkeys(x for own in found.values() for x in own))
    lines = ([*key, *(cell(key[1], own[x]) for x in planners)] for key, own in found.items())
    return [["task", "figure", *planners], *lines]


def online(folder: Path) -> Cells:
    """Give each planner's mean return early and late, and the longest time of a run."""
    lines = [["task", "planner", "episodes 3 to 6", "the last three episodes", "steps", "minutes"]]
    for (task, planner), runs in learning_curves(folder).items():
        parts = (
            [fmean(x["return"] for x in run[part]) for run in runs]
            for part in (slice(2, 6), slice(-3, None))
        )
        minutes = max(run[-1]["seconds"] for run in runs) / 60
        lines.append(
            [
                task,
                planner,
                *(interval(estimate(x), ".0f") for x in parts),
                f"{runs[0][-1]['steps']:,}",
                f"{minutes:.1f}",
            ]
        )
    return lines


def learning_curves(folder: Path) -> dict[tuple[str, str], list[Any]]:
    """Load the runs of `examples/online.py`, by task and planner."""
    found: dict[tuple[str, str], list[Any]] = {}
    for path in sorted(folder.glob("*.json")):
        task, planner, _ = path.stem.rsplit("_", 2)
        found.setdefault((task, planner), []).append(load(path))
    return found


def coverage(path: Path) -> Cells:
    """Give the share of the intervals that held, for each method."""
    rows, simulations = load(path)["rows"], load(path)["simulations"]
    lines = ([f"{x:.1%}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows)
    return [[f"returns, in {simulations:,} simulations", *list(rows[0])[1:]], *lines]


def timed(path: Path) -> Cells:
    """Give the ratios of a benchmark that has one part."""
    rows = bench(path, path.stem)
    lines = ([x["name"], f"{x['steps']:,}", ms(x), ratio(x)] for x in rows)
    return [["decision", "steps", "ms", f"over {rows[0]['over']}"], *lines]


def papers_pixels(folder: Path) -> Cells:
    rows = read(folder)
    chosen = [("cmcgs", EQUAL_TIME), ("cem", EQUAL_STEPS), ("cem", EQUAL_TIME)]
    columns = [with_overall([x for x in rows if (x.name, x.group.match) == y]) for y in chosen]
    lines = [["task", "CMCGS", "CEM, equal steps", "CEM, equal time", "the paper's three"]]
    for (task, theirs), *ours in zip(PAPERS_PIXELS.items(), *columns, strict=True):
        cells = (interval(x.mean, ".0f") for x in ours)
        lines.append([task, *cells, ", ".join(map(str, theirs))])
    return lines


def papers_control(folder: Path) -> Cells:
    titles, *lines = means(folder)
    tasks = [line[0].partition(",")[0] for line in lines]
    theirs = (", ".join(map(str, PAPERS_CONTROL[task])) for task in tasks)
    joined = ([task, *x[1:], y] for task, x, y in zip(tasks, lines, theirs, strict=True))
    return [[*titles, "the paper's cmcgs, cem"], *joined]


def with_overall(rows: list[Row]) -> list[Row | Across]:
    return [*rows, *across_tasks(rows)]


def by_name(rows: list[Row]) -> dict[str, list[Row]]:
    return {
        name: [x for x in rows if x.name == name] for name in dict.fromkeys(x.name for x in rows)
    }


def card(*folders: Path) -> Cells:
    """CMCGS on the very weights that are shipped, with a folder for each MuJoCo release."""
    played: dict[str, dict[str, Row]] = {}
    for found in (merge([folder]) for folder in folders):
        [release] = {header["versions"]["mujoco"] for header in found.headers.values()}
        ours = (row for row in compared(found.records) if row.name == "cmcgs")
        played[release] = {row.records[0]["world"][0]: row for row in ours}
    lines = [["task", *(x for release in played for x in (f"MuJoCo {release}", "n"))]]
    lines[0] += ["imagined reward", "minutes of training", "pose error", "reward error"]
    for task in files.shipped_tasks():
        world = files.world_fingerprint(task)
        if not all(world in rows for rows in played.values()):
            raise ValueError(f"the card lacks episodes on the shipped weights of {task}")
        cells = [(mean(rows[world]), str(len(rows[world].returns))) for rows in played.values()]
        record = (spec := files.read(task).spec).training
        reward = "with a value" if spec.blends_value else "the task's"
        minutes = f"{record['seconds'] / 60:.0f}"
        errors = (f"{record[name]:.2f}" for name in ("encoder_error", "reward_error"))
        lines.append([task, *chain(*cells), reward, minutes, *errors])
    return lines


def trained(*folders: Path) -> Cells:
    """Returns on PlaNet's own training, with the minutes of the curve beside each folder."""
    lines = [["task", "model", "minutes of training", "planner", "mean return [95%]", "n"]]
    for folder in folders:
        [row], curve = read(folder), folder.with_name(f"{folder.name}-curve.csv")
        model = ["none", ""]
        if curve.exists():
            *_, last = csv.DictReader(curve.read_text("utf-8").splitlines())
            model = [f"from {folder.name}", f"{float(last['seconds']) / 60:.0f}"]
        lines.append([row.group.task, *model, row.name, mean(row), str(len(row.returns))])
    return lines


def decision(path: Path) -> Cells:
    found = {(x["steps"], x["name"], x["over"]): x for x in bench(path, "decision")}
    budgets, plain = (120_000, 12_000), "plain CEM, fp32"
    pairs = {
        "CMCGS over plain CEM": ("cmcgs, int8", plain),
        "CMCGS over our CEM": ("cmcgs, int8", "cem, int8"),
        "CMCGS over its bare model calls": ("cmcgs, int8", "bare model calls, int8"),
        "CMCGS in fp32 over plain CEM": ("cmcgs, fp32", plain),
        "our CEM over plain CEM": ("cem, int8", plain),
        "pytorch_mppi over plain CEM": ("pytorch_mppi", plain),
    }

    def cell(*key: Any) -> str:
        return ratio(found[key]) if key in found else ""

    return [
        ["one decision", "120,000 steps", "12,000"],
        ["CMCGS, ms", *(ms(found[budget, "cmcgs, int8", plain]) for budget in budgets)],
        *([name, *(cell(n, *pair) for n in budgets)] for name, pair in pairs.items()),
    ]


def pendulum(path: Path) -> Cells:
    rows = bench(path, "pendulum")
    own = [x for x in rows if x["over"] == "cem"]
    lines = ([x["name"], f"{x['steps']:,}", ms(x), ratio(x)] for x in own)
    return [["planner", "steps", "ms", "over our CEM"], *lines]


def mujoco(path: Path) -> Cells:
    found = {x["name"]: ratio(x) for x in bench(path, "mujoco")}
    columns = {
        "cmcgs": "cmcgs at 12,000",
        "cmcgs-fast": "cmcgs-fast at 3,000",
        "one trajectory at a time": "one trajectory at a time",
        "cmcgs, 2 threads": "cmcgs on 2 threads, over 1",
        "mujoco.rollout call by call, 2 threads": "mujoco.rollout on 2, over 1",
    }
    tasks = dict.fromkeys(name.partition(":")[0] for name in found)
    lines = ([task, *(found[f"{task}: {x}"] for x in columns)] for task in tasks)
    return [["over mujoco.rollout", *columns.values()], *lines]


def scaling(path: Path) -> Cells:
    rows = bench(path, "scaling")
    lines = ([x["name"], f"{x['ratio']:.1f}", f"{x['peak_bytes'] / 1e6:.0f}"] for x in rows)
    return [["decision", "time over the default", "peak MB of the process"], *lines]


def counts(path: Path) -> Cells:
    keys = ("host_calls", "reads", "device_kernels")
    lines = ([x["name"], *(f"{x[key]:,}" for key in keys)] for x in bench(path, "counts"))
    return [
        ["a default decision", "calls from the host", "reads from the device", "kernels"],
        *lines,
    ]


def twins(path: Path) -> Cells:
    """Each phase over all the planners that run it."""
    phases: dict[str, list[dict[str, Any]]] = {}
    for row in bench(path, "twins"):
        phases.setdefault(row["name"].partition(": ")[2], []).append(row)
    lines = (
        [
            name,
            " or ".join(sorted({x["runs"].partition(",")[0] for x in rows})),
            str(sum(x["checks"] for x in rows)),
            f"{max(x['error'] for x in rows):.0e}",
        ]
        for name, rows in phases.items()
    )
    return [["phase", "ran in", "calls", "largest error"], *lines]


def deadline(path: Path) -> Cells:
    counts = ("decisions", "steps", "late", "late_by_wall")
    lines = (
        [x["name"], *(f"{x[key]:,}" for key in counts), f"{x['used']:.0%}"]
        for x in bench(path, "deadline")
    )
    return [["planner", "decisions", "steps", "late", "by the wall clock", "median use"], *lines]


def hosts(path: Path) -> Cells:
    return script("hosts.py")["table"](load(path)["returns"])


def script(name: str) -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).with_name(name)))


def load(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


def bench(path: Path, part: str) -> list[dict[str, Any]]:
    return load(path)[part]


def named(row: Row) -> str:
    notes = {"shipped": "", "own model": "", "true dynamics": ", true dynamics"}
    return row.group.task + notes.get(row.records[0]["family"], ", third-party")


def lengths(row: Row) -> str:
    return ", ".join(str(x["decisions"]) for x in row.records)


def digits(row: Row) -> str:
    return ".0f" if max(map(abs, row.returns)) >= 100 else ".2f"


def mean(row: Row) -> str:
    return interval(row.mean, digits(row))


def gap(row: Row | Across, spec: str) -> str:
    return interval(row.difference, "+" + spec) if row.difference else ""


def ms(row: dict[str, Any]) -> str:
    return f"{1000 * row['seconds']:,.0f}"


def ratio(row: dict[str, Any]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(row["ratio"], *row["range"])


TABLES: list[Callable[..., Cells]] = [
    returns,
    means,
    overall,
    ablations,
    leads,
    elsewhere,
    suite,
    rules,
    curves,
]
TABLES += [third_party, papers_pixels, papers_control, card, trained, hosts]
TABLES += [upright, robots, online, coverage, timed]
TABLES += [decision, pendulum, scaling, counts, twins, mujoco, deadline]


def rewritten(text: str, root: Path) -> str:
    def table(marked: re.Match[str]) -> str:
        name, *patterns = marked[1].split()
        paths = [path for x in patterns for path in sorted(root.glob(x)) or [root / x]]
        cells = {make.__name__: make for make in TABLES}[name](*paths)
        return f"<!-- {marked[1]} -->\n\n{as_markdown(cells)}\n"

    return re.sub(r"<!-- (.*) -->\n(?:\n(?:\|.*\n)+)?", table, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", nargs="?", type=Path, default=Path(__file__).parents[1])
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    root = options.root
    for page in [root / "README.md", root / "checkpoints/README.md", *root.glob("docs/*.md")]:
        if (new := rewritten(old := page.read_text("utf-8"), root)) != old:
            if options.check:
                parser.exit(1, f"{page} disagrees with its results; run scripts/tables.py\n")
            page.write_text(new, "utf-8")


if __name__ == "__main__":
    main()

"""Write the manual's tables from the committed results.

In a page, `<!-- NAME PATH ... -->` stands above a table. NAME is one of the functions in `TABLES`,
which gets the paths. `--check` writes nothing, and fails if a page and its results disagree.
"""

import argparse
import json
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from cmcgs_torch.experiments.grid import study
from cmcgs_torch.experiments.report import tables
from cmcgs_torch.experiments.report.formats import as_markdown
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

STUDIES = Path(__file__).parents[1] / "studies"
# The paper's means, at 120,000 steps on PlaNet.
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
    """The report's table, without what all its lines share, and without steps and times."""
    table = tables.of_tasks(read(*folders), short=True)
    width = table.titles.index("steps")
    keys = dict.fromkeys(key for group in table.groups for key in group)
    kept = [key for key in keys if len({group.get(key) for group in table.groups}) > 1]
    lines = zip(table.groups, table.lines, strict=True)
    return [
        [*kept, *table.titles[:width]],
        *([*map(group.__getitem__, kept), *x[:width]] for group, x in lines),
    ]


def budgets(results: Path) -> Cells:
    """Give the mean returns of the seven pixel tasks, with a column for each budget."""
    ours, cells = read(results / "gpu/budgets"), {}
    papers = read(results / "12000", results / "120000")
    shown: dict[str, Any] = {
        "cmcgs-auto": across_tasks(ours),
        **{
            f"cmcgs-auto, {task} alone": [x for x in ours if x.group.task == task]
            for task in ("finger-spin", "walker-walk")
        },
        "cmcgs": [x for x in across_tasks(papers) if x.name == "cmcgs"],
        "cem": [x for x in across_tasks(papers) if (x.name, x.group.match) == ("cem", EQUAL_STEPS)],
    }
    for name, rows in shown.items():
        cells[name] = {x.group.budget: interval(x.mean, ".0f") for x in rows}
    sizes = list(cells["cmcgs-auto"])
    lines = ([name, *(own.get(n, "") for n in sizes)] for name, own in cells.items())
    return [["planner", *(f"{n:,} steps" for n in sizes)], *lines]


def ablations(results: Path) -> Cells:
    """Give what each rule is worth, as the paired difference that switching it off makes."""
    folder = results / "suite"
    boxes = [x for x in read(results / "ablations/navigation") if x.group.task.endswith("boxes")]
    columns = {
        "the zoo's score": {
            x.planner: interval(x.mean, ".2f") for x in scored(folder / "rules-zoo")
        },
        "boxes": {x.name: gap(x, ".2f") or mean(x) for x in [*read(folder / "boxes"), *boxes]},
        "pixels": {
            x.name: gap(x, ".0f") or interval(x.mean, ".0f")
            for x in across_tasks(read(folder / "rules-pixels"))
        },
    }
    ours = dict.fromkeys(x for column in columns.values() for x in column if "auto" in x)
    names = [*ours, "cmcgs", "cmcgs (max_nodes=1)"]
    lines = ([name, *(x.get(name, "") for x in columns.values())] for name in names)
    return [["planner", *columns], *lines]


def leads(*folders: Path) -> Cells:
    """The leader's return, and its lead over each other planner on the seeds that they share."""
    (name, ours), *others = by_name(read(*folders)).items()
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


def scored(*folders: Path) -> list[Score]:
    anchors = study.read(STUDIES / "suite.toml").scores
    return scores(read(*folders), anchors)


def elsewhere(results: Path) -> Cells:
    """Give what cmcgs-auto does at other budgets and on other models than the suite's."""
    folder = results / "suite"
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
        ["time over our MPPI's, at equal steps", ratio(time)],
    ]


def upright(folder: Path) -> Cells:
    """Give each planner's return on the unstable bodies, and in how many episodes it fell."""
    records = merge([folder / "long/test-4"]).records
    for path in sorted(STUDIES.glob("upright/*.toml")):  # a folder counts for its study's tasks
        tasks = [x.rpartition("/")[2].replace(".py", "") for x in study.read(path).tasks]
        records += [x for x in merge([folder / path.stem]).records if x["task"] in tasks]
    lines = [["task", "planner", "mean return [95%]", "falls"]]
    for row in sorted(compared(records), key=lambda x: (x.group.task, x.name)):
        falls = sum(x["decisions"] < (row.group.length or 1000) for x in row.records)
        cut = f", {row.group.length} decisions" if row.group.length else ""
        name = row.name.replace("tuned", f"horizon={row.records[0]['config'].get('horizon')}")
        lines.append([row.group.task + cut, name, mean(row), f"{falls} of {len(row.records)}"])
    return lines


def robots(folder: Path) -> Cells:
    """Give a line for each figure of each task, and a column for each planner."""
    found: dict[tuple[str, str], dict[str, list[float]]] = {}
    texts = (path.read_text("utf-8") for path in sorted(folder.glob("*.jsonl")))
    for run in map(json.loads, "".join(texts).splitlines()):
        figures = run["figures"]
        for name, value in figures.items():
            small = re.sub(r" in (m|rad)(?= |$)", r" in m\1", name)
            own = found.setdefault((run["task"], small), {}).setdefault(run["planner"], [])
            own.append(value if small == name else 1000 * value)

    def cell(name: str, values: list[float]) -> str:
        if name == "falls":
            return f"{sum(values):.0f} of {len(values)}"
        return interval(estimate(values), ".2f" if name.startswith("speed") else ".1f")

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


def decision(path: Path) -> Cells:
    found = {(x["steps"], x["name"], x["over"]): x for x in bench(path, "decision")}
    budgets, plain = (120_000, 12_000), "plain CEM, fp32"
    pairs = {
        "CMCGS over plain CEM": ("cmcgs, int8", plain),
        "CMCGS over our CEM": ("cmcgs, int8", "cem, int8"),
        "CMCGS in fp32 over plain CEM": ("cmcgs, fp32", plain),
        "our CEM over plain CEM": ("cem, int8", plain),
    }

    def cell(*key: Any) -> str:
        return ratio(found[key]) if key in found else ""

    return [
        ["one decision", "120,000 steps", "12,000"],
        ["CMCGS, ms", *(ms(found[budget, "cmcgs, int8", plain]) for budget in budgets)],
        *([name, *(cell(n, *pair) for n in budgets)] for name, pair in pairs.items()),
    ]


def on_a_gpu(path: Path) -> Cells:
    """Give each decision's time, over that of the rivals that were timed in turns with it."""
    rows = [x for x in bench(path, "decision") if x["name"].startswith(("cmcgs,", "cmcgs-auto"))]
    found = {(x["name"], x["steps"], x["over"].split(",")[0]): x for x in rows}
    lines = [["decision", "steps", "ms", "over plain CEM", "over ours"]]
    for name, steps in dict.fromkeys(key[:2] for key in found):
        plain, ours = (found[name, steps, over] for over in ("plain CEM", "cem"))
        lines.append([name, f"{steps:,}", ms(plain), ratio(plain), f"CEM: {ratio(ours)}"])
    [auto] = bench(path, "auto")
    return [
        *lines,
        ["cmcgs-auto, fp16", f"{auto['steps']:,}", ms(auto), "", f"MPPI: {ratio(auto)}"],
    ]


def deadline(path: Path) -> Cells:
    counts = ("decisions", "steps", "late", "late_by_wall")
    lines = (
        [x["name"], *(f"{x[key]:,}" for key in counts), f"{x['used']:.0%}"]
        for x in bench(path, "deadline")
    )
    return [["planner", "decisions", "steps", "late", "by the wall clock", "median use"], *lines]


def load(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


def bench(path: Path, part: str) -> list[dict[str, Any]]:
    return load(path)[part]


def digits(row: Row) -> str:
    return ".0f" if max(map(abs, row.returns)) >= 100 else ".2f"


def mean(row: Row) -> str:
    return interval(row.mean, digits(row))


def gap(row: Row | Across, spec: str) -> str:
    return interval(row.difference, "+" + spec) if row.difference else ""


def ms(row: dict[str, Any]) -> str:
    return f"{1000 * row['seconds']:,.{int(row['seconds'] < 0.01)}f}"


def ratio(row: dict[str, Any]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(row["ratio"], *row["range"])


TABLES: list[Callable[..., Cells]] = [returns, leads, budgets, suite, elsewhere, ablations, upright]
TABLES += [papers_pixels, card, robots, online, timed, decision, on_a_gpu, deadline]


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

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
from typing import Any

from cmcgs_torch.envs.dmc import EPISODE_STEPS, default_repeat
from cmcgs_torch.experiments.report import tables
from cmcgs_torch.experiments.report.formats import as_markdown
from cmcgs_torch.experiments.results.across import Across, across_tasks
from cmcgs_torch.experiments.results.merge import merge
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

# The paper's means at 1,000 steps on true dynamics.
PLANNERS = ("cmcgs", "cem", "random", "cma-es", "mcts-pw", "voot", "mcts-abs")
PAPERS = {
    "2d-navigation-circles": (1.13, 0.17, 0.17, -0.21, 1.13, 1.13, 1.13),
    "2d-navigation-boxes": (0.45, -0.74, -0.23, -0.54, 0.39, 0.41, 0.14),
    "2d-reacher-fifteen-poles": (0.39, 0.07, 0.09, 0.09, 0.14, 0.28, 0.19),
    "cartpole-swingup": (640, 656, 614, 589, 485, 619, 495),
    "reacher-hard": (775, 774, 645, 724, 794, 686, 785),
    "cheetah-run": (423, 260, 321, 512, 272, 220, 265),
}


def read(*folders: Path) -> list[Row]:
    return compared(merge(folders).records)


def compared(records: list[Record]) -> list[Row]:
    """To cmcgs-fast where it played, and else to CMCGS. That one comes first."""
    fast = next((x["planner"] for x in records if x["planner"] == "cmcgs-fast"), None)
    rows = [row for row in summarise(records, by_budget=True, reference=fast) if not row.lent]
    tasks = [row.group.task for row in rows]
    return sorted(
        rows, key=lambda x: (tasks.index(x.group.task), x.group.budget, bool(x.reference))
    )


def returns(*folders: Path) -> Cells:
    return report(read(*folders))


def variants(folder: Path, plain: Path) -> Cells:
    """With the plain planner of each variant, from another folder."""
    own = {(x["task"], x["planner"]) for x in merge([folder]).records}
    records = merge([folder, plain]).records
    return report(compared([x for x in records if (x["task"], x["planner"]) in own]))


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
    cells = {(named(row), row.name): interval(row.mean, ".0f") for row in rows}
    tasks, planners = (dict.fromkeys(names) for names in zip(*cells, strict=True))
    return [["task", *planners], *([x, *(cells.get((x, y), "") for y in planners)] for x in tasks)]


def ablations(*folders: Path) -> Cells:
    """A line a variant, and for each task its mean and its difference to the plain CMCGS."""
    lines: dict[str, list[str]] = {"planner": []}
    for row in compared([x for x in merge(folders).records if x["planner"] == "cmcgs"]):
        if not row.difference:
            lines["planner"] += [row.group.task, "paired difference"]
        gap = interval(row.difference, "+" + digits(row)) if row.difference else ""
        lines.setdefault(row.name, []).extend([mean(row), gap])
    return [[name, *cells] for name, cells in lines.items()]


def contenders(folder: Path) -> dict[str, list[Row]]:
    """What planet_table.py played, with a row a task, and CEM at equal time as the reference."""
    rows = read(folder)

    def by_task(name: str, match: str) -> dict[str, Row]:
        return {x.group.task: x for x in rows if (x.name, x.group.match) == (name, match)}

    ours, theirs = by_task("cmcgs", EQUAL_TIME), by_task("cem", EQUAL_TIME)
    found = {"CMCGS": ours}
    for variant in ("tuned", "mild"):
        if changed := by_task(f"cmcgs ({variant})", EQUAL_STEPS):
            ours = ours | changed  # the other tasks keep the episodes of the column before
            found[f"CMCGS, {variant}"] = ours
    found |= {"CEM, equal steps": by_task("cem", EQUAL_STEPS), "CEM, equal time": theirs}
    return {
        name: [
            replace(own[task], name=name, group=x.group, reference=x)
            for task, x in sorted(theirs.items())
        ]
        for name, own in found.items()
    }


def against_cem(folder: Path) -> Cells:
    found = contenders(folder)
    ours = (name for name in found if name.startswith("CMCGS") and timed_alike(found[name]))
    return side_by_side(found, {x.replace("CMCGS", "lead at equal time"): found[x] for x in ours})


def against_fast(folder: Path) -> Cells:
    """With the lead of cmcgs-fast over each other planner."""
    found = by_name(read(folder))
    ours, *others = found
    leads = {
        f"lead over {name}": [
            replace(x, reference=theirs) for x, theirs in zip(found[ours], found[name], strict=True)
        ]
        for name in others
    }
    return side_by_side(found, leads)


def side_by_side(played: dict[str, list[Row]], leads: dict[str, list[Row]]) -> Cells:
    """A line a task, one for their mean, and one for the time."""
    tasks = [x.group.task for x in next(iter(played.values()))]
    cells = [["task", *tasks, f"mean of {len(tasks)}", "ms a decision"]]
    for name, own in played.items():
        lines = with_overall(own)
        seconds = lines[-1].seconds
        time = f"{1000 * seconds:,.{int(seconds < 0.01)}f}" if timed_alike(own) else ""
        cells.append([name, *(interval(x.mean, ".0f") for x in lines), time])
    for name, own in leads.items():
        gaps = (interval(x.difference, "+.0f") for x in with_overall(own) if x.difference)
        cells.append([name, *gaps, ""])
    return [list(line) for line in zip(*cells, strict=True)]


def timed_alike(rows: list[Row]) -> bool:
    """Whether each was played on the hardware of its reference. If not, its time says nothing."""
    pairs = (x.records + (x.reference or x).records for x in rows)
    return all(len({record["hardware"] for record in pair}) == 1 for pair in pairs)


def trials(folder: Path) -> Cells:
    """A line a trial. Returns of episodes that were cut short are scaled to whole ones."""

    def scaled(x: Record) -> Record:
        share = min(1, x["decisions"] * default_repeat(x["task"]) / EPISODE_STEPS)
        return x | {"return": x["return"] / share}

    rows = compared([scaled(x) for x in merge([folder]).records])
    lines = [["trial", *dict.fromkeys(x.group.task for x in rows), "mean [95%]"]]
    for name, own in by_name(rows).items():
        [overall] = across_tasks(own)
        lines.append([name, *(f"{x.mean.mean:.0f}" for x in own), interval(overall.mean, ".0f")])
    return lines


def by_name(rows: list[Row]) -> dict[str, list[Row]]:
    return {
        name: [x for x in rows if x.name == name] for name in dict.fromkeys(x.name for x in rows)
    }


def with_overall(rows: list[Row]) -> list[Row | Across]:
    return [*rows, *across_tasks(rows)]


def beside_the_papers(folder: Path) -> Cells:
    lines = [["task", "planner", "mean return [95%]", "n", "goals", "paired difference to cmcgs"]]
    lines[0].append("the paper's")
    for row in read(folder):
        theirs, spec = PAPERS[row.group.task][PLANNERS.index(row.name)], digits(row)
        arrow = " ↑" * (row.mean.low > theirs) + " ↓" * (row.mean.high < theirs)
        difference = interval(row.difference, "+" + spec) if row.difference else ""
        counts = (str(len(row.returns)), "" if row.successes is None else str(row.successes))
        lines.append(
            [row.group.task, row.name, mean(row) + arrow, *counts, difference, f"{theirs}"]
        )
    return lines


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
        "our CEM over plain CEM": ("cem, int8", plain),
        "pytorch_mppi over plain CEM": ("pytorch_mppi", plain),
    }
    return [
        ["one decision", "120,000 steps", "12,000"],
        ["CMCGS, ms", *(ms(found[budget, "cmcgs, int8", plain]) for budget in budgets)],
        *([name, *(ratio(found[(n, *pair)]) for n in budgets)] for name, pair in pairs.items()),
    ]


def pendulum(path: Path) -> Cells:
    rows = bench(path, "pendulum")
    lines = [["planner", "steps", "ms", "over b94b02d", "over our CEM", "over pytorch_mppi"]]
    for own in (rows[:3], rows[3:]):
        lines.append([own[0]["name"], f"{own[0]['steps']:,}", ms(own[0]), *map(ratio, own)])
    return lines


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


def mujoco(path: Path) -> Cells:
    lines = (
        [x["name"], f"{x['steps']:,}", ms(x), ratio(x), x["over"]] for x in bench(path, "mujoco")
    )
    return [["decision", "steps", "ms", "ratio", "over"], *lines]


def deadline(path: Path) -> Cells:
    counts = ("decisions", "steps", "late", "late_by_wall")
    lines = (
        [x["name"], *(f"{x[key]:,}" for key in counts), f"{x['used']:.0%}"]
        for x in bench(path, "deadline")
    )
    return [["planner", "decisions", "steps", "late", "by the wall clock", "median use"], *lines]


def hosts(path: Path) -> Cells:
    return table_of("hosts.py")(load(path)["returns"])


def flips(path: Path) -> Cells:
    return table_of("flips.py")(load(path))


def flip_counts(*paths: Path) -> Cells:
    return table_of("flips.py", "counts")([load(x) for x in paths])


def optimism(*paths: Path) -> Cells:
    """Each file's lines have its name."""
    table = table_of("optimism.py")
    found = {path.stem: table(load(path)) for path in paths}
    lines = ([name, *line] for name, own in found.items() for line in own[1:])
    return [["search", *found[paths[0].stem][0]], *lines]


def table_of(script: str, function: str = "table") -> Callable[[Any], Cells]:
    return runpy.run_path(str(Path(__file__).with_name(script)))[function]


def load(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


def bench(path: Path, part: str) -> list[dict[str, Any]]:
    return load(path)[part]


def named(row: Row) -> str:
    notes = {"shipped": "", "true dynamics": ", true dynamics"}
    return row.group.task + notes.get(row.records[0]["family"], ", third-party")


def digits(row: Row) -> str:
    return ".0f" if max(map(abs, row.returns)) >= 100 else ".2f"


def mean(row: Row) -> str:
    return interval(row.mean, digits(row))


def ms(row: dict[str, Any]) -> str:
    return f"{1000 * row['seconds']:,.0f}"


def ratio(row: dict[str, Any]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(row["ratio"], *row["range"])


TABLES: list[Callable[..., Cells]] = [returns, variants, means, beside_the_papers, card]
TABLES += [against_cem, against_fast, trials, ablations, trained, hosts, flips, optimism]
TABLES += [flip_counts, decision, pendulum, scaling, counts, mujoco, deadline]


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

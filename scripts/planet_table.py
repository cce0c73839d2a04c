"""The paper's PlaNet experiment: CMCGS, CEM at equal steps and CEM at equal time.

The defaults are the paper's, and want a GPU. The same command resumes. It ends with a Markdown
table of the tasks that it was given.

    python scripts/planet_table.py --checkpoint FOLDER_OF_KAIXHINS_WEIGHTS --action-repeat planet
    python scripts/planet_table.py --budget 12000 --batch 5 --tuning results/tuning/cem
"""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmcgs_torch.cli.main import reporting
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import Arm, resolve
from cmcgs_torch.experiments.grid.planners import PLANNERS
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.grid.tasks import find_task
from cmcgs_torch.experiments.report import formats, tables
from cmcgs_torch.experiments.results.across import across_tasks
from cmcgs_torch.experiments.results.merge import merge
from cmcgs_torch.experiments.results.summary import Row, interval, summarise
from cmcgs_torch.experiments.run import run
from planet.spec import MissingCheckpoint

TASKS = [
    "ball_in_cup-catch",
    "cartpole-balance",
    "cartpole-swingup",
    "cheetah-run",
    "finger-spin",
    "reacher-easy",
    "walker-walk",
]

SHARED = ("checkpoint", "episodes", "seed", "batch", "workers", "max_decisions", "device")
TUNED = {
    "cem": ("horizon", "clip_samples"),
    "cmcgs": PLANNERS["cmcgs"].fields.keys() - {"budget", "compile"},
}


def parse() -> argparse.Namespace:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--tasks", nargs="+", default=TASKS, metavar="TASK", help="default: the paper's seven")
    add("--checkpoint", help="a folder of TASK.pth or TASK.safetensors (default: the shipped ones)")
    add("--action-repeat", help="of weights that store none: a number, or planet for each task's")
    add("--budget", default=120_000, help="model steps per decision (default: 120000)")
    add("--episodes", default=20, help="paired episodes per task (default: 20)")
    add("--tuning", type=spelling.path, help="a study of CEM: its best horizon and clipping play")
    add("--cmcgs-tuning", type=spelling.path, help="a study of CMCGS: its best trial plays too")
    add("--time-horizon", help="CEM's horizon at equal time (default: as at equal steps)")
    add("--fp32", action="store_true", help="also play CMCGS in float32, to check `auto`")
    add("--out", type=spelling.path, default="runs/planet-table", help="default: runs/planet-table")
    defaults = {"seed": 0, "batch": 1, "workers": None, "max-decisions": None, "device": "auto"}
    for name, default in defaults.items():
        add(f"--{name}", default=default, help="as for `cmcgs compare`")
    return parser.parse_args()


def best_trial(planner: str, arm: Arm, folder: Path) -> dict[str, Any]:
    """The settings with the highest mean return on this arm's task."""
    played = merge([folder]).records
    records = [x for x in played if (x["task"], x["planner"]) == (arm.task, planner)]
    if not records:
        raise ValueError(f"{folder} has no episodes of {planner} on {arm.task}")
    if any(record["seed"] in arm.seeds for record in records):
        raise ValueError(f"{folder} was tuned on some of these seeds; pass another --seed")
    best = max(summarise(records, by_budget=True), key=lambda row: row.mean.mean).records[0]
    with suppress(MissingCheckpoint):  # a finished table prints without its weights
        if (model := arm.source.identify()) and model.world != best["world"][0]:
            raise ValueError(f"{folder} was tuned on other weights of {arm.task}; tune on these")
    return {name: best["config"][name] for name in TUNED[planner]}


def play(task: str, options: argparse.Namespace, out: Path) -> list[Row]:
    """All rows have CMCGS as their reference, whose episodes serve both matches."""
    config = {"budget": options.budget}
    repeat = find_task(task).repeat if options.action_repeat == "planet" else options.action_repeat
    shared = {name: getattr(options, name) for name in SHARED}
    base = Settings(tasks=(task,), config=config, action_repeat=repeat, **shared)
    arm = resolve(base).arms[0]
    if options.tuning:
        config = config | best_trial("cem", arm, options.tuning)
    trial = options.cmcgs_tuning and best_trial("cmcgs", arm, options.cmcgs_tuning)
    longer = {} if options.time_horizon is None else {"horizon": options.time_horizon}
    ours, in_time = run(replace(base, match="time", config=config | longer), out / "time").rows
    in_steps = run(replace(base, planners=("cem",), config=config), out / "steps").rows[0]
    rows = {"CEM, equal steps": in_steps, "CEM, equal time": in_time}
    if trial and trial.items() <= ours.records[0]["config"].items():
        rows["CMCGS, tuned"] = ours  # the paper's settings won, and have been played
    elif trial:
        tuned = replace(base, planners=("cmcgs",), variants=({"name": "tuned"} | trial,))
        rows["CMCGS, tuned"] = run(tuned, out / "tuned").rows[0]
    if options.fp32:
        exact = replace(base, planners=("cmcgs",), precision="fp32")
        rows["CMCGS, fp32"] = run(exact, out / "fp32").rows[0]
    ours = replace(ours, name="CMCGS", group=ours.group._replace(match=""))
    return [ours, *(replace(x, name=n, group=ours.group, reference=ours) for n, x in rows.items())]


def main() -> int:
    options = parse()
    tasks = [find_task(task).name for task in spelling.listed("--tasks", options.tasks)]
    rows = [
        x for task in tasks for x in play(task, options, options.out / spelling.file_name(task))
    ]
    lines = [["Task", "Planner", "Return [95%]", "n", "Paired difference to CMCGS", "Steps", "ms"]]
    for row in rows:
        lines.append(
            [
                *("" if row.reference else row.group.task, row.name, interval(row.mean, ".0f")),
                *(
                    str(len(row.returns)),
                    interval(row.difference, "+.0f") if row.difference else "",
                ),
                *(f"{row.steps:,.0f}", f"{1000 * row.seconds:,.0f}"),
            ]
        )
    print(formats.as_markdown(lines))
    if across := across_tasks(rows):
        print("\n" + formats.as_markdown(tables.of_all(across, short=True).flat()))
    machines = {f"{r['hardware']}, {r['precision']}" for row in rows for r in row.records}
    print("\nOn " + " and ".join(sorted(machines)))
    if rows[0].group.length:
        print(f"Episodes were cut short after {rows[0].group.length} decisions.")
    return 0


if __name__ == "__main__":
    raise SystemExit(reporting(main, "The same command resumes."))

"""The paper's PlaNet experiment: CMCGS, CEM at equal steps and CEM at equal time.

The defaults are the paper's, and want a GPU. The same command resumes. It ends with a Markdown
table of the tasks that it was given.

    python scripts/planet_table.py --checkpoint FOLDER_OF_KAIXHINS_WEIGHTS
    python scripts/planet_table.py --budget 12000 --episodes 5 --batch 5 --out results/12000
"""

import argparse
from dataclasses import replace
from pathlib import Path

from cmcgs_torch.cli.main import reporting
from cmcgs_torch.experiments.intervals import estimate
from cmcgs_torch.experiments.run import run
from cmcgs_torch.experiments.settings import Settings
from cmcgs_torch.experiments.store import Record
from cmcgs_torch.experiments.summary import interval

TASKS = [
    "ball_in_cup-catch",
    "cartpole-balance",
    "cartpole-swingup",
    "cheetah-run",
    "finger-spin",
    "reacher-easy",
    "walker-walk",
]

Arms = dict[str, list[Record]]  # each in the order of the seeds


def parse() -> argparse.Namespace:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--tasks", nargs="+", default=TASKS, metavar="TASK", help="default: the paper's seven")
    add("--checkpoint", help="a folder of TASK.pth or TASK.safetensors (default: the shipped ones)")
    add("--budget", type=int, default=120_000, help="model steps per decision (default: 120000)")
    add("--episodes", type=int, default=20, help="paired episodes per task (default: 20)")
    add("--time-horizon", type=int, default=12, help="CEM's horizon at equal time (default: 12)")
    add("--fp32", action="store_true", help="also play CMCGS in float32, to check `auto`")
    add("--out", type=Path, default=Path("runs/planet-table"), help="default: runs/planet-table")
    for name, default in (("seed", 0), ("batch", 1), ("workers", None), ("max-decisions", None)):
        add(f"--{name}", type=int, default=default, help="as for `cmcgs compare`")
    add("--device", default="auto", help="as for `cmcgs compare`")
    return parser.parse_args()


def play(task: str, options: argparse.Namespace) -> Arms:
    shared = ("checkpoint", "episodes", "seed", "batch", "workers", "max_decisions", "device")
    config, out = {"budget": options.budget}, options.out / task
    base = Settings(tasks=(task,), config=config, **{n: getattr(options, n) for n in shared})
    timed = replace(base, match="time", config=config | {"horizon": options.time_horizon})
    both = run(timed, out / "time").records
    arms = {
        "CMCGS": [record for record in both if record["planner"] == "cmcgs"],
        "CEM, equal steps": run(replace(base, planners=("cem",)), out / "steps").records,
        "CEM, equal time": [record for record in both if record["planner"] == "cem"],
    }
    if options.fp32:
        exact = replace(base, planners=("cmcgs",), precision="fp32")
        arms["CMCGS, fp32"] = run(exact, out / "fp32").records
    return arms


def print_table(results: dict[str, Arms]) -> None:
    print("| Task | Planner | Return [95%] | n | Paired difference to CMCGS | Steps | ms |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for task, arms in results.items():
        for name, records in arms.items():
            returns = [record["return"] for record in records]
            gaps = [x - ours["return"] for x, ours in zip(returns, arms["CMCGS"], strict=True)]
            cells = [
                *((task, name) if name == "CMCGS" else ("", name)),
                interval(estimate(returns), ".0f"),
                str(len(records)),
                "" if name == "CMCGS" else interval(estimate(gaps), "+.0f"),
                f"{estimate([r['model_steps_per_decision'] for r in records]).mean:,.0f}",
                f"{estimate([1000 * r['seconds_per_decision'] for r in records]).mean:,.0f}",
            ]
            print(f"| {' | '.join(cells)} |")
    records = [r for arms in results.values() for records in arms.values() for r in records]
    print("\nOn " + " and ".join(sorted({f"{r['hardware']}, {r['precision']}" for r in records})))


def main() -> int:
    options = parse()
    print_table({task: play(task, options) for task in options.tasks})
    return 0


if __name__ == "__main__":
    raise SystemExit(reporting(main, "The same command resumes."))

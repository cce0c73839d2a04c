"""What each command calls and prints. The imports are late, so that `--help` needs none."""

import dataclasses
import shlex
import sys
import time
import warnings
from argparse import Namespace
from pathlib import Path

from cmcgs_torch.bench.setup import PARTS, Setup
from cmcgs_torch.cli import weights
from cmcgs_torch.core.config import one_of
from cmcgs_torch.experiments.grid import ranges, spelling, study
from cmcgs_torch.experiments.grid.planners import config_fields
from cmcgs_torch.experiments.grid.settings import Settings, options


def _settings(arguments: Namespace) -> Settings:
    given = vars(arguments)
    values = {name: given[name] for name in ("tasks", "planners", *options()) if name in given}
    config = {name: given[name] for name in config_fields() if name in given}
    return Settings(**values, config=config, env_kwargs=spelling.keywords(arguments.env_kwargs))


def compare(arguments: Namespace) -> int:
    settings = _settings(arguments)

    from cmcgs_torch.experiments.report import formats, page
    from cmcgs_torch.experiments.run import run
    from cmcgs_torch.outputs import in_the_way

    results = run(settings, arguments.out, then_writes=page.CLOSING)
    print(formats.closing_table(results.rows))
    if kept := in_the_way(results.folder / name for name in page.CLOSING):
        print(f"{results.folder} was complete, and {kept.name} is left as it is.")
        return 0
    page.write_closing(results.rows, results.folder)
    videos = ", videos/" if (results.folder / "videos").exists() else ""
    print(f"Saved in {results.folder}: episodes.jsonl, summary.txt, returns.png{videos}")
    return 0


def tune(arguments: Namespace) -> int:
    settings, space = _settings(arguments), ranges.from_words(arguments.space)

    from cmcgs_torch.experiments.run import Runner
    from cmcgs_torch.experiments.tuning import Tuner
    from cmcgs_torch.machine import set_up_process

    named = Runner(settings, None).store.folder
    folder = arguments.out or named.with_name(f"tune-{named.name}")
    tuner = Tuner(settings, folder, space)
    set_up_process(settings.threads, "cpu")  # the episodes are played in other processes
    tuner.run(arguments.trials, arguments.test_episodes)
    print((folder / "summary.txt").read_text("utf-8"))
    print(f"Saved in {folder}: summary.txt, tuning.png, trials.csv")
    return 0


def explain(arguments: Namespace) -> int:
    settings = _settings(arguments)
    if len(settings.tasks) + len(settings.planners) > 2:
        raise ValueError("a picture explains one planner on one task; give one of each")

    from cmcgs_torch.experiments.explain import explain

    found, path = explain(settings, arguments.decision, arguments.out)
    action = ", ".join(f"{x:.3g}" for x in found.plan.action[0].tolist())
    foreseen = float(found.foreseen[: len(found.paid)].sum(0).double().mean())
    print(f"{found.title}: it played [{action}].")
    print(
        f"For the {len(found.paid)} step(s) of its plan, the model foresaw a return of "
        f"{foreseen:.3g}, and the task paid {sum(found.paid):.3g}.\nSaved in {path}"
    )
    return 0


def run(arguments: Namespace) -> int:
    settings = study.read(arguments.study)
    settings = dataclasses.replace(settings, workers=arguments.workers or settings.workers)
    folder = arguments.out or Path("runs", arguments.study.stem)

    from cmcgs_torch.experiments.report.formats import aligned, closing_table, score_cells
    from cmcgs_torch.experiments.results.scores import scores
    from cmcgs_torch.experiments.run import Runner, run

    if arguments.dry_run:
        jobs = (runner := Runner(settings, folder)).missing()
        print(*jobs, f"{len(jobs)} of {len(runner.jobs)} jobs to do in {folder}", sep="\n")
        return 0
    results = run(settings, folder)
    if results.rows:
        print(closing_table(results.rows))
        if found := scores(results.rows, settings.scores):
            print("", aligned(score_cells(found), left=2), "", sep="\n")
        print(f"For figures and tables: cmcgs report {shlex.quote(str(folder))}")
    for job, error in results.failures:
        print(f"cmcgs: {job} failed: {error}\n  its log: {job.file('.log')}", file=sys.stderr)
    if results.failures:
        print("The same command runs only what is missing.", file=sys.stderr)
    return int(bool(results.failures))


def report(arguments: Namespace) -> int:
    from cmcgs_torch.experiments.report.page import write

    (page, *exports), mismatches = write(arguments.folders, arguments.out, arguments.reference)
    for mismatch in mismatches:
        warnings.warn(mismatch, stacklevel=1)
    print(f"Wrote {page}, and beside it {', '.join(path.name for path in exports)}")
    return 0


def bench(arguments: Namespace) -> int:
    only = spelling.listed("--only", arguments.only, names=PARTS)
    arguments.parts = tuple(spelling.value(one_of(*PARTS), "--only", part) for part in only)
    given = vars(arguments)
    setup = Setup(**{field.name: given[field.name] for field in dataclasses.fields(Setup)})

    from cmcgs_torch.bench.run import run
    from cmcgs_torch.experiments.grid.devices import choose_device
    from cmcgs_torch.experiments.grid.weights import find_weights
    from cmcgs_torch.experiments.report.formats import aligned

    device, found = choose_device(setup.device), find_weights(setup.checkpoint)
    for part in run(dataclasses.replace(setup, device=device, checkpoint=found), arguments.json):
        print(part if isinstance(part, str) else "\n" + aligned(part, left=1), flush=True)
    return 0


def check(arguments: Namespace) -> int:
    from cmcgs_torch.cli.check import headline, parts, run
    from cmcgs_torch.experiments.grid.devices import choose_device
    from cmcgs_torch.experiments.grid.tasks import find_task
    from cmcgs_torch.experiments.grid.weights import locate
    from planet.atomic import make_folder
    from planet.files import read

    device, task = choose_device(arguments.device), find_task(arguments.task).name
    read(checkpoint := locate(task, arguments.checkpoint))  # refuses bad weights before any work
    folder = arguments.out or Path("runs", time.strftime("check-%Y%m%d-%H%M%S"))
    make_folder(folder)
    if any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty, and a check starts anew; choose another --out")
    outcomes = []
    for outcome in run(parts(task, checkpoint, device, folder), folder):
        print(f"== {headline(outcome)}\n{outcome.output}\n", flush=True)
        outcomes.append(outcome)
    print(*map(headline, outcomes), f"To paste into an issue: {folder / 'report.md'}", sep="\n")
    return int(any(outcome.status != "ok" for outcome in outcomes))


def doctor(arguments: Namespace) -> int:
    from cmcgs_torch.cli.doctor import examine

    failed = False
    for name, status, text in examine():
        print(f"{status:4}  {name:12}  {text}", flush=True)
        failed |= status == "FAIL"
    return int(failed)


COMMANDS = {
    "eval": compare,
    "compare": compare,
    "explain": explain,
    "tune": tune,
    "run": run,
    "report": report,
    "bench": bench,
    "train": weights.train,
    "convert": weights.convert,
    "check": check,
    "doctor": doctor,
}

"""What each command calls and prints. The imports are late, so that `--help` needs none."""

import dataclasses
import shlex
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.core.config import at_least
from cmcgs_torch.experiments.planners import config_fields
from cmcgs_torch.experiments.settings import Settings
from cmcgs_torch.experiments.study.file import read


def compare(arguments: Namespace) -> int:
    given = vars(arguments)
    values = {f.name: given[f.name] for f in dataclasses.fields(Settings) if f.name in given}
    values["tasks"] = tuple(arguments.tasks)
    values["planners"] = tuple(given.get("planners") or [arguments.planner])
    values["config"] = {name: given[name] for name in config_fields() if name in given}
    settings = Settings(**values)

    from cmcgs_torch.experiments import plot, run, summary

    folder, records = run.run(settings, arguments.out)
    table = summary.closing_table(records, settings.match)
    print(table)
    (folder / "summary.txt").write_text(table + "\n", encoding="utf-8")
    plot.save_returns(summary.summarise(records), folder / "returns.png")
    videos = ", videos/" if (folder / "videos").exists() else ""
    print(f"Saved in {folder}: episodes.jsonl, summary.txt, returns.png{videos}")
    return 0


def run(arguments: Namespace) -> int:
    study = read(arguments.study)
    if arguments.workers is not None:
        settings = dataclasses.replace(study.settings, workers=arguments.workers)
        study = dataclasses.replace(study, settings=settings)
    folder = arguments.out or Path("runs", arguments.study.stem)

    from cmcgs_torch.experiments.study.run import missing_jobs, run
    from cmcgs_torch.experiments.summary import closing_table

    if arguments.dry_run:
        jobs, count = missing_jobs(study, folder)
        for job in jobs:
            print(job)
        print(f"{len(jobs)} of {count} jobs to do in {folder}")
        return 0
    records, failures = run(study, folder)
    if records:
        print(closing_table(records, by_budget=True))
        print(f"For figures and tables: cmcgs report {shlex.quote(str(folder))}")
    for job, error in failures:
        print(f"cmcgs: {job} failed: {error}\n  its log: {job.log}", file=sys.stderr)
    if failures:
        print("The same command runs only what is missing.", file=sys.stderr)
    return int(bool(failures))


def report(arguments: Namespace) -> int:
    from cmcgs_torch.experiments.report.page import write

    (page, *exports), mismatches = write(arguments.folders, arguments.out)
    for mismatch in mismatches:
        warnings.warn(mismatch, stacklevel=1)
    print(f"Wrote {page}, and beside it {', '.join(path.name for path in exports)}")
    return 0


def bench(arguments: Namespace) -> int:
    given = {**vars(arguments), "parts": tuple(arguments.only)}
    setup = Setup(**{field.name: given[field.name] for field in dataclasses.fields(Setup)})

    from cmcgs_torch.bench.run import run

    for text in run(setup, arguments.json):
        print(text, flush=True)
    return 0


def train(arguments: Namespace) -> int:
    from cmcgs_torch.experiments import machine, training

    task, device = arguments.task, machine.choose_device(arguments.device)
    machine.set_up_process(at_least(1).check("--threads", arguments.threads), device)
    target = arguments.out or Path("runs", f"{task}.safetensors")
    options = {name: getattr(arguments, name) for name in ("seed", "scale", "force")}
    if arguments.heads_for:
        record = training.train_heads(task, arguments.heads_for, target, **options)
        print(
            f"Trained heads for {record['seconds'] / 60:.0f} minutes. Play them: cmcgs compare "
            f"{task} --checkpoint {shlex.quote(str(target))} --planners cmcgs-fast policy"
        )
        return 0
    record = training.train(task, target, device=device, **options)
    print(
        f"Trained for {record['seconds'] / 60:.0f} minutes. RMS errors on held-out episodes, in "
        f"standard deviations:\n  pose, from the encoder            {record['encoder_error']:.3f}\n"
        f"  reward, after 12 open-loop steps  {record['reward_error']:.3f}\n"
        f"Play it: cmcgs eval {task} --checkpoint {shlex.quote(str(target))} --budget 12000"
    )
    return 0


def convert(arguments: Namespace) -> int:
    import planet
    from planet.spec import OVERRIDES

    given = {name: value for name in OVERRIDES if (value := getattr(arguments, name)) is not None}
    source, target = arguments.source, arguments.target
    planet.convert(source, target, half=arguments.half, force=arguments.force, **given)
    print(f"Wrote {target}")
    return 0


def doctor(arguments: Namespace) -> int:
    from cmcgs_torch.experiments.doctor import examine

    failed = False
    for name, status, text in examine():
        print(f"{status:4}  {name:12}  {text}", flush=True)
        failed |= status == "FAIL"
    return int(failed)


COMMANDS = {
    "eval": compare,
    "compare": compare,
    "run": run,
    "report": report,
    "bench": bench,
    "train": train,
    "convert": convert,
    "doctor": doctor,
}

"""What each command calls and prints. The imports are late, so that `--help` needs none."""

import dataclasses
import shlex
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from cmcgs_torch.bench.setup import PARTS, Setup
from cmcgs_torch.core.config import one_of
from cmcgs_torch.experiments.grid import spelling, study
from cmcgs_torch.experiments.grid.planners import config_fields
from cmcgs_torch.experiments.grid.settings import Settings, options


def compare(arguments: Namespace) -> int:
    given = vars(arguments)
    values = {name: given[name] for name in ("tasks", "planners", *options()) if name in given}
    config = {name: given[name] for name in config_fields() if name in given}
    settings = Settings(**values, config=config)

    from cmcgs_torch.experiments.report import formats, page
    from cmcgs_torch.experiments.run import run

    results = run(settings, arguments.out)
    print(formats.closing_table(results.rows))
    page.write_closing(results.rows, results.folder)
    videos = ", videos/" if (results.folder / "videos").exists() else ""
    print(f"Saved in {results.folder}: episodes.jsonl, summary.txt, returns.png{videos}")
    return 0


def run(arguments: Namespace) -> int:
    settings = study.read(arguments.study)
    settings = dataclasses.replace(settings, workers=arguments.workers or settings.workers)
    folder = arguments.out or Path("runs", arguments.study.stem)

    from cmcgs_torch.experiments.report.formats import closing_table
    from cmcgs_torch.experiments.run import Runner, run

    if arguments.dry_run:
        jobs = (runner := Runner(settings, folder)).missing()
        print(*jobs, f"{len(jobs)} of {len(runner.jobs)} jobs to do in {folder}", sep="\n")
        return 0
    results = run(settings, folder)
    if results.rows:
        print(closing_table(results.rows))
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
    only = spelling.listed("--only", arguments.only)
    arguments.parts = tuple(spelling.value(one_of(*PARTS), "--only", part) for part in only)
    given = vars(arguments)
    setup = Setup(**{field.name: given[field.name] for field in dataclasses.fields(Setup)})

    from cmcgs_torch.bench.run import run
    from cmcgs_torch.experiments.grid.devices import choose_device
    from cmcgs_torch.experiments.grid.weights import find_weights
    from cmcgs_torch.experiments.report.formats import aligned

    device, weights = choose_device(setup.device), find_weights(setup.checkpoint)
    for part in run(dataclasses.replace(setup, device=device, checkpoint=weights), arguments.json):
        print(part if isinstance(part, str) else "\n" + aligned(part, left=1), flush=True)
    return 0


def train(arguments: Namespace) -> int:
    from cmcgs_torch.core.machine import set_up_process
    from cmcgs_torch.experiments.grid.devices import choose_device
    from cmcgs_torch.experiments.grid.tasks import find_task
    from cmcgs_torch.experiments.training import distil as training

    task, device = find_task(arguments.task).name, choose_device(arguments.device)
    set_up_process(arguments.threads, device)
    target = arguments.out or Path("runs", f"{task}.safetensors")
    chosen = {name: getattr(arguments, name) for name in ("seed", "scale", "force")}
    if arguments.heads_for:
        record = training.train_heads(task, arguments.heads_for, target, **chosen)
        print(
            f"Trained heads for {record['seconds'] / 60:.0f} minutes. Play them: cmcgs compare "
            f"{task} --checkpoint {shlex.quote(str(target))} --planners cmcgs-fast policy"
        )
        return 0
    record = training.train(task, target, device=device, **chosen)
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
    from cmcgs_torch.cli.doctor import examine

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

"""The commands that write checkpoints. The imports are late, so that `--help` needs none."""

import shlex
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from cmcgs_torch.core.config import one_of
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import config_fields, make_config
from cmcgs_torch.experiments.grid.settings import Settings, flag
from cmcgs_torch.experiments.training.settings import Schedule

_FLAGS = {
    "distil": ("scale", "heads_for"),
    "planet": ("planner", *(field.name for field in fields(Schedule)), *config_fields()),
}


def train(arguments: Namespace) -> int:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    for method, names in _FLAGS.items():
        if method != arguments.method and (own := [name for name in names if name in given]):
            raise ValueError(f"{flag(own[0])} is a setting of --method {method}; drop or add that")

    from cmcgs_torch.experiments.grid.devices import choose_device
    from cmcgs_torch.experiments.grid.tasks import find_task
    from cmcgs_torch.machine import set_up_process

    source, device = find_task(arguments.task), choose_device(arguments.device)
    set_up_process(arguments.threads, device)
    target = arguments.out or Path("runs", f"{spelling.file_name(source.name)}.safetensors")
    if target.suffix != ".safetensors":
        raise ValueError(f"--out is {target}; expected a file name that ends in .safetensors")
    own = arguments.method == "planet"  # which writes both layouts, also while it runs
    going_on = own and target.with_name(f"{target.name}.resume").exists()
    for path in (target, target.with_suffix(".pth"))[: 1 + own]:
        if path.exists() and not arguments.force and not going_on:
            raise ValueError(f"{path} exists; choose another --out, or pass --force to replace it")
    run = _planet if own else _heads if arguments.heads_for else _distil
    said, more = run(source, target, device, given)
    play = f"{shlex.quote(arguments.task)} --checkpoint {shlex.quote(str(target))}"
    print(f"{said}\nPlay it: cmcgs compare {play} {more}")
    return 0


def _distil(source: Any, target: Path, device: str, given: dict[str, Any]) -> tuple[str, str]:
    from cmcgs_torch.experiments.training.distil import train

    record = train(
        source.name, target, seed=given["seed"], scale=given.get("scale", 1.0), device=device
    )
    said = (
        f"Trained for {record['seconds'] / 60:.0f} minutes. RMS errors on held-out episodes, in "
        f"standard deviations:\n  pose, from the encoder            {record['encoder_error']:.3f}\n"
        f"  reward, after 12 open-loop steps  {record['reward_error']:.3f}"
    )
    return said, "--budget 12000"


def _heads(source: Any, target: Path, device: str, given: dict[str, Any]) -> tuple[str, str]:
    from cmcgs_torch.experiments.training.distil import train_heads

    sizes = {"seed": given["seed"], "scale": given.get("scale", 1.0)}
    record = train_heads(source.name, given["heads_for"], target, **sizes)
    return (
        f"Trained heads for {record['seconds'] / 60:.0f} minutes.",
        "--planners cmcgs-fast policy",
    )


def _planet(source: Any, target: Path, device: str, given: dict[str, Any]) -> tuple[str, str]:
    from cmcgs_torch.experiments.training.online import train

    rules = {field.name: field.metadata["rule"] for field in fields(Schedule)}
    schedule = Schedule(
        **{k: spelling.value(rules[k], flag(k), given[k]) for k in rules if k in given}
    )
    config = {name: given[name] for name in config_fields() if name in given}
    asked = Settings(tasks=(source.name,), planners=given.get("planner", "cmcgs"), config=config)
    name = asked.planners[0]
    planner, own = (
        (name, make_config(asked.entry(name), "planet", asked.config)),
        asked.own.get(name),
    )
    last = train(source, schedule, planner, target, seed=given["seed"], device=device, own=own)[-1]
    said = f"Trained for {last['seconds'] / 60:.0f} minutes. "
    if "test" in last:
        said += (
            f"The last {schedule.test_episodes} test episodes had a mean of {last['test']:.1f}. "
        )
    said += (
        f"Beside {target.name}: {target.stem}-curve.png, and {target.stem}.pth for Kaixhin/PlaNet."
    )
    return said, f"--model planet --budget {planner[1].budget}"


def convert(arguments: Namespace) -> int:
    from cmcgs_torch.experiments.grid.weights import find_weights
    from planet import files
    from planet.spec import CONVENTIONS, OVERRIDES

    given = {name: value for name in OVERRIDES if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & CONVENTIONS.keys():
        given[name] = spelling.value(one_of(*CONVENTIONS[name]), flag(name), given[name])
    source, how = find_weights(arguments.source), {"half": arguments.half, "force": arguments.force}
    if arguments.detect:
        files.check_target(arguments.target, **how)
        given |= _detect(source, given)
    files.convert(source, arguments.target, **how, **given)
    print(f"Wrote {arguments.target}")
    return 0


def _detect(path: str, given: dict[str, Any]) -> dict[str, Any]:
    from cmcgs_torch.experiments.grid.tasks import find_task
    from cmcgs_torch.experiments.training.detect import detect
    from cmcgs_torch.machine import set_up_process
    from planet import files

    if not (task := given.get("task") or files.read(path).spec.task):
        raise ValueError(f"--detect plays the task, which {path} does not name; add --task TASK")
    set_up_process(1)
    source = find_task(task)
    found = detect(source, path, given | {"task": source.name})
    for name, value in found.conventions.items():
        others = " or ".join(map(str, found.unsure.get(name, ())))
        print(f"{name:19} {value}" + f"  (cannot tell it from {others})" * bool(others))
    print(f"With these, its rewards are off by {found.error:.0%}.")
    return found.conventions | {"task": source.name}

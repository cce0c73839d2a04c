"""The flags of `cmcgs`. Nothing here loads torch."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from cmcgs_torch import __version__
from cmcgs_torch.bench.setup import PARTS, Setup
from cmcgs_torch.experiments.planners import PLANNERS, config_fields
from cmcgs_torch.experiments.settings import FLAT_TASKS, flag

_TASK = f"a DeepMind Control task such as cheetah-run, or toy, {', '.join(FLAT_TASKS)}"
_DEVICE = "cpu, cuda or cuda:N (default: cuda where there is one)"
_PRECISIONS = ("auto", "fp32", "bf16", "fp16", "int8")
_CONVENTIONS = {
    "activation": "relu or elu",
    "reward_input": "belief-state or state-belief",
    "preprocessing": "5-bit, or unit for x / 255",
    "render": "320x240 or 64x64",
    "first_step": "transition or posterior",
    "task": "the task's name",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a flag in a later release would make them ambiguous.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cmcgs: {message}\nSee `{self.prog} --help`.\n")


def build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cmcgs",
        description="Continuous Monte Carlo Graph Search, on PlaNet and beside CEM.",
        epilog="examples:\n  cmcgs doctor\n  cmcgs compare toy --planners cmcgs random cem",
    )
    parser.add_argument("--version", action="version", version=f"cmcgs-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, example: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  cmcgs {name} {example}"
        return commands.add_parser(name, help=about, description=about, epilog=epilog)

    planners = ", ".join(PLANNERS)
    sub = command("eval", "play a task with one planner", "cartpole-swingup --budget 4000 --video")
    sub.add_argument("tasks", nargs=1, metavar="TASK", help=_TASK)
    sub.add_argument("--planner", default="cmcgs", help=f"{planners} (default: cmcgs)")
    _add_run_flags(sub)

    about = "play tasks with several planners, on paired seeds"
    sub = command("compare", about, "cheetah-run --match time --budget 12000 --episodes 10")
    sub.add_argument("tasks", nargs="+", metavar="TASK", help=_TASK)
    about = f"{planners} (default: cmcgs cem)"
    sub.add_argument("--planners", nargs="+", default=["cmcgs", "cem"], metavar="NAME", help=about)
    about = "give all one budget, or the time that cmcgs takes (default: steps)"
    sub.add_argument("--match", choices=("steps", "time"), default="steps", help=about)
    _add_run_flags(sub)

    sub = command("run", "run a study: a grid of runs, here or on Slurm", "study.toml --dry-run")
    about = 'TOML, with at least a line such as tasks = ["toy"]'
    sub.add_argument("study", type=Path, metavar="STUDY.toml", help=about)
    sub.add_argument("--out", type=Path, metavar="DIR", help="default: runs/STUDY")
    sub.add_argument("--dry-run", action="store_true", help="list the jobs that are left to do")
    about = "local processes, in place of the file's (default: one a core, or one a GPU)"
    sub.add_argument("--workers", type=int, metavar="W", help=about)

    about = "make a page, tables and figures from stored results"
    sub = command("report", about, "runs/study runs/more --out paper/")
    about = "result folders, or folders of them"
    sub.add_argument("folders", nargs="+", type=Path, metavar="DIR", help=about)
    about = "a folder, or the page's name (default: the first DIR)"
    sub.add_argument("--out", type=Path, metavar="PATH", help=about)

    sub = command("bench", "measure speed, as ratios in one run", "--only decision ward")
    about = f"weights, or a shipped task (default: {Setup.checkpoint})"
    sub.add_argument("--checkpoint", default=Setup.checkpoint, metavar="PATH", help=about)
    about = f"model steps of the largest decision (default: {Setup.budget})"
    sub.add_argument("--budget", type=int, default=Setup.budget, metavar="N", help=about)
    about = f"timed turns of each contender (default: {Setup.rounds})"
    sub.add_argument("--rounds", type=int, default=Setup.rounds, metavar="R", help=about)
    about = f"{', '.join(PARTS)} (default: all; scaling takes minutes)"
    sub.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=about)
    sub.add_argument("--json", type=Path, metavar="FILE", help="store the results")
    _add_machine_flags(sub)

    sub = command("train", "train a PlaNet from scratch", "cartpole-swingup --out my.safetensors")
    sub.add_argument("task", metavar="TASK", help="a DeepMind Control task that has a recipe")
    sub.add_argument("--out", type=Path, metavar="FILE", help="default: runs/TASK.safetensors")
    sub.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    about = "multiplies the recipe's data and updates (default: 1)"
    sub.add_argument("--scale", type=float, default=1.0, metavar="X", help=about)
    about = "only add value and policy heads to these weights, on the CPU"
    sub.add_argument("--heads-for", metavar="SOURCE", help=about)
    sub.add_argument("--force", action="store_true", help="replace a finished checkpoint")
    _add_machine_flags(sub)

    sub = command("convert", "rewrite a checkpoint", "models_1000.pth walker-walk.safetensors")
    sub.add_argument("source", metavar="SOURCE", help="a file, a folder or a shipped task")
    sub.add_argument("target", metavar="TARGET", help=".safetensors, or .pth for Kaixhin's layout")
    sub.add_argument("--half", action="store_true", help="store float16, which rounds the weights")
    sub.add_argument("--force", action="store_true", help="replace TARGET if it exists")
    group = sub.add_argument_group("in place of what the source's layout implies")
    for name, about in _CONVENTIONS.items():
        group.add_argument(flag(name), metavar="X", help=about)
    group.add_argument("--action-repeat", type=int, metavar="N", help="control steps per action")

    command("doctor", "say what is missing on this machine, and how to install it", "")
    return parser


def _add_machine_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", metavar="D", help=_DEVICE)
    about = "torch threads per process (default: 1)"
    parser.add_argument("--threads", type=int, default=1, metavar="T", help=about)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", choices=("planet", "simulator"), help="default: planet for DeepMind Control")
    add("--checkpoint", metavar="PATH", help="weights, or a folder of them named by task")
    add("--episodes", type=int, metavar="K", help="per planner (default: 5, and 100 for toy)")
    add("--seed", type=int, default=0, metavar="S", help="episode k has seed S + k (default: 0)")
    add("--max-decisions", type=int, metavar="N", help="cut episodes short")
    add("--video", action="store_true", help="save each episode as MP4")
    add("--out", type=Path, metavar="DIR", help="default: in runs/, named after the settings")
    add("--precision", choices=_PRECISIONS, default="auto", help="of PlaNet (default: auto)")
    about = "episodes per planner call (default: 1, and 16 on a simulator)"
    add("--batch", type=int, metavar="B", help=about)
    add("--workers", type=int, metavar="W", help="processes (default: one a core, or one a GPU)")
    _add_machine_flags(parser)

    group = parser.add_argument_group("planner settings (default: the paper's, for the task)")
    for name, (field, owners) in config_fields().items():
        kind, none = field.metadata["rule"].kind, field.metadata["none"]
        about = field.metadata["help"] + (f"; none is {none}" if none else "")
        options: dict[str, Any] = {"type": _or_none(kind) if none else kind}
        if kind is bool:
            options = {"action": argparse.BooleanOptionalAction}
        else:
            options["metavar"] = "N" if kind is int else "X"
        suffix = "" if len(owners) == len(PLANNERS) else f" [{', '.join(owners)}]"
        group.add_argument(flag(name), default=argparse.SUPPRESS, help=about + suffix, **options)


def _or_none(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        return None if text.lower() == "none" else kind(text)

    parse.__name__ = kind.__name__  # argparse names it in its errors
    return parse

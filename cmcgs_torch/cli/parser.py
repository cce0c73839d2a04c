"""The flags of `cmcgs`. Nothing here loads torch."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import Field, fields
from typing import Any, NoReturn

from cmcgs_torch import __version__
from cmcgs_torch.bench.setup import PARTS, Setup
from cmcgs_torch.core.config import TEXT, Rule, above, at_least, one_of
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.planners import PLANNERS, config_fields, make_config
from cmcgs_torch.experiments.grid.settings import THREADS, flag, options
from cmcgs_torch.experiments.training.settings import Schedule

_TASK = "a DeepMind Control task such as cheetah-run, a Gymnasium id, module:function, or toy"
_DEVICE = "cpu, cuda or cuda:N (default: cuda where there is one)"
_BUDGET = "model steps per decision (default: 120000 on a learned model, 2500 on a simulator)"
_CONVENTIONS = {
    "activation": "relu or elu",
    "encoder_activation": "relu or elu (default: as --activation)",
    "reward_input": "belief-state or state-belief",
    "preprocessing": "5-bit, or unit for x / 255, as in tag 1.0 of Kaixhin/PlaNet",
    "render": "320x240 or 64x64",
    "first_step": "transition or posterior",
    "task": "the task's name",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **given: Any) -> None:
        # No abbreviations: a flag in a later release would make them ambiguous.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**given, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cmcgs: {message}\nSee `{self.prog} --help`.\n")

    def checked(self, name: str, rule: Rule, default: Any, about: str) -> None:
        """A flag whose value is taken as people type it."""
        about += "" if default is None else f" (default: {default})"
        read = _reader(rule, name)
        self.add_argument(name, type=read, default=default, metavar=_metavar(rule), help=about)


class _Help(argparse.Action):
    """`--help PLANNER` lists that planner's settings."""

    def __call__(self, parser: Any, namespace: Any, given: Any, flags: Any = None) -> None:
        if not (planner := spelling.find(given or "", PLANNERS)):
            parser.print_help()
            raise SystemExit(0)
        print(f"Settings of {planner}, with their defaults on a learned model and on a simulator:")
        presets = [make_config(planner, preset, {}) for preset in ("planet", "control")]
        for name, field in PLANNERS[planner].fields.items():
            values = dict.fromkeys(str(getattr(config, name)).lower() for config in presets)
            none = f"; none is {field.metadata['none']}" * bool(field.metadata["none"])
            print(f"  {flag(name):23}{' / '.join(values):18}{field.metadata['help']}{none}")
        raise SystemExit(0)


def build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cmcgs",
        description="Continuous Monte Carlo Graph Search, on PlaNet and beside CEM.",
        epilog="examples:\n  cmcgs doctor\n  cmcgs compare toy --planners cmcgs random cem",
    )
    parser.add_argument("--version", action="version", version=f"cmcgs-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    path, planners = spelling.path, ", ".join([*PLANNERS, "module:Class"])

    def command(name: str, about: str, example: str, **more: Any) -> _Parser:
        epilog = f"example:\n  cmcgs {name} {example}"
        return commands.add_parser(name, help=about, description=about, epilog=epilog, **more)

    about = "play a task with one planner"
    sub = command("eval", about, "cartpole-swingup --budget 4000 --video", add_help=False)
    sub.add_argument("tasks", nargs=1, metavar="TASK", help=_TASK)
    about = f"{planners} (default: cmcgs)"
    sub.add_argument("--planner", dest="planners", default="cmcgs", metavar="NAME", help=about)
    _add_run_flags(sub, without=("match", "reference"))

    about = "play tasks with several planners, on paired seeds"
    sub = command("compare", about, "cheetah-run --match time --budget 12k", add_help=False)
    sub.add_argument("tasks", nargs="+", metavar="TASK", help=_TASK)
    about = f"{planners} (default: cmcgs cem)"
    sub.add_argument("--planners", nargs="+", default=["cmcgs", "cem"], metavar="NAME", help=about)
    _add_run_flags(sub, without=())

    about = "tune planners with equal trials, and play the winners on fresh seeds"
    sub = command("tune", about, "toy --planners cmcgs-auto mppi --budget 500", add_help=False)
    sub.add_argument("tasks", nargs="+", metavar="TASK", help=f"{_TASK}; one setting serves all")
    about = f"{planners} (default: cmcgs-auto)"
    sub.add_argument("--planners", nargs="+", default=["cmcgs-auto"], metavar="NAME", help=about)
    sub.checked("--trials", at_least(2), 16, "for each planner, of --episodes each")
    sub.checked("--test-episodes", at_least(1), None, "on fresh seeds (default: twice --episodes)")
    about = "such as horizon=6..20 clip_margin=0/0.5, in place of the planners' own"
    how: Any = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME=RANGE"}
    sub.add_argument("--space", help=about, **how)
    _add_run_flags(sub, without=("video",))

    about = "draw why a planner did what it did, in one decision"
    sub = command("explain", about, "cartpole-swingup --budget 12k --decision 20", add_help=False)
    sub.add_argument("tasks", nargs=1, metavar="TASK", help=_TASK)
    about = f"{planners} (default: cmcgs)"
    sub.add_argument("--planner", dest="planners", default="cmcgs", metavar="NAME", help=about)
    sub.checked("--decision", at_least(0), 0, "which of the episode's, counted from 0")
    shown = ("model", "checkpoint", "action_repeat", "seed", "device", "precision", "threads")
    _add_fields(sub, [options()[name] for name in shown])
    _add_env_kwargs(sub)
    about = "a .png, .pdf or .svg (default: in runs/explain/)"
    sub.add_argument("--out", type=path, metavar="FILE", help=about)

    sub = command("run", "run a study: a grid of runs, here or on Slurm", "study.toml --dry-run")
    about = 'TOML, with at least a line such as tasks = ["toy"]'
    sub.add_argument("study", type=path, metavar="STUDY.toml", help=about)
    sub.add_argument("--out", type=path, metavar="DIR", help="default: runs/STUDY")
    sub.add_argument("--dry-run", action="store_true", help="list the jobs that are left to do")
    sub.checked("--workers", THREADS, None, "local processes, in place of the file's")

    about = "make a page, tables and figures from stored results"
    sub = command("report", about, "runs/study runs/more --out paper/")
    about = "result folders, or folders of them"
    sub.add_argument("folders", nargs="+", type=path, metavar="DIR", help=about)
    about = "a folder, or the page's name (default: the first DIR)"
    sub.add_argument("--out", type=path, metavar="PATH", help=about)
    about = "the planner that differences are taken to (default: cmcgs)"
    sub.add_argument("--reference", metavar="NAME", help=about)

    sub = command("bench", "measure speed, as ratios in one run", "--only decision ward")
    sub.checked("--checkpoint", TEXT, Setup.checkpoint, "weights, or a shipped task")
    sub.checked("--budget", at_least(1), Setup.budget, "model steps of the largest decision")
    sub.checked("--rounds", at_least(1), Setup.rounds, "timed turns of each contender")
    about = f"{', '.join(PARTS)} (default: all; the last two take minutes)"
    sub.add_argument("--only", nargs="+", default=PARTS, metavar="PART", help=about)
    sub.add_argument(
        "--xml", nargs="+", default=(), metavar="FILE", help="models for the part robots"
    )
    sub.add_argument("--json", type=path, metavar="FILE", help="store the results")
    _add_machine_flags(sub)

    about = "train a PlaNet from scratch"
    sub = command("train", about, "Pendulum-v1 --method planet --budget 3k", add_help=False)
    sub.add_argument("task", metavar="TASK", help=_TASK)
    about = "distil, from the state of a task that has a recipe; or planet, PlaNet's own"
    sub.checked("--method", one_of("distil", "planet"), "distil", about)
    sub.add_argument("--out", type=path, metavar="FILE", help="default: runs/TASK.safetensors")
    sub.checked("--seed", at_least(0), 0, "of the whole run")
    sub.add_argument("--force", action="store_true", help="replace a finished checkpoint")
    _add_machine_flags(sub)
    sub.checked("--scale", above(0), None, "distil: multiplies the recipe's data and updates")
    about = "distil: only add value and policy heads to these weights, on the CPU"
    sub.add_argument("--heads-for", metavar="SOURCE", help=about)
    group = sub.add_argument_group("with --method planet")
    about = f"collects the episodes: {planners} (default: cmcgs)"
    group.add_argument("--planner", default=argparse.SUPPRESS, metavar="NAME", help=about)
    _add_fields(group, fields(Schedule))

    sub = command("convert", "rewrite a checkpoint", "models_1000.pth walker-walk.safetensors")
    sub.add_argument("source", metavar="SOURCE", help="a file, a folder or a shipped task")
    sub.add_argument("target", metavar="TARGET", help=".safetensors, or .pth for Kaixhin's layout")
    sub.add_argument("--half", action="store_true", help="store float16, which rounds the weights")
    sub.add_argument("--force", action="store_true", help="replace TARGET if it exists")
    about = "find the conventions that are not given, by playing --task for a few minutes"
    sub.add_argument("--detect", action="store_true", help=about)
    for name, about in _CONVENTIONS.items():
        sub.checked(flag(name), TEXT, None, about)
    sub.checked("--action-repeat", at_least(1), None, "control steps per action")

    about = "try a GPU in 15 minutes: the benchmark, the kernels, an episode of each planner"
    sub = command("check", about, "--checkpoint weights/cheetah-run")
    about = "a task that is played from pixels (default: cheetah-run)"
    sub.add_argument("task", nargs="?", default="cheetah-run", metavar="TASK", help=about)
    sub.checked("--checkpoint", TEXT, None, "weights (default: the task's shipped ones)")
    about = "cuda or cuda:N; cpu rehearses the check (default: cuda)"
    sub.add_argument("--device", type=spelling.device, default="cuda", metavar="D", help=about)
    sub.add_argument("--out", type=path, metavar="DIR", help="a new folder (default: in runs/)")

    command("doctor", "say what is missing on this machine, and how to install it", "")
    return parser


def _add_machine_flags(parser: _Parser) -> None:
    parser.add_argument("--device", type=spelling.device, default="auto", metavar="D", help=_DEVICE)
    parser.checked("--threads", THREADS, 1, "torch threads per process")


def _add_run_flags(parser: _Parser, without: tuple[str, ...]) -> None:
    _add_fields(parser, [field for name, field in options().items() if name not in without])
    _add_env_kwargs(parser)
    about = "the result folder (default: in runs/, named after the settings)"
    parser.add_argument("--out", type=spelling.path, metavar="DIR", help=about)


def _add_env_kwargs(parser: _Parser) -> None:
    about = "for gymnasium.make, such as ctrl_cost_weight=0.01 (default: none)"
    how: Any = {"nargs": "+", "action": "extend", "default": [], "metavar": "KEY=VALUE"}
    parser.add_argument("--env-kwargs", help=about, **how)


def _add_fields(parser: Any, shown: Iterable[Field[Any]]) -> None:
    """These, and the planners' settings. They stay text, and those not given are left out."""

    def add(field: Field[Any], about: str) -> None:
        how: Any = {"metavar": _metavar(rule := field.metadata["rule"])}
        how = {"action": argparse.BooleanOptionalAction} if rule.kind is bool else how
        parser.add_argument(flag(field.name), default=argparse.SUPPRESS, help=about, **how)

    for name, (field, _) in config_fields().items():
        add(field, _BUDGET if name == "budget" else argparse.SUPPRESS)
    for field in shown:
        default = field.metadata["none"] or ("off" if field.default is False else field.default)
        add(field, f"{field.metadata['help']} (default: {default})")
    about = "show this, or a planner's own settings"
    parser.add_argument("-h", "--help", action=_Help, nargs="?", metavar="PLANNER", help=about)


def _metavar(rule: Rule) -> str:
    return "N" if rule.kind is int else "X"


def _reader(rule: Rule, name: str) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            return spelling.value(rule, name, text)
        except ValueError as error:
            raise argparse.ArgumentError(None, str(error)) from None

    return read

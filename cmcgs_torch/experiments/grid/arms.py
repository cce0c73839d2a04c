"""Resolve settings, once, into the arms that are played."""

import itertools
import math
import warnings
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

from cmcgs_torch.core.config import Config
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.devices import choose_device
from cmcgs_torch.experiments.grid.planners import (
    PLANNERS,
    Entry,
    config_fields,
    leader,
    make_config,
    weighs_value,
)
from cmcgs_torch.experiments.grid.settings import MAX_EPISODES, SEED, Settings, once, top_keys
from cmcgs_torch.experiments.grid.source import Machine, Source
from cmcgs_torch.experiments.grid.tasks import find_tasks
from cmcgs_torch.experiments.grid.weights import on_planet

MAX_ARMS, MAX_BATCH, MAX_BUDGET = 20_000, 10_000, 1_000_000_000
_SIMULATOR_BATCH = 16  # a search of one trajectory at a time is slow, unless episodes share it


@dataclass(frozen=True)
class Arm:
    """One planner on one task."""

    source: Source
    planner: str
    config: Config
    seeds: range = range(1)
    variant: str = ""  # tells a study's arms of one planner apart
    max_decisions: int | None = None
    matched_to: int | None = None  # the budget that it stands at, once its own is matched in time
    overrides: dict[str, Any] = field(default_factory=dict, compare=False)  # of its preset
    own: Entry | None = field(default=None, compare=False)  # where the planner is a user's

    @property
    def entry(self) -> Entry:
        return self.own or PLANNERS[self.planner]

    @property
    def task(self) -> str:
        return self.source.name

    @property
    def budget(self) -> int:
        return self.matched_to or self.config.budget

    @property
    def name(self) -> str:
        return "/".join(filter(None, [self.task, self.planner, str(self.budget), self.variant]))

    def with_budget(self, budget: float) -> "Arm":
        config = replace(self.config, budget=max(round(budget), self.config.min_budget))
        return replace(self, config=config, matched_to=self.budget)


@dataclass(frozen=True)
class Grid:
    arms: list[Arm]
    machine: Machine
    batch: int
    asked: dict[str, Any]  # the settings as a folder stores them
    study: bool

    def place(self, arm: Arm) -> tuple[str, str]:
        """The group of arms that get the same time, and this one's name in it."""
        group = f"{arm.task}/{arm.budget}" if self.study else arm.task
        return group, "/".join(filter(None, [arm.planner, arm.variant]))


def resolve(settings: Settings) -> Grid:
    where = (settings.home, settings.action_repeat, settings.env_kwargs)
    own = [source for task in settings.tasks for source in find_tasks(task, *where)]
    once(source.name for source in own)
    names = [source.name for source in own]
    for task in (task for part in settings.scores.values() for task in part if task not in names):
        raise ValueError(
            f"the scores name {task}, which is no task here; they are {', '.join(names)}"
        )
    _require_known_tasks(settings.episodes, names)
    sources = _with_models(own, settings)
    simulated = all(source.preset in ("control", "discrete") for source in sources)
    batch = settings.batch or (_SIMULATOR_BATCH if simulated else 1)
    seeds = {source.name: _seeds(source, settings) for source in sources}
    _require_size(settings, [len(x) for x in seeds.values()], batch)
    device = _device(settings, simulated or not all(source.movable for source in sources))
    arms = [arm for x in sources for arm in _arms(x, seeds[x.name], settings, device != "cpu")]
    for source in sources:
        _warn_of_unused_heads(source, [arm for arm in arms if arm.source is source], settings)
    left_out = ("budgets", "variants", "slurm", "study", "home", "reference", "own", "scores")
    asked = {name: value for name, value in vars(settings).items() if name not in left_out}
    asked |= {"tasks": list(seeds), "device": device, "batch": batch}
    machine = Machine(device, settings.precision, settings.threads)
    return Grid(arms, machine, batch, asked, settings.study)


def _with_models(sources: list[Source], settings: Settings) -> list[Source]:
    model, checkpoint, repeat = settings.model, settings.checkpoint, settings.action_repeat
    wanted = {"by default": True, "with a checkpoint": bool(checkpoint), "on request": False}
    learned = [model == "planet" if model else wanted[source.planet] for source in sources]
    if checkpoint and not any(learned):
        raise ValueError(
            f"{sources[0].name} is planned on its own dynamics; drop "
            f"{settings.spelled('checkpoint')}, or set {settings.spelled('model')} to planet"
        )
    for source, on_weights in zip(sources, learned, strict=True):
        if repeat not in (None, 1) and not on_weights and source.planet != "by default":
            option = settings.spelled("action_repeat")
            raise ValueError(f"the model of {source.name} makes one step an action; drop {option}")
    pairs = zip(sources, learned, strict=True)
    return [on_planet(source, checkpoint, repeat) if on else source for source, on in pairs]


def _fits(key: str, task: str) -> bool:
    return any(fnmatchcase(spell(task), spell(key)) for spell in (str, spelling.plain))


def _require_known_tasks(episodes: Any, names: list[str]) -> None:
    """Refuse a key of `[episodes]` that no task has, such as a setting written below that line."""
    for key in episodes if isinstance(episodes, dict) else ():
        if not any(_fits(key, name) for name in names):
            hint = f"the tasks are {', '.join(names)}"
            if spelling.find(key, top_keys()) or spelling.find(key, config_fields()):
                hint = "a setting goes above the first [table], or under [config]"
            raise ValueError(f"{key!r} in [episodes] matches no task; {hint}")


def _seeds(source: Source, settings: Settings) -> range:
    count = settings.episodes or source.episodes
    if isinstance(count, dict):
        if not (fitting := [key for key in count if _fits(key, source.name)]):
            raise ValueError(f'[episodes] has no entry for {source.name}; add one, or "*" for all')
        count = count[max(fitting, key=lambda key: (len(key.replace("*", "")), "*" not in key))]
    SEED.check("the last episode's seed", settings.seed + count - 1)
    return range(settings.seed, settings.seed + count)


def _device(settings: Settings, small: bool) -> str:
    """Small searches gain nothing from a GPU, and this machine says nothing about a cluster's."""
    if settings.device != "auto":
        return choose_device(settings.device) if settings.slurm is None else settings.device
    if settings.slurm is None:
        return choose_device("cpu" if small else "auto")
    has_gpu = settings.slurm.get("gpus_per_node") or "gpu" in settings.slurm.get("gres", "")
    return "cuda" if has_gpu and not small else "cpu"


def _arms(source: Source, seeds: range, settings: Settings, compile: bool) -> list[Arm]:
    """A planner is run once for all the cells that differ only in what it does not have."""
    axes = {name: x if isinstance(x, list) else [x] for name, x in settings.config.items()}
    cells = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    def config(planner: str, overrides: dict[str, Any]) -> Config:
        if source.preset == "discrete" and not settings.entry(planner).kind._takes_choices:
            raise ValueError(
                f"{planner} plans continuous actions only, and {source.name} has discrete ones; "
                "choose cmcgs or cem"
            )
        try:
            made = make_config(settings.entry(planner), source.preset, overrides)
        except ValueError as error:
            raise ValueError(f"{planner} on {source.name}: {error}") from None
        if made.budget > MAX_BUDGET and not made.time_limit:
            raise ValueError(f"the budget is {made.budget:,}, and the limit is {MAX_BUDGET:,}")
        return made

    budgets = [{"budget": budget} for budget in settings.budgets] or [{}]
    shared = not settings.study or settings.match == "time"
    if shared and not settings.budgets and "budget" not in axes:
        first = (settings.study and leader(settings.planners)) or settings.planners[0]
        budgets = [{"budget": config(first, cells[0]).budget}]  # even where the presets differ
    unshared = _unshared_heads(source, settings)
    found: dict[str, Arm] = {}
    choices = itertools.product(budgets, settings.planners, settings.variants or [{}], cells)
    for budget, planner, variant, cell in choices:
        if variant.get("planner", planner) == planner:
            varied = {k: x for k, x in cell.items() if len(axes[k]) > 1}
            label = arm_label(settings.entry(planner), variant, varied)
            own = {"compile": compile} | unshared | cell | budget | variant
            made = config(planner, own)
            arm = Arm(
                source,
                planner,
                made,
                seeds,
                label,
                settings.max_decisions,
                overrides=own,
                own=settings.own.get(planner),
            )
            if found.setdefault(arm.name, arm) != arm:
                raise ValueError(f"two variants are named {label!r}; give each a name of its own")
    return list(found.values())


def _unshared_heads(source: Source, settings: Settings) -> dict[str, float]:
    """Switch off each head that only some of the planners would use unasked."""
    entries = [x for x in map(settings.entry, settings.planners) if x.searches]
    if len(entries) < 2 or not (source.heads or source.is_learned):
        return {}
    configs = [vars(make_config(entry, source.preset, {})) for entry in entries]
    uses = {"value_weight": weighs_value, "policy_share": lambda x: bool(x.get("policy_share"))}
    return {name: 0.0 for name, used in uses.items() if len(set(map(used, configs))) > 1}


def arm_label(entry: Entry, variant: dict[str, Any], cell: dict[str, Any]) -> str:
    own = entry.fields
    named = "name" in variant and (len(variant) == 1 or bool({"planner", *own} & set(variant)))
    shown = {k: v for k, v in cell.items() if k not in variant} | ({} if named else variant)
    shown.pop("budget", None)  # which is in the arm's name anyway
    words = [f"{key}={str(value).lower()}" for key, value in shown.items() if key in own]
    return " ".join([variant["name"], *words] if named else words)


def _warn_of_unused_heads(source: Source, arms: list[Arm], settings: Settings) -> None:
    def uses(arm: Arm, setting: str) -> bool:
        asked = setting in settings.config or any(setting in x for x in settings.variants)
        asked = asked or not arm.entry.searches or bool(arm.own)
        of_value = setting == "value_weight" and weighs_value(vars(arm.config))
        return asked or of_value or bool(getattr(arm.config, setting, None))

    switches = {"value": "value_weight", "policy": "policy_share"}
    if idle := [x for x in source.heads if not any(uses(arm, switches[x]) for arm in arms)]:
        way_out = " and ".join(settings.spelled(switches[x]) for x in idle)
        heads = " or ".join(idle)
        warnings.warn(
            f"no planner here uses the {heads} of {source.name}; set {way_out}", stacklevel=1
        )


def _require_size(settings: Settings, episodes: list[int], batch: int) -> None:
    lists = [x for x in settings.config.values() if isinstance(x, list)]
    axes = (settings.planners, settings.budgets or [0], settings.variants or [0], *lists)
    per_task = math.prod(map(len, axes))
    for what, count, limit, way_out in (
        ("combinations", per_task * len(episodes), MAX_ARMS, "split it up"),
        ("episodes", per_task * sum(episodes), MAX_EPISODES, "split it up"),
        ("episodes in a batch", min(batch, max(episodes)), MAX_BATCH, "lower the batch"),
    ):
        if count > limit:
            raise ValueError(
                f"this run has {count:,} {what}, and the limit is {limit:,}; {way_out}"
            )

"""What a user asks for, and the arms that it comes to. Importing this does not load torch."""

from dataclasses import dataclass, field
from typing import Any

from cmcgs_torch.core.config import Config, at_least, one_of
from cmcgs_torch.experiments.planners import PLANNERS, config_fields

FLAT_TASKS = (
    *("2d-navigation-circles", "2d-navigation-boxes"),
    *("2d-reacher-fifteen-poles", "2d-reacher-thirty-poles"),
)
_SIMULATOR_BATCH = 16
_SEED_LIMIT = 1 << 30  # training draws its episodes from above this


@dataclass(frozen=True, kw_only=True)
class Settings:
    tasks: tuple[str, ...]
    planners: tuple[str, ...] = ("cmcgs", "cem")
    match: str = "steps"
    model: str | None = None
    checkpoint: str | None = None
    config: dict[str, Any] = field(default_factory=dict)  # overrides, by field name
    seed: int = 0
    max_decisions: int | None = None
    device: str = "auto"
    precision: str = "auto"
    batch: int | None = None
    threads: int = 1
    # These may change between the runs in one folder.
    episodes: int | None = None
    workers: int | None = None
    video: bool = False

    def __post_init__(self) -> None:
        for name in ("max_decisions", "batch", "threads", "episodes", "workers"):
            if getattr(self, name) is not None:
                at_least(1).check(flag(name), getattr(self, name))
        if at_least(0).check("--seed", self.seed) + (self.episodes or 0) >= _SEED_LIMIT:
            raise ValueError(f"--seed plus --episodes must stay below {_SEED_LIMIT}")
        one_of("steps", "time").check("--match", self.match)
        if self.model is not None:
            one_of("planet", "simulator").check("--model", self.model)
        for planner in self.planners:
            if planner not in PLANNERS:
                raise ValueError(f"unknown planner {planner!r}; choose from {', '.join(PLANNERS)}")
        for names in (self.tasks, self.planners):
            if len(set(names)) < len(names):
                raise ValueError(f"{' '.join(names)} has a name twice; give each once")
        if self.match == "time" and "cmcgs" not in self.planners:
            raise ValueError("--match time takes its time from cmcgs; add it to --planners")
        if self.match == "time" and self.config.get("time_limit"):
            raise ValueError("--time-limit already gives all planners equal time; drop --match")
        for name in self.config:
            if not set(owners := config_fields()[name][1]) & set(self.planners):
                raise ValueError(
                    f"{flag(name)} is a setting of {' and '.join(owners)}, and would change "
                    f"nothing in {' or '.join(self.planners)}; drop it"
                )

    def preset(self, task: str) -> str:
        """The name of the planners' presets for a task."""
        if task == "toy":
            return "toy"
        return "control" if task in FLAT_TASKS or self.model == "simulator" else "planet"

    @property
    def simulated(self) -> bool:
        return all(self.preset(task) == "control" for task in self.tasks)

    @property
    def batch_size(self) -> int:
        """A search of one trajectory at a time is slow, unless episodes share its calls."""
        return self.batch or (_SIMULATOR_BATCH if self.simulated else 1)

    def seeds(self, task: str) -> range:
        return range(self.seed, self.seed + (self.episodes or (100 if task == "toy" else 5)))


@dataclass(frozen=True)
class Arm:
    """One planner on one task."""

    task: str
    planner: str
    config: Config
    checkpoint: str | None  # None plans on the task's own dynamics
    variant: str = ""  # tells a study's arms of one planner apart

    @property
    def name(self) -> str:
        return "/".join(
            filter(None, [self.task, self.planner, str(self.config.budget), self.variant])
        )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")

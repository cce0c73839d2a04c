"""What every part of the benchmark runs on. Importing this does not load torch."""

from dataclasses import dataclass

from cmcgs_torch.core.config import at_least
from cmcgs_torch.search.config import CMCGSConfig

PARTS = (
    *("decision", "auto", "roots", "pendulum", "episode", "phases", "ward", "counts", "threads"),
    *(
        "deadline",
        "mujoco",
        "robots",
        "unstable",
        "context",
        "reserved",
        "twins",
        "start",
        "scaling",
    ),
)


@dataclass(frozen=True, kw_only=True)
class Setup:
    checkpoint: str = "cheetah-run"
    device: str = "auto"
    budget: int = CMCGSConfig.budget
    rounds: int = 5
    threads: int = 1
    xml: tuple[str, ...] = ()
    parts: tuple[str, ...] = PARTS

    def __post_init__(self) -> None:
        # Less leaves CEM without its ten iterations, and Ward with nothing to cluster.
        at_least(2400).check("--budget", self.budget)
        at_least(1).check("--rounds", self.rounds)
        at_least(1).check("--threads", self.threads)

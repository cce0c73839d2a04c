"""PlaNet (Hafner et al., 2019) as a world model for planners."""

from planet.agent import Agent
from planet.files import convert, shipped_tasks
from planet.spec import CheckpointError, Spec
from planet.world import Latent, World, load

__all__ = [
    "Agent",
    "CheckpointError",
    "Latent",
    "Spec",
    "World",
    "convert",
    "load",
    "shipped_tasks",
]

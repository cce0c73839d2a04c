"""Train a PlaNet on a CPU, with the simulator's state as the teacher."""

from planet.training.heads import add_heads
from planet.training.pipeline import train
from planet.training.recipe import Recipe, Simulator

__all__ = ["Recipe", "Simulator", "add_heads", "train"]

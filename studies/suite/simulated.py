"""DeepMind Control tasks on their simulators, under names that differ from the pixel tasks'."""

from functools import partial

from cmcgs_torch import Task
from cmcgs_torch.envs import DMCEnv, DMCSimulator


def _task(name: str) -> Task:
    simulator = DMCSimulator(name)
    return Task(partial(DMCEnv, name, pixels=False), simulator, features=simulator.features)


def swingup() -> Task:
    """Swing a pole up on a cart."""
    return _task("cartpole-swingup")


def reacher() -> Task:
    """Reach a small target."""
    return _task("reacher-hard")

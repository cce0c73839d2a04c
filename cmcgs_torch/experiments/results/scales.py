"""What is known of a task's returns, and which tasks' returns can be averaged."""

import re
from collections.abc import Mapping, Sequence

from cmcgs_torch.experiments.results.intervals import Extremes

_DOMAINS = (
    "acrobot|ball_in_cup|cartpole|cheetah|dog|finger|fish|hopper|humanoid|humanoid_CMU|manipulator|"
    "pendulum|point_mass|quadruped|reacher|stacker|swimmer|walker"
)
_CONTROL_SUITE = re.compile(rf"({_DOMAINS})-[a-z_0-9]+")
_ALL_OR_NOTHING = re.compile(r"ball_in_cup-.*|reacher-.*|finger-turn.*|pendulum-.*|.*_sparse")
_MOST_RATIO = 2  # between the largest returns of two tasks of one scale


def limits(task: str) -> Extremes:
    """Give the least and the most that an episode can earn, where that is known."""
    return (0.0, 1000.0) if _CONTROL_SUITE.fullmatch(task) else None


def extremes(task: str, returns: Sequence[float], is_whole: bool = True) -> Extremes:
    """Give a failure's and a success's return, for a task whose reward is all or nothing."""
    if not (limits(task) and _ALL_OR_NOTHING.fullmatch(task)):
        return None
    return 0.0, 1000.0 if is_whole else max(returns)


def are_alike(returns: Mapping[str, Sequence[float]]) -> bool:
    """Tell whether a mean of these tasks is fair to each: by their names, or else their sizes."""
    sizes = [max(map(abs, values)) for values in returns.values()]
    return all(map(limits, returns)) or max(sizes) <= _MOST_RATIO * min(sizes)

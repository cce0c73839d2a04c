"""Print the lines of `suite.toml` for a file of small problems: `python anchors.py unseen`.

A score of 0 is the nominal action's return. A score of 1 is the best mean of four planners that
get ten times the suite's budget, one of them with twice the horizon.
"""

import sys
from pathlib import Path
from runpy import run_path
from statistics import fmean

from small import Problem

import cmcgs_torch

EPISODES = {"episodes": 4, "batch": 4, "seed": 100}
IDLE = {"planners": "cem", "budget": 12, "initial_std": 1e-9, "horizon": 1, "tryout": "never"}
SEARCHES = [
    {"planners": "cmcgs-auto"},
    {"planners": "cmcgs-auto", "max_depth": 28},
    {"planners": "icem", "noise_exponent": 2, "noise_scale": 0.5, "final_action": "best"},
    {"planners": "mppi", "noise_scale": 0.3},
]


def mean_return(problem: Problem, **options: object) -> float:
    """Play a few episodes on tuning seeds."""
    return fmean(x["return"] for x in cmcgs_torch.evaluate(problem(), **EPISODES, **options))


if __name__ == "__main__":
    for name, problem in run_path(str(Path(__file__).with_name(f"{sys.argv[1]}.py"))).items():
        if isinstance(problem, Problem):
            best = max(mean_return(problem, budget=30_000, **x) for x in SEARCHES)
            print(f'"{sys.argv[1]}:{name}" = [{mean_return(problem, **IDLE):.2f}, {best:.2f}]')

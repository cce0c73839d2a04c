"""Steer a point mass among obstacles, smoothly and within 20 ms a decision, and draw its ways.

Usage: python obstacles.py [EPISODES]
"""

import gc
import sys

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor

from cmcgs_torch import CMCGS, CMCGSConfig

GOAL, RADIUS = torch.tensor([4.0, 0.0]), 0.4
POSTS = torch.tensor([[1.2, 0.0], [2.2, 0.9], [2.2, -0.9], [3.0, 0.0]])


def model(state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    velocity = 0.8 * state[:, 2:] + 0.3 * action
    place = state[:, :2] + 0.1 * velocity
    return torch.cat([place, velocity], dim=1), -(place - GOAL).norm(dim=1)


def overlap(state: Tensor, action: Tensor) -> Tensor:
    """[N, posts]: above 0 inside a post."""
    return RADIUS - (state[:, None, :2] - POSTS).norm(dim=2)


config = CMCGSConfig.fast(action_rate_cost=0.02, time_limit=0.02)
planner = CMCGS(model, [-1, -1], [1, 1], config=config, constraint=overlap, seed=0)
planner.warm_up(torch.zeros(1, 4))
gc.freeze()  # a sweep over all of torch's objects would take longer than a decision

figure = Figure(layout="constrained")
axes = figure.add_subplot(aspect="equal")
episodes, collisions, arrivals = int(sys.argv[1]) if sys.argv[1:] else 100, 0, 0
for start in torch.linspace(-1.5, 1.5, episodes):
    planner.reset()
    way = torch.tensor([[0.0, start, 0.0, 0.0]])
    while len(way) < 100 and (way[-1, :2] - GOAL).norm() > 0.2:
        way = torch.cat([way, model(way[-1:], planner(way[-1:]))[0]])
    collisions += int((torch.cdist(way[:, :2], POSTS) < RADIUS - 1e-6).any())
    arrivals += int((way[-1, :2] - GOAL).norm() <= 0.2)
    axes.plot(*way.T[:2], color="C0", linewidth=0.7, alpha=0.5)

for post in POSTS.tolist():
    axes.add_patch(Circle(post, RADIUS, color="0.6"))
axes.plot(*GOAL, "C1*", markersize=14)
figure.savefig("obstacles.png")
print(f"Saved obstacles.png. Of {episodes} episodes, {collisions} collide and {arrivals} arrive")

"""Draw the pictures of the README and the docs, into docs/images: all, or those that are named."""

import re
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import matplotlib
import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image
from torch import Tensor

import planet
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.drawing import draw_graph
from cmcgs_torch.envs import DMCEnv
from cmcgs_torch.envs.canvas import GOAL, OBSTACLE
from cmcgs_torch.envs.gl import any_backend
from cmcgs_torch.envs.gym_states import simulator_of
from cmcgs_torch.experiments.report import figures
from cmcgs_torch.experiments.results.intervals import estimate
from cmcgs_torch.experiments.results.summary import interval

IMAGES = Path(__file__).parents[1] / "docs/images"
RESULTS = Path(__file__).parents[1] / "results"
STEPS, WIDTH, ITERATIONS, SEEDS = 8, 400, 12, 20
PILLAR, RADIUS, MARGIN, GATE = (4.0, 0.0), 0.9, 0.25, 0.25


def hits(position: Tensor) -> Tensor:
    return (position - torch.tensor(PILLAR)).norm(dim=-1) < RADIUS + MARGIN


def gust(position: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """Steer a particle's height. Its first step is blown up or down, at random."""
    x, y = position.unbind(1)
    wind = (x == 0) * (1.5 * torch.randn_like(y).sign() + 0.1 * torch.randn_like(y))
    x, y = x + 1, y + 0.5 * action[:, 0] + wind
    position = torch.stack([x, y], 1)
    return position, -3 * hits(position) - y.abs() * (x == STEPS)


def last_iteration(kind: Any, config: Any, seed: int) -> tuple[Tensor, Tensor]:
    """The paths [N, T + 1, 2] of a decision's last trajectories, and which of them arrive."""
    steps = []

    def recorded(position: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        position, reward = gust(position, action)
        steps.append(position)
        return position, reward

    torch.manual_seed(seed)
    kind(recorded, [-1], [1], config=config, seed=seed)(torch.zeros(1, 2))
    paths = torch.stack([torch.zeros(WIDTH, 2), *steps[-STEPS:]], 1)
    return paths, (paths[:, -1, 1].abs() < GATE) & ~hits(paths).any(1)


def search() -> None:
    budget = STEPS * WIDTH * ITERATIONS
    depths: dict[str, Any] = {"initial_depth": STEPS, "max_depth": STEPS, "rollout_length": 0}
    planners = {
        "CMCGS": (CMCGS, CMCGSConfig(budget=budget, **depths)),
        "CMCGS with one node a layer": (CMCGS, CMCGSConfig(budget=budget, max_nodes=1, **depths)),
        "CEM": (CEM, CEMConfig(budget=budget, horizon=STEPS, iterations=ITERATIONS)),
    }
    figure = Figure((11, 3.2), layout="constrained")
    for axes, (name, planner) in zip(figure.subplots(1, 3), planners.items(), strict=True):
        decisions = [last_iteration(*planner, seed) for seed in range(SEEDS)]
        share = estimate([float(home.float().mean()) for _, home in decisions])
        paths, home = decisions[0]
        for chosen, colour in ((~home, "0.6"), (home, "C0")):
            lines = paths[chosen].tolist()
            axes.add_collection(LineCollection(lines, colors=colour, lw=0.6, alpha=0.4))
        axes.add_patch(Circle(PILLAR, RADIUS, color=OBSTACLE, zorder=3))
        axes.plot([STEPS] * 2, [-GATE, GATE], color=GOAL, lw=6)
        axes.set(xlim=(-0.2, 8.3), ylim=(-3.3, 3.3), xticks=[], yticks=[], aspect="equal")
        axes.set(title=name, xlabel=f"{interval(share, '.0%')} arrive, over {SEEDS} seeds")
    figure.savefig(path := IMAGES / "search.png", dpi=120)
    Image.open(path).convert("RGB").quantize(128).save(path)


def graph() -> None:
    """Draw what the tutorial draws."""
    tutorial: dict[str, Any] = {}
    page = (IMAGES.parent / "tutorial.md").read_text("utf-8")
    exec(re.findall("```python\n(.*?)```", page, re.DOTALL)[0], tutorial)
    planner = CMCGS(tutorial["pendulum"], [-2], [2], config=CMCGSConfig(budget=12_000), seed=0)
    figure = Figure((8, 3), layout="constrained")
    draw_graph(planner.plan(torch.tensor([[-1.0, 0.0, 0.0]])), axes=figure.add_subplot())
    figure.savefig(IMAGES / "graph.png", dpi=100)


def animation() -> None:
    world = planet.load("cheetah-run", seed=0)
    planner = CMCGS(
        world.imagine,
        [-1] * 6,
        [1] * 6,
        config=CMCGSConfig.fast(max_depth=8, value_weight=0.12),
        features=world.features,
        value=world.value,
        policy=world.policy,
        seed=0,
    )
    agent = planet.Agent(world, planner)
    with DMCEnv("cheetah-run") as env:
        frames = [env.reset(seed=0)[0]]
        for _ in range(80):
            frames.append(env.step(agent.act(frames[-1]))[0])
    save_clip([frame[60:] for frame in frames], "cheetah")


def hopper() -> None:
    with any_backend():
        view: Any = {"camera_name": "track", "width": 240, "height": 200}
        env = gymnasium.make("Hopper-v5", render_mode="rgb_array", **view)
    (simulator, features), frames = simulator_of(env), []
    config = CMCGSConfig.auto(budget=6000)
    planner = CMCGS.for_space(simulator, env.action_space, config=config, features=features, seed=0)
    env.reset(seed=0)
    for step in range(250):
        env.step(planner(simulator.capture([env]))[0].numpy())
        frames += [env.render()] if step % 5 == 0 else []
    save_clip(frames, "hopper")


def quadruped() -> None:
    robots = runpy.run_path(str(RESULTS.with_name("examples") / "robots/robots.py"))
    with tempfile.TemporaryDirectory() as folder:
        robots["walk"](trial := robots["Trial"](CMCGS, 0, f"{folder}/walk.mp4"), seconds=2.5)
    save_clip(trial.frames, "quadruped")


def save_clip(frames: list[Any], name: str) -> None:
    first, *rest = (Image.fromarray(x).quantize(32, dither=Image.Dither.NONE) for x in frames)
    first.save(IMAGES / f"{name}.gif", save_all=True, append_images=rest, duration=40, loop=0)


def online() -> None:
    found = runpy.run_path(str(Path(__file__).with_name("tables.py")))["learning_curves"](
        RESULTS / "online"
    )
    with matplotlib.rc_context(figures.STYLE):
        figure = Figure((7.5, 2.8), layout="constrained")
        panels = dict(
            zip(dict.fromkeys(task for task, _ in found), figure.subplots(1, 2), strict=True)
        )
        for (task, planner), runs in found.items():
            steps, axes = [x["steps"] for x in runs[0]], panels[task]
            mean, low, high = np.array(
                [estimate([x["return"] for x in same]) for same in zip(*runs, strict=True)]
            ).T
            axes.plot(steps, mean, label=planner)
            axes.fill_between(steps, low, high, alpha=0.2, linewidth=0)
            axes.set(title=task, xlabel="steps in the environment", ylabel="return [95%]")
        figure.axes[0].legend(frameon=False, loc="lower right")
        figure.savefig(IMAGES / "online.png", dpi=110)


if __name__ == "__main__":
    torch.set_num_threads(1)
    IMAGES.mkdir(exist_ok=True)
    for draw in (search, graph, animation, hopper, quadruped, online):
        if draw.__name__ in sys.argv or len(sys.argv) == 1:
            draw()

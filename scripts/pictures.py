"""Draw the pictures of the README and the docs, into docs/images."""

from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import planet
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.envs import DMCEnv, NavigationEnv
from cmcgs_torch.experiments.report import figures
from cmcgs_torch.experiments.report.drawing import draw_graph, draw_navigation, draw_steps
from cmcgs_torch.experiments.results.merge import merge
from cmcgs_torch.experiments.results.summary import summarise

IMAGES = Path(__file__).parents[1] / "docs/images"
BUDGET = 5000


def search() -> None:
    env = NavigationEnv("circles")
    calls: list[tuple[Tensor, ...]] = []
    start = torch.from_numpy(env.reset()[0])[None]
    plan = CMCGS(env.model, [-1], [1], config=CMCGSConfig.control(budget=BUDGET), seed=0).plan(
        start
    )

    def recorded(state: Tensor, action: Tensor) -> tuple[Tensor, ...]:
        result = env.model(state, action)
        ended = calls[-1][2] | calls[-1][3] if len(calls) % config.horizon else result[2] & False
        calls.append((state, action, ended, result[2]))
        return result

    config = CEMConfig.control(budget=BUDGET)
    CEM(recorded, [-1], [1], config=config, seed=0)(start)
    states, actions, ended, _ = (torch.cat(part) for part in zip(*calls, strict=True))

    figure = Figure((11, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_navigation(env, plan, axes=left).set_title("CMCGS: the graph's samples, coloured by node")
    draw_steps(env, states[~ended], actions[~ended], axes=right).set_title("CEM: all its samples")
    figure.savefig(path := IMAGES / "search.png", dpi=120)
    Image.open(path).convert("RGB").quantize(128).save(path)
    figure = Figure((8, 3), layout="constrained")
    draw_graph(plan, axes=figure.add_subplot())
    figure.savefig(IMAGES / "graph.png", dpi=100)


def curves() -> None:
    results = IMAGES.parents[1] / "results"
    paper = [results / "third-party/12000/cheetah-run" / name for name in ("time", "steps")]
    folders = [*sorted(results.glob("fast/cheetah-*")), *paper]
    plain = [r for r in merge(folders).records if not r["variant"]]
    with matplotlib.rc_context(figures.STYLE):
        drawn = figures.draw_all(summarise(plain, by_budget=True))
        for name in ("steps", "time"):
            drawn[name].savefig(IMAGES / f"return-{name}.png", dpi=110)


def animation() -> None:
    world = planet.load("cheetah-run", seed=0)
    planner = CMCGS(
        world.imagine,
        [-1] * 6,
        [1] * 6,
        config=CMCGSConfig.fast(),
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
    first, *rest = (Image.fromarray(f[60:]).quantize(32, dither=Image.Dither.NONE) for f in frames)
    first.save(IMAGES / "cheetah.gif", save_all=True, append_images=rest, duration=40, loop=0)


if __name__ == "__main__":
    torch.set_num_threads(1)
    IMAGES.mkdir(exist_ok=True)
    search()
    curves()
    animation()

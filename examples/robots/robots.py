"""Three robots, each planned by `simulator.planner()` as it comes.

python examples/robots/robots.py reach --planner mppi --seeds 0 1 --video reach.mp4
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import imageio
import mujoco
import numpy as np
from torch import Tensor

from cmcgs_torch import CMCGS, ICEM, MPPI, machine
from cmcgs_torch.envs import MuJoCoSimulator

PLANNERS = {"cmcgs-auto": CMCGS, "mppi": MPPI, "icem": ICEM}
PAYLOADS = (0.0, 2.0, 4.0, 6.0)  # in kg


def load(name: str, payload: float = 0.0) -> Any:
    model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name(f"{name}.xml")))
    if payload:
        model.body("hand").mass += payload
        mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def to_goal(data: Any, action: Tensor) -> Tensor:
    return -data.sensor("to_goal").norm(dim=1) - 0.01 * data.qvel.square().sum(1)


def above_table(state: Any, action: Tensor) -> Tensor:
    return -state.sensor("hand")[:, 2]


def forwards(data: Any, action: Tensor) -> Tensor:
    speed = (data.qvel[:, 0] - 0.5).square() + data.qvel[:, 1].square()
    height = (data.qpos[:, 2] - 0.27).square()
    tilt, turn = 1 - data.sensor("up")[:, 2], 1 - data.sensor("forward")[:, 0]
    pose = (data.qpos[:, 7:].unflatten(1, (4, 3)) - data.qpos.new_tensor([0, 0.9, -1.8])).square()
    return -2 * speed - 50 * height - 10 * tilt - 5 * turn - 0.1 * pose.sum((1, 2))


def in_flight(data: Any, action: Tensor) -> Tensor:
    speeds = 0.02 * data.qvel[:, :3].square().sum(1) + 0.01 * data.qvel[:, 3:].square().sum(1)
    return -data.sensor("to_goal").norm(dim=1) - speeds


class Trial:
    """One robot from its home pose, with a planner and any video."""

    def __init__(self, kind: Any, seed: int, video: str | None = None, **options: Any) -> None:
        self.kind, self.options, self.video = kind, {"seed": seed, **options}, video
        self.random, self.frames = np.random.default_rng(seed), list[Any]()

    def begin(self, simulator: MuJoCoSimulator, real: Any = None, **options: Any) -> Any:
        self.simulator, self.data = simulator, mujoco.MjData(real or simulator.model)
        self.planner = simulator.planner(self.kind, **self.options, **options)
        mujoco.mj_resetDataKeyframe(self.data.model, self.data, 0)
        mujoco.mj_forward(self.data.model, self.data)
        self.renderer = self.video and mujoco.Renderer(self.data.model, 240, 320)
        return self.data

    def play(self, seconds: float) -> Iterator[None]:
        """Yield after each action."""
        period = self.simulator.frame_skip * self.simulator.model.opt.timestep
        for _ in range(round(seconds / period)):
            self.simulator.step(self.data, self.planner(self.simulator.capture([self.data])))
            if self.renderer:
                self.renderer.update_scene(self.data, "side")
                self.frames.append(self.renderer.render())
            yield
        if self.video:
            imageio.mimsave(self.video, self.frames, fps=1 / period)

    def direction(self) -> np.ndarray:
        """Draw one that is at most 30 degrees from level."""
        turn, rise = self.random.uniform([-np.pi, -np.pi / 6], [np.pi, np.pi / 6])
        return np.array([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)])

    def distance(self) -> float:
        return float(np.linalg.norm(self.data.sensor("to_goal").data))


def reach(trial: Trial, seconds: float = 3) -> dict[str, float]:
    """The arm goes to a point 23 cm away. Its last second shows how well it holds still."""
    data = trial.begin(MuJoCoSimulator(load("arm"), to_goal, frame_skip=8))
    data.mocap_pos[0] = data.sensor("hand").data + 0.23 * trial.direction()
    log = np.array([[trial.distance(), *data.ctrl] for _ in trial.play(seconds)])[-25:]
    return {"miss in m": log[:, 0].max(), "change in rad": abs(np.diff(log[:, 1:], axis=0)).max()}


def table(trial: Trial, seconds: float = 3) -> dict[str, float]:
    """The arm's goal lies 10 cm below the table, and its hand must stay above."""
    data = trial.begin(MuJoCoSimulator(load("arm"), to_goal, frame_skip=8), constraint=above_table)
    data.mocap_pos[0] = [*(data.sensor("hand").data + 0.15 * trial.direction())[:2], -0.1]
    heights = [data.sensor("hand").data[2] for _ in trial.play(seconds)]
    return {"least height in m": min(heights), "last height in m": heights[-1]}


def walk(trial: Trial, seconds: float = 10) -> dict[str, float]:
    """The quadruped walks at 0.5 m/s. It has fallen if its trunk is low, or tilts by 45 degrees."""
    data = trial.begin(MuJoCoSimulator(load("quadruped"), forwards, frame_skip=4))
    fell = [data.qpos[2] < 0.15 or data.sensor("up").data[2] < 0.707 for _ in trial.play(seconds)]
    return {"speed in m/s": data.qpos[0] / seconds, "falls": float(any(fell))}


def fly(trial: Trial, seconds: float = 3) -> dict[str, float]:
    """The quadrotor hovers, and then its goal jumps by 1 m. Each miss is of a last half second."""
    data = trial.begin(MuJoCoSimulator(load("quadrotor"), in_flight, frame_skip=5))
    hovering = [trial.distance() for _ in trial.play(seconds / 1.5)]
    data.mocap_pos[0] += trial.direction()
    reaching = [trial.distance() for _ in trial.play(seconds)]
    return {"hover miss in m": max(hovering[-10:]), "miss in m": max(reaching[-10:])}


def payload(trial: Trial, seconds: float = 2) -> dict[str, float]:
    """The arm reaches with one of four payloads, planned on all four and on another one alone."""
    real, wrong = trial.random.choice(PAYLOADS, 2, replace=False)
    offset, found = 0.23 * trial.direction(), {}
    for name, modelled in {"all four": PAYLOADS, "the wrong one": [wrong]}.items():
        simulator = MuJoCoSimulator([load("arm", x) for x in modelled], to_goal, frame_skip=8)
        data = trial.begin(simulator, load("arm", real))
        data.mocap_pos[0] = data.sensor("hand").data + offset
        misses = [trial.distance() for _ in trial.play(seconds)]
        found[f"miss in m with {name}"] = float(np.mean(misses[-10:]))
    return found


TASKS: dict[str, Callable[..., Any]] = {x.__name__: x for x in (reach, table, walk, fly, payload)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description="Plan for a robot, and print a line of JSON a seed."
    )
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--planner", choices=PLANNERS, default="cmcgs-auto")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument(
        "--video", help="a new file, for the last seed; without a screen, set MUJOCO_GL=egl"
    )
    given = parser.parse_args()
    if given.video and Path(given.video).exists():
        parser.error(f"{given.video} exists; choose another name")
    for seed in given.seeds:
        figures = TASKS[given.task](Trial(PLANNERS[given.planner], seed, given.video))
        run = {"task": given.task, "planner": given.planner, "seed": seed}
        print(
            json.dumps(run | {"figures": figures, "hardware": machine.hardware("cpu")}), flush=True
        )

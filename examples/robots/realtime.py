"""The arm follows a circling goal in real time, while another thread plans.

It opens MuJoCo's viewer, which on macOS needs `mjpython`. Without a screen it writes a video, for
which MUJOCO_GL=egl must be set.
"""

import argparse
import copy
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import imageio
import mujoco
import numpy as np
from robots import load, to_goal

from cmcgs_torch.envs import MuJoCoSimulator


class Schedule(NamedTuple):
    """A plan on the simulation's clock."""

    start: float
    knots: np.ndarray  # [H + 1, A]: the controls at the start, and after each period
    path: np.ndarray  # [H, 3], of the hand

    def control(self, now: float) -> list[float]:
        times = self.start + PERIOD * np.arange(len(self.knots))
        return [np.interp(now, times, column) for column in self.knots.T]


simulator = MuJoCoSimulator(load("arm"), to_goal, frame_skip=16, interpolation="linear")
model, planner = simulator.model, simulator.planner(budget=1000, horizon=8, seed=0)
PERIOD = simulator.frame_skip * model.opt.timestep


def replan(data: Any, last: Schedule, lead: float) -> Schedule:
    """Plan from where the last schedule will have taken the arm, `lead` seconds from now."""
    for _ in range(round(lead / model.opt.timestep)):
        advance(data, last)
    state = simulator.capture([data])
    plan = planner.plan(state, elapsed=max(0, data.time - last.start) / PERIOD)
    path = planner.rollout(state, plan.sequence).states.sensor("hand")[0]
    return Schedule(data.time, np.vstack([data.ctrl, plan.sequence[0].numpy()]), path.numpy())


def advance(data: Any, schedule: Schedule) -> None:
    data.ctrl = schedule.control(data.time + model.opt.timestep)
    mujoco.mj_step(model, data)


def draw(scene: Any, path: np.ndarray) -> None:
    for point in path:
        ball, colour = mujoco.mjtGeom.mjGEOM_SPHERE, np.array([1, 0.3, 0.1, 1], np.float32)
        mujoco.mjv_initGeom(
            scene.geoms[scene.ngeom], ball, [0.008] * 3, point, np.eye(3).ravel(), colour
        )
        scene.ngeom += 1


@contextmanager
def in_a_window(data: Any) -> Iterator[Callable[[np.ndarray], bool]]:
    from mujoco.viewer import launch_passive

    with launch_passive(model, data) as viewer:

        def show(path: np.ndarray) -> bool:
            with viewer.lock():
                viewer.user_scn.ngeom = 0
                draw(viewer.user_scn, path)
            viewer.sync()
            return bool(viewer.is_running())

        yield show


@contextmanager
def in_a_video(data: Any, file: Path) -> Iterator[Callable[[np.ndarray], bool]]:
    """Render afterwards, since software rendering is slower than real time."""
    moments = []

    def show(path: np.ndarray) -> bool:
        moments.append((copy.copy(data), path))
        return True

    yield show
    with mujoco.Renderer(model) as renderer, imageio.get_writer(file, fps=25) as video:
        for moment, path in moments:
            renderer.update_scene(moment, "side")
            draw(renderer.scene, path)
            video.append_data(renderer.render())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--video", type=Path, help="a new MP4 file, in place of the viewer")
    given, data = parser.parse_args(), mujoco.MjData(model)
    has_screen = sys.platform != "linux" or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    video = given.video or (None if has_screen else Path("realtime.mp4"))
    if video and video.exists():
        parser.error(f"{video} exists; name another with --video")
    mujoco.mj_resetDataKeyframe(model, data, 0)
    planner.warm_up(simulator.capture([data]))
    schedule, coming = Schedule(0, data.ctrl[None].copy(), np.zeros((0, 3))), None
    lead, misses = 0.1, []

    with (
        in_a_video(data, video) if video else in_a_window(data) as show,
        ThreadPoolExecutor(1) as pool,
    ):
        began = asked = time.perf_counter()
        job = pool.submit(replan, copy.copy(data), schedule, lead)
        for step in range(round(given.seconds / model.opt.timestep)):
            if not coming and job.done():
                coming, lead = job.result(), 1.2 * (time.perf_counter() - asked)
            if coming and data.time >= coming.start:
                schedule, coming, asked = coming, None, time.perf_counter()
                job = pool.submit(replan, copy.copy(data), schedule, lead)
            turn = data.time / 2
            data.mocap_pos[0] = [0.45 + 0.12 * np.cos(turn), 0.12 * np.sin(turn), 0.25]
            advance(data, schedule)
            misses.append(np.linalg.norm(data.sensor("to_goal").data))
            if step % 8 == 0 and not show(schedule.path):
                break
            time.sleep(max(0, began + data.time - time.perf_counter()))
    miss = 100 * np.mean(misses[len(misses) // 2 :])
    print(f"In the second half, the hand was {miss:.1f} cm from its goal.")


if __name__ == "__main__":
    main()

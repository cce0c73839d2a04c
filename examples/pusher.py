"""From an XML file to a video. Without a screen, set MUJOCO_GL=egl."""

from pathlib import Path
from typing import Any

import imageio
import mujoco
from torch import Tensor

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.envs import MuJoCoSimulator


def reward(data: Any, action: Tensor) -> Tensor:
    return -data.sensor("to_goal").norm(dim=1) - 0.2 * data.sensor("to_box").norm(dim=1)


simulator = MuJoCoSimulator(Path(__file__).with_name("pusher.xml"), reward, frame_skip=5)
model, data = simulator.model, mujoco.MjData(simulator.model)
low, high = model.actuator_ctrlrange.T
config, features = CMCGSConfig.fast(), simulator.features
planner = CMCGS(simulator, low, high, config=config, features=features, seed=0)

with mujoco.Renderer(model) as renderer, imageio.get_writer("pusher.mp4", fps=20) as video:
    for _ in range(60):
        data.ctrl = planner(simulator.capture([data]))[0]
        mujoco.mj_step(model, data, simulator.frame_skip)
        renderer.update_scene(data, "above")
        video.append_data(renderer.render())
print("Saved pusher.mp4. The box's offset from the goal:", data.sensor("to_goal").data[:2].round(2))

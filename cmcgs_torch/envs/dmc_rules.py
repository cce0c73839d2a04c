"""Rewards and observations of the paper's DeepMind Control domains, for whole arrays.

dm_control computes them in Python, for one simulation at a time, which costs many times the
physics. Here `data` holds qpos, qvel, ctrl and sensordata, with leading axes of any shape.
`mujoco.rollout` gives no more, so the bodies' places come from the joints of these planar models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The fields of MjModel that the rules take as dm_control ships them.
GEOMETRY = (
    *("body_pos", "body_quat", "geom_pos", "site_pos", "qpos0"),
    *("jnt_axis", "jnt_pos", "jnt_type"),
)
_PLANE = [0, 2]
_WALKER_SPEEDS = {"stand": 0, "walk": 1, "run": 8}


class Rules(NamedTuple):
    reward: Callable[[Any], np.ndarray]
    observe: Callable[[Any], list[np.ndarray]]  # each [N, ...]
    sensing: bool = False  # whether either reads a sensor


def find_rules(task: str, model: Any) -> Rules | None:
    """For the MjModel of an environment that has been reset."""
    domain, _, name = task.partition("-")
    make = _RULES.get(task) or _RULES.get(domain)
    return make(name, model) if make else None


def _bell(x: np.ndarray) -> np.ndarray:
    """1 at 0, and 0.1 at ±1."""
    return 0.1 ** (x * x)


def _directions(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _cartpole(name: str, model: Any) -> Rules:
    def reward(data: Any) -> np.ndarray:
        cart, cosines = data.qpos[..., 0], np.cos(data.qpos[..., 1:].cumsum(-1))
        if name.endswith("sparse"):
            return (abs(cart) <= 0.25) & (cosines >= 0.995).all(-1)
        gentle = 1 - np.minimum(data.ctrl[..., 0] ** 2, 1) / 5
        slow = 1 + _bell(abs(data.qvel[..., 1:]).max(-1) / 5)
        return (1 + cosines.mean(-1)) * gentle * slow * (1 + _bell(cart / 2)) / 8

    def observe(data: Any) -> list[np.ndarray]:
        return [data.qpos[:, :1], _directions(data.qpos[:, 1:].cumsum(-1)), data.qvel]

    return Rules(reward, observe)


def _ball_in_cup(name: str, model: Any) -> Rules:
    target = model.site("target")
    room = target.size[_PLANE] - model.geom("ball").size[0]
    at_rest = (model.body("cup").pos + target.pos - model.body("ball").pos)[_PLANE]

    def reward(data: Any) -> np.ndarray:
        return (abs(at_rest + data.qpos[..., :2] - data.qpos[..., 2:]) < room).all(-1)

    return Rules(reward, lambda data: [data.qpos, data.qvel])


def _cheetah(name: str, model: Any) -> Rules:
    speed = model.sensor("torso_subtreelinvel").adr[0]
    return Rules(
        lambda data: (data.sensordata[..., speed] / 10).clip(0, 1),
        lambda data: [data.qpos[:, 1:], data.qvel],
        sensing=True,
    )


def _finger_spin(name: str, model: Any) -> Rules:
    def at(*names: str) -> np.ndarray:
        return np.array([model.sensor(name).adr[0] for name in names])

    joints, touch = at("proximal", "distal"), at("touchtop", "touchbottom")
    speeds = at("proximal_velocity", "distal_velocity", "hinge_velocity")
    tip, spinner = at("tip") + _PLANE, at("spinner") + _PLANE

    def observe(data: Any) -> list[np.ndarray]:
        x = data.sensordata
        return [x[:, joints], x[:, tip] - x[:, spinner], x[:, speeds], np.log1p(x[:, touch])]

    return Rules(lambda data: data.sensordata[..., speeds[2]] <= -15, observe, sensing=True)


def _reacher(name: str, model: Any) -> Rules:
    target, links = model.geom("target"), [model.body(x).pos[0] for x in ("hand", "finger")]
    reach = target.size[0] + model.geom("finger").size[0]

    def offset(data: Any) -> np.ndarray:
        return data.geom_pos[..., target.id, :2] - links @ _directions(data.qpos.cumsum(-1))

    return Rules(
        lambda data: np.linalg.norm(offset(data), axis=-1) <= reach,
        lambda data: [data.qpos, offset(data), data.qvel],
    )


def _walker(name: str, model: Any) -> Rules:
    height, speed = model.body("torso").pos[2], model.sensor("torso_subtreelinvel").adr[0]
    wanted = _WALKER_SPEEDS[name]

    def reward(data: Any) -> np.ndarray:
        tall = _bell(np.maximum(1.2 - height - data.qpos[..., 0], 0) / 0.6)
        standing = (3 * tall + (1 + np.cos(data.qpos[..., 2])) / 2) / 4
        if not wanted:
            return standing
        return standing * (1 + 5 * (data.sensordata[..., speed] / wanted).clip(0, 1)) / 6

    def observe(data: Any) -> list[np.ndarray]:
        torso = data.qpos[:, 2:3]  # the legs' joints turn the other way
        legs = [torso - leg.cumsum(1) for leg in (data.qpos[:, 3:6], data.qpos[:, 6:])]
        return [_directions(np.hstack([torso, *legs])), height + data.qpos[:, 0], data.qvel]

    return Rules(reward, observe, sensing=bool(wanted))


_RULES = {
    "ball_in_cup": _ball_in_cup,
    "cartpole": _cartpole,
    "cheetah": _cheetah,
    "finger-spin": _finger_spin,
    "reacher": _reacher,
    "walker": _walker,
}

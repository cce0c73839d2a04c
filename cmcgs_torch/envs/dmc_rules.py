"""Rewards and observations of the paper's DeepMind Control domains, for whole arrays.

dm_control computes them in Python, for one simulation at a time, which costs many times the
physics. Here `data` holds MuJoCo's fields with leading axes of any shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_XX, _XZ, _ZZ = 0, 2, 8  # in a flat rotation matrix
_PLANE = [0, 2]
_WALKER_SPEEDS = {"stand": 0, "walk": 1, "run": 8}


class Rules(NamedTuple):
    fields: tuple[str, ...]  # those that the two functions read
    reward: Callable[[Any], np.ndarray]
    observe: Callable[[Any], list[np.ndarray]]  # each [N, ...]


def find_rules(task: str, model: Any) -> Rules | None:
    """For the MjModel of an environment that has been reset."""
    domain, _, name = task.partition("-")
    make = _RULES.get(task) or _RULES.get(domain)
    return make(name, model) if make else None


def _bell(x: np.ndarray) -> np.ndarray:
    """1 at 0, and 0.1 at ±1."""
    return 0.1 ** (x * x)


def _cartpole(name: str, model: Any) -> Rules:
    def reward(data: Any) -> np.ndarray:
        cart, cosines = data.qpos[..., 0], data.xmat[..., 2:, _ZZ]
        if name.endswith("sparse"):
            return (abs(cart) <= 0.25) & ((cosines >= 0.995) & (cosines <= 1)).all(-1)
        gentle = 1 - np.minimum(data.ctrl[..., 0] ** 2, 1) / 5
        slow = 1 + _bell(abs(data.qvel[..., 1:]).max(-1) / 5)
        return (1 + cosines.mean(-1)) * gentle * slow * (1 + _bell(cart / 2)) / 8

    def observe(data: Any) -> list[np.ndarray]:
        return [data.qpos[:, :1], data.xmat[:, 2:, [_ZZ, _XZ]], data.qvel]

    return Rules(("qpos", "qvel", "ctrl", "xmat"), reward, observe)


def _ball_in_cup(name: str, model: Any) -> Rules:
    target, ball = model.site("target"), model.body("ball").id
    room = target.size[_PLANE] - model.geom("ball").size[0]

    def reward(data: Any) -> np.ndarray:
        offset = data.site_xpos[..., target.id, _PLANE] - data.xpos[..., ball, _PLANE]
        return (abs(offset) < room).all(-1)

    return Rules(("qpos", "qvel", "site_xpos", "xpos"), reward, lambda d: [d.qpos, d.qvel])


def _cheetah(name: str, model: Any) -> Rules:
    speed = model.sensor("torso_subtreelinvel").adr[0]
    return Rules(
        ("qpos", "qvel", "sensordata"),
        lambda data: (data.sensordata[..., speed] / 10).clip(0, 1),
        lambda data: [data.qpos[:, 1:], data.qvel],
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

    return Rules(("sensordata",), lambda data: data.sensordata[..., speeds[2]] <= -15, observe)


def _reacher(name: str, model: Any) -> Rules:
    target, finger = model.geom("target"), model.geom("finger")
    reach = target.size[0] + finger.size[0]

    def offset(data: Any) -> np.ndarray:
        return data.geom_xpos[..., target.id, :2] - data.geom_xpos[..., finger.id, :2]

    return Rules(
        ("qpos", "qvel", "geom_xpos"),
        lambda data: np.linalg.norm(offset(data), axis=-1) <= reach,
        lambda data: [data.qpos, offset(data), data.qvel],
    )


def _walker(name: str, model: Any) -> Rules:
    torso, speed = model.body("torso").id, model.sensor("torso_subtreelinvel").adr[0]
    wanted = _WALKER_SPEEDS[name]

    def reward(data: Any) -> np.ndarray:
        tall = _bell(np.maximum(1.2 - data.xpos[..., torso, 2], 0) / 0.6)
        standing = (3 * tall + (1 + data.xmat[..., torso, _ZZ]) / 2) / 4
        if not wanted:
            return standing
        return standing * (1 + 5 * (data.sensordata[..., speed] / wanted).clip(0, 1)) / 6

    def observe(data: Any) -> list[np.ndarray]:
        return [data.xmat[:, 1:, [_XX, _XZ]], data.xpos[:, torso, 2], data.qvel]

    return Rules(("qvel", "xpos", "xmat", "sensordata"), reward, observe)


_RULES = {
    "ball_in_cup": _ball_in_cup,
    "cartpole": _cartpole,
    "cheetah": _cheetah,
    "finger-spin": _finger_spin,
    "reacher": _reacher,
    "walker": _walker,
}

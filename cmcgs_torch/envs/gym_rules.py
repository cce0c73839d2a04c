"""Rewards and terminations of Gymnasium's MuJoCo v5 environments, for whole arrays.

`data` holds MjData's fields, and `env` the environment's options, each with the rows first.
`data.speed` is that of the rule's `position` over the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Outcome = tuple[np.ndarray, np.ndarray | None]  # rewards, and `terminated` where it can be


class Rule(NamedTuple):
    pay: Callable[[Any, Any], Outcome]
    fields: tuple[str, ...] = ()  # that it reads, beyond the state
    position: Callable[[Any, Any], np.ndarray] = lambda data, env: data.qpos[:, 0]


def find_rule(env: Any) -> Rule | None:
    """For an unwrapped environment of one of the very classes. A subclass may pay otherwise."""
    package, _, module = type(env).__module__.rpartition(".")
    return _RULES.get(module) if package == "gymnasium.envs.mujoco" else None


def _squares(x: np.ndarray) -> np.ndarray:
    return np.square(x).reshape(len(x), -1).sum(1)


def _inside(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return (bounds[:, 0] < x) & (x < bounds[:, 1])


def _body(data: Any, index: np.ndarray) -> np.ndarray:
    return data.xpos[np.arange(len(index)), index]


def _centre_of_mass(data: Any, env: Any) -> np.ndarray:
    """Not `subtree_com`, which misses a change of a mass until `mj_setConst` is called."""
    return (env.masses * data.xipos[..., 0]).sum(1) / env.masses.sum(1)


def _distance(data: Any, env: Any, first: str, second: str) -> np.ndarray:
    return np.sqrt(_squares(_body(data, env.body(first)) - _body(data, env.body(second))))


def _runner(data: Any, env: Any) -> Outcome:
    return env.forward_reward_weight * data.speed - env.ctrl_cost_weight * _squares(data.ctrl), None


def _upright_runner(data: Any, env: Any, healthy: np.ndarray, cost: Any = 0) -> Outcome:
    reward = _runner(data, env)[0] + healthy * env.healthy_reward - cost
    return reward, ~healthy & env.terminate_when_unhealthy.astype(bool)


def _walker(data: Any, env: Any, healthy: Any = True) -> Outcome:
    high = _inside(data.qpos[:, 1], env.healthy_z_range)
    straight = _inside(data.qpos[:, 2], env.healthy_angle_range)
    return _upright_runner(data, env, healthy & high & straight)


def _hopper(data: Any, env: Any) -> Outcome:
    state = np.concatenate([data.qpos[:, 2:], data.qvel], axis=1)
    return _walker(data, env, _inside(state.T, env.healthy_state_range).all(0))


def _ant(data: Any, env: Any) -> Outcome:
    (low, high), height = env.healthy_z_range.T, data.qpos[:, 2]
    forces = data.cfrc_ext.T.clip(*env.contact_force_range.T).T
    cost = env.contact_cost_weight * _squares(forces)
    return _upright_runner(data, env, (low <= height) & (height <= high), cost)


def _humanoid(data: Any, env: Any) -> Outcome:
    cost = (env.contact_cost_weight * _squares(data.cfrc_ext)).clip(*env.contact_cost_range.T)
    return _upright_runner(data, env, _inside(data.qpos[:, 2], env.healthy_z_range), cost)


def _standup(data: Any, env: Any) -> Outcome:
    """Gymnasium takes an `uph_cost_weight`, and does not apply it."""
    impact = (env.impact_cost_weight * _squares(data.cfrc_ext)).clip(*env.impact_cost_range.T)
    effort = env.ctrl_cost_weight * _squares(data.ctrl)
    return data.qpos[:, 2] / env.timestep - effort - impact + 1, None


def _pendulum(data: Any, env: Any) -> Outcome:
    fallen = abs(data.qpos[:, 1]) > 0.2
    return 1.0 - fallen, fallen


def _double_pendulum(data: Any, env: Any) -> Outcome:
    x, _, height = data.site_xpos[:, 0].T
    cost = 0.01 * x**2 + (height - 2) ** 2 + np.square(data.qvel[:, 1:3]) @ [0.001, 0.005]
    return env.healthy_reward * (height > 1) - cost, height <= 1


def _reacher(data: Any, env: Any) -> Outcome:
    far = env.reward_dist_weight * _distance(data, env, "fingertip", "target")
    return -far - env.reward_control_weight * _squares(data.ctrl), None


def _pusher(data: Any, env: Any) -> Outcome:
    far = env.reward_dist_weight * _distance(data, env, "object", "goal")
    apart = env.reward_near_weight * _distance(data, env, "object", "tips_arm")
    return -far - apart - env.reward_control_weight * _squares(data.ctrl), None


_RULES = {
    "ant_v5": Rule(
        _ant, ("xpos", "cfrc_ext"), lambda data, env: _body(data, env.body(env.main_body[0]))[:, 0]
    ),
    "half_cheetah_v5": Rule(_runner),
    "hopper_v5": Rule(_hopper),
    "humanoid_v5": Rule(_humanoid, ("xipos", "cfrc_ext"), _centre_of_mass),
    "humanoidstandup_v5": Rule(_standup, ("cfrc_ext",)),
    "inverted_double_pendulum_v5": Rule(_double_pendulum, ("site_xpos",)),
    "inverted_pendulum_v5": Rule(_pendulum),
    "pusher_v5": Rule(_pusher, ("xpos",)),
    "reacher_v5": Rule(_reacher, ("xpos",)),
    "swimmer_v5": Rule(_runner),
    "walker2d_v5": Rule(_walker),
}

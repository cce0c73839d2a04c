"""Save and restore the state of Gymnasium's own kinds of environment."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from torch import Tensor

from cmcgs_torch.envs.checks import check_actions
from cmcgs_torch.envs.gym_simulator import GymSimulator

_CHECKED_STEPS = 20


def simulator_of(env: gymnasium.Env[Any, Any]) -> tuple[GymSimulator, Callable[[Tensor], Tensor]]:
    """For classic control and MuJoCo, with the features to cluster. `env` is played a little."""
    check_actions(env)
    env.reset(seed=0)
    inner: Any = env.unwrapped
    if type(getattr(inner, "data", None)).__name__ == "MjData":
        get, put, joints = _get_mujoco, _set_mujoco, inner.model.nq + inner.model.nv
        shown = slice(1, 1 + joints)  # after the time
    else:
        get, put, shown = _get_attribute, _set_attribute, slice(None)
    try:
        whole = _replays(inner, get, put)
    except (AttributeError, TypeError, ValueError):
        whole = False
    if not whole:
        raise ValueError(
            f"the state of {env.spec.id if env.spec else type(inner).__name__} cannot be saved, so "
            "it has no simulator. Give it a GymSimulator or a learned model in a Task, as "
            "module:function, or train one: cmcgs train TASK --method planet"
        )
    return GymSimulator(env, get, put), lambda state: state[:, shown]


def _replays(env: Any, get: Callable[[Any], Any], put: Callable[[Any, Any], None]) -> bool:
    """Whether steps come out the same when they are made again, from last to first."""

    def step(number: int, action: Any) -> np.ndarray:
        env.np_random = np.random.default_rng(number)
        _, reward, ended, *_ = env.step(action)
        return np.hstack([get(env), reward, ended])

    space, steps = copy.deepcopy(env.action_space), []
    space.seed(0)
    for number in range(_CHECKED_STEPS):
        before, action = get(env), space.sample()
        steps.append((number, before, action, after := step(number, action)))
        if after[-1]:
            break
    for number, before, action, after in reversed(steps):
        put(env, before)
        if not np.allclose(step(number, action), after, 1e-5, 1e-7):
            return False
    return True


def _get_attribute(env: Any) -> np.ndarray:
    return np.array(np.ravel(env.state), np.float64)


def _set_attribute(env: Any, state: np.ndarray) -> None:
    env.state = state.reshape(np.shape(env.state)).copy()


def _get_mujoco(env: Any) -> np.ndarray:
    """With the bodies' places, which lag a step behind, and from which rewards measure progress."""
    import mujoco

    state = np.empty(mujoco.mj_stateSize(env.model, mujoco.mjtState.mjSTATE_INTEGRATION))
    mujoco.mj_getState(env.model, env.data, state, mujoco.mjtState.mjSTATE_INTEGRATION)
    return np.concatenate([state, env.data.xpos.ravel(), env.data.xipos.ravel()])


def _set_mujoco(env: Any, state: np.ndarray) -> None:
    import mujoco

    size = len(state) - 2 * env.data.xpos.size
    mujoco.mj_setState(env.model, env.data, state[:size], mujoco.mjtState.mjSTATE_INTEGRATION)
    env.data.xpos[:], env.data.xipos[:] = state[size:].reshape(2, -1, 3)

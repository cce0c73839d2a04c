"""Find the simulator of a Gymnasium environment, from the kind of state that it has."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from torch import Tensor

from cmcgs_torch.envs.agreement import name_of, try_out
from cmcgs_torch.envs.checks import check_plannable
from cmcgs_torch.envs.gym_copy import mapping_wrappers
from cmcgs_torch.envs.gym_mujoco import GymMuJoCoSimulator
from cmcgs_torch.envs.gym_rules import find_rule
from cmcgs_torch.envs.gym_simulator import GymSimulator


class _Tried(GymSimulator):
    _is_tried = True


def simulator_of(
    env: gymnasium.Env[Any, Any], threads: int = 1
) -> tuple[Any, Callable[[Any], Tensor]]:
    """For classic control and MuJoCo, with the features to cluster. `env` is played a little."""
    check_plannable(env)
    env.reset(seed=0)
    inner: Any = env.unwrapped
    if type(getattr(inner, "data", None)).__name__ != "MjData":
        return _row_by_row(env, _get_attribute, _set_attribute), lambda state: state
    if mapping := mapping_wrappers(env):
        reason = f"it has the wrapper {type(mapping[0]).__name__}"
    elif not find_rule(inner):
        reason = "it is none of Gymnasium's own v5 environments"
    else:
        try:
            try_out(batched := GymMuJoCoSimulator(env, threads), env)
        except ValueError:
            reason = "it does not step as Gymnasium's own does"
        else:
            return batched, batched.features
    simulator, joints = _row_by_row(env, _get_mujoco, _set_mujoco), inner.model.nq + inner.model.nv
    message = f"{name_of(env)} is simulated one row at a time, which is slow, because {reason}"
    warnings.warn(message, stacklevel=1)
    return simulator, lambda state: state[:, 1 : 1 + joints]  # after the time


def _row_by_row(env: Any, get: Callable[[Any], Any], put: Callable[..., None]) -> GymSimulator:
    try:
        simulator = _Tried(env, get, put)
        try_out(simulator, env)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"the state of {name_of(env)} cannot be saved, so it has no simulator. Give it a "
            "GymSimulator or a learned model in a Task, as module:function, or train one: "
            f"cmcgs train TASK --method planet. The cause: {error}"
        ) from None
    return simulator


def _get_attribute(env: Any) -> np.ndarray:
    return np.array(np.ravel(env.state), np.float64)


def _set_attribute(env: Any, state: np.ndarray) -> None:
    env.state = state.reshape(np.shape(env.state)).copy()
    if hasattr(env, "steps_beyond_terminated"):  # CartPole's note that it has fallen
        env.steps_beyond_terminated = None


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

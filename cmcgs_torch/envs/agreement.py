"""Check, one played step at a time, that a simulator and its environment agree."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from torch import Tensor

from cmcgs_torch.core.spaces import batch_of
from cmcgs_torch.core.states import State, leaves
from cmcgs_torch.envs import chance
from cmcgs_torch.envs.gym_copy import unseen_wrappers
from cmcgs_torch.envs.gym_mujoco import GymMuJoCoSimulator
from cmcgs_torch.envs.gym_simulator import TOLERANCE, GymSimulator
from cmcgs_torch.envs.mujoco_simulator import MuJoCoSimulator

SIMULATORS = (GymSimulator, GymMuJoCoSimulator, MuJoCoSimulator)


class Agreement:
    """Call `before` and `after` around each step of a batch of environments like `env`.

    It costs one row a step. Steps that draw random numbers are not compared, nor are the rewards
    of a `MuJoCoSimulator`, which are its user's own.
    """

    def __init__(self, simulator: Any, env: Any) -> None:
        self._simulator, self._env = simulator, env
        self._foreseen: list[np.ndarray] = []  # the next state's first tensor, reward and done

    def before(self, state: State, action: Tensor) -> None:
        if self._foreseen:
            self._compare("next state", self._foreseen[0], leaves(state)[0].numpy(force=True))
        generators = getattr(self._simulator, "generators", ())
        luck = chance.saved(generators)
        after, *rest = self._simulator(state, action)
        foreseen = [x.numpy(force=True) for x in (leaves(after)[0], *rest)]
        self._foreseen = [] if chance.drew(generators, luck) else foreseen

    def after(self, rewards: Any, terminated: Any, going: np.ndarray) -> None:
        if self._foreseen and not isinstance(self._simulator, MuJoCoSimulator):
            _, reward, *done = self._foreseen
            self._compare("reward", reward, rewards)
            self._compare("termination", done[0] if done else np.zeros(len(going)), terminated)
        self._foreseen = [x[going] for x in self._foreseen]

    def _compare(self, what: str, foreseen: np.ndarray, real: Any) -> None:
        foreseen = foreseen.astype(float)
        real = np.reshape(real, foreseen.shape).astype(float)
        if (np.isclose(foreseen, real, TOLERANCE, TOLERANCE) | np.isnan(foreseen)).all():
            return
        cause = "Its step depends on something outside its state, such as a counter or a global"
        if isinstance(self._simulator, MuJoCoSimulator):
            cause = "Compare their MuJoCo models, frame_skip, and how an action becomes ctrl"
        if names := unseen_wrappers(self._env):
            cause = f"The simulator does not call the step of the wrapper {' or '.join(names)}"
        raise ValueError(
            f"the simulator and {name_of(self._env)} disagree about the {what}. {cause}. If that "
            "is meant, give its Task approximate=True"
        )


def try_out(simulator: Any, env: Any, steps: int = 20) -> None:
    """Play random actions in both, each after another that only the simulator tries."""
    agreement, space = Agreement(simulator, env), env.action_space
    env.reset(seed=0)
    space.seed(0)
    for _ in range(steps):
        state = simulator.capture([env])
        simulator(state, batch_of(space.sample()))
        agreement.before(state, batch_of(action := space.sample()))
        _, reward, terminated, truncated, _ = env.step(action)
        agreement.after(reward, terminated, np.array([True]))
        if terminated or truncated:
            break


def warn_if_unseeded(make: Callable[[], Any]) -> None:
    def start(env: Any) -> Any:
        with chance.seeded(0):
            return copy.deepcopy(env.reset(seed=0)[0])

    with make() as env:
        if not data_equivalence(start(env), start(env)):
            warnings.warn(
                f"{name_of(env)} ignores its seed, so episodes are not paired and do not repeat. "
                "In its reset, call super().reset(seed=seed), and draw from self.np_random",
                stacklevel=1,
            )


def name_of(env: Any) -> str:
    return env.spec.id if env.spec else type(env.unwrapped).__name__

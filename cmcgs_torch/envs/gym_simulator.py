"""Plan on any Gymnasium environment whose state can be read and written."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.spaces import samples_of
from cmcgs_torch.envs import chance
from cmcgs_torch.envs.checks import check_plannable
from cmcgs_torch.envs.gym_copy import EnvCopy, unseen_wrappers
from cmcgs_torch.envs.mujoco_actuators import control_model, validate_bounds

TOLERANCE = 1e-3  # a state may leave out what only a solver's last digits depend on


class GymSimulator:
    """A planner's model that steps private copies of `env`, one row after another.

    It raises `ValueError` if a copy moves the real environment, or if a step that it repeats
    comes out differently.

    Args:
        env: Its `ActionWrapper`s and `RewardWrapper`s apply. A wrapper with a memory, or with
            a `step` of its own, is refused.
        get_state: `get_state(env)` gives an array of all that the next step depends on.
        set_state: `set_state(env, array)` puts it back. Both get the unwrapped environment.
    """

    _is_tried = False  # whether its maker compares it with the environment, wrappers and all

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        get_state: Callable[[Any], Any],
        set_state: Callable[[Any, np.ndarray], object],
    ) -> None:
        check_plannable(env)
        if not self._is_tried and (names := unseen_wrappers(env)):
            raise ValueError(
                f"the simulator does not call the step of the wrapper {' or '.join(names)}. If it "
                "changes no action or reward, pass the environment beneath it"
            )
        self._get, self._set, self._random = get_state, set_state, np.random.default_rng(0)
        self._space, self._mujoco_model = env.action_space, control_model(env)
        self._take([env])
        if env.unwrapped._np_random is None:  # it has not been reset yet
            self._copies[0].env.reset(seed=0)
        self._originals: list[Any] = []

    def capture(self, envs: Sequence[gymnasium.Env[Any, Any]]) -> Tensor:
        """Read the root states from environments. Each root takes on the physics of its own.

        Args:
            envs: B environments.

        Returns:
            The states [B, S].
        """
        self._originals = [env.unwrapped for env in envs]
        states = self._real_states()
        self._take(envs)
        return torch.from_numpy(states)

    def seed(self, seed: int) -> None:
        """Restart the `np_random` of the copies, which is not the environment's.

        Args:
            seed: Any that NumPy takes.
        """
        self._random.bit_generator.state = np.random.default_rng(seed).bit_generator.state

    def validate_bounds(self, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse bounds that pin a MuJoCo actuator without limits to 0. A new planner calls this.

        Args:
            low, high: The planner's.
        """
        if self._mujoco_model:
            validate_bounds(self._mujoco_model, low, high)

    @property
    def generators(self) -> list[Any]:
        """All that the copies may draw from."""
        return [*chance.GLOBAL, *(x for copy in self._copies for x in copy.generators)]

    def __call__(self, state: Tensor, action: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The rows are grouped by root, as planners group them."""
        states, actions = state.numpy(force=True), samples_of(action, self._space)
        if not self._calls:
            real, luck = self._real_states(), chance.saved(self.generators)
        copies = [self._copies[i * len(self._copies) // len(states)] for i in range(len(states))]
        memories = self._copies[0].memories() if (self._calls + 1).bit_count() == 1 else None
        rows = np.array(list(map(self._step, copies, states, actions)))
        if memories:
            self._require_forgetful(memories)
        if not self._calls:
            self._first = states[0].copy(), actions[0], luck, rows[0].copy()
            self._require_untouched(real)
        self._calls += 1
        if self._calls.bit_count() == 1:  # ever more seldom
            self._require_repeatable(*self._first)
        found = torch.from_numpy(rows).to(state.device)
        return found[:, :-2].to(state.dtype).contiguous(), found[:, -2].clone(), found[:, -1] != 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_originals": [], "_calls": 0}

    def _take(self, envs: Sequence[Any]) -> None:
        self._copies, self._calls = [EnvCopy(env, self._random) for env in envs], 0

    def _step(self, copy: EnvCopy, state: np.ndarray, action: Any) -> np.ndarray:
        """The next state, the reward and `terminated`, as one row."""
        self._set(copy.env, state.copy())
        row = np.empty(len(state) + 2)
        row[-2:-1], row[-1:] = copy.step(deepcopy(action))
        row[:-2] = np.ravel(self._get(copy.env))
        return row

    def _real_states(self) -> np.ndarray:
        return np.array([np.ravel(self._get(env)) for env in self._originals], np.float64)

    def _require_untouched(self, before: np.ndarray) -> None:
        if not np.array_equal(self._real_states(), before, equal_nan=True):
            for env, state in zip(self._originals, before, strict=True):
                self._set(env, state)
            raise ValueError(
                f"{self._name} cannot be copied: a step of its copy moved the real environment. A "
                "global, a class attribute or a closure refers to the original; make it a method "
                "or an attribute of the instance"
            )

    def _require_forgetful(self, before: dict[str, str]) -> None:
        for name, memory in self._copies[0].memories().items():
            if before.get(name) != memory:
                raise ValueError(
                    f"the wrapper's {name} changes in a step, so one trajectory's past would reach "
                    "the next. Pass the environment beneath it, or move that memory into the state"
                )

    def _require_repeatable(
        self, state: np.ndarray, action: Any, luck: list[Any], first: np.ndarray
    ) -> None:
        if first[-1]:  # some environments pay only once for ending
            return
        with chance.drawing_from(self.generators, list(luck)):
            again = self._step(self._copies[0], state, action)
        if not np.allclose(again, first, TOLERANCE, TOLERANCE, equal_nan=True):
            raise ValueError(
                f"the same step of {self._name} came out differently the second time, so it "
                "depends on something outside its state, such as a counter or the last action. "
                "Add that to the get_state and set_state of a GymSimulator"
            )

    @property
    def _name(self) -> str:
        return type(self._copies[0].env).__name__

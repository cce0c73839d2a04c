"""MuJoCo itself as a planner's model of a DeepMind Control task."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.config import at_least
from cmcgs_torch.envs.dmc import default_repeat, flat_observation, load_task
from cmcgs_torch.envs.dmc_physics import adopt
from cmcgs_torch.envs.dmc_rules import GEOMETRY, Rules, find_rules
from cmcgs_torch.envs.mujoco_physics import Physics

# The fields of MjModel that a domain draws anew for each episode, such as its target's place.
_PER_EPISODE = {
    "finger-turn_easy": ("site_pos",),
    "finger-turn_hard": ("site_pos",),
    "fish": ("geom_pos",),
    "manipulator": ("body_pos", "body_quat"),
    "point_mass": ("wrap_prm",),
    "quadruped-escape": ("hfield_data",),
    "reacher": ("geom_pos",),
    "stacker": ("body_pos",),
    "swimmer": ("geom_pos",),
}
_NEEDS_FORCES = 3  # mjSTAGE_ACC


class DMCState(NamedTuple):
    observation: Tensor  # [N, O] float32; first, so that planners search in float32
    physics: Tensor  # [N, P] float64: MuJoCo's integration state, then the per-episode fields


class DMCSimulator:
    """`simulator(state, action)` is a model. It has physics of its own, and runs on the CPU.

    A simulation that diverges gets a NaN reward. It does not know of the episode's time limit.

    Args:
        task: A name such as `cheetah-run`.
        action_repeat: Control steps for each action. By default PlaNet's for the task.
        threads: That share the physics of a batch.
    """

    def __init__(self, task: str, *, action_repeat: int | None = None, threads: int = 1) -> None:
        repeat = default_repeat(task) if action_repeat is None else action_repeat
        self.task, self.action_repeat = task, at_least(1).check("action_repeat", repeat)
        self._any_repeat = action_repeat is None
        self._env = load_task(task)
        import mujoco  # only now, when its GL back end has been chosen

        self._mujoco, self._spec = mujoco, mujoco.mjtState.mjSTATE_INTEGRATION
        self._env.reset()  # some tasks resize a target, or change a joint's damping
        self._model = self._env.physics.model.ptr
        self._substeps = round(self._env.control_timestep() / self._env.physics.timestep())
        self._physics = Physics(self._model, threads)
        self._fields = _PER_EPISODE.get(task) or _PER_EPISODE.get(task.partition("-")[0], ())
        self._rules = find_rules(task, self._model)

    @staticmethod
    def features(state: DMCState) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            state: N rows.

        Returns:
            The task's observations [N, F].
        """
        return state.observation

    def capture(self, envs: Sequence[Any]) -> DMCState:
        """Read the root states from environments, and take on their physics.

        Args:
            envs: B `DMCEnv`s, which are not changed.

        Returns:
            The B states.
        """
        envs = [env.unwrapped for env in envs]
        if others := {getattr(env, "task", env) for env in envs} - {self.task}:
            raise ValueError(f"this simulates {self.task}, and was given {others.pop()}")
        self._follow(envs)
        rows = zip(*(self._read(env.physics) for env in envs), strict=True)
        return DMCState(*(torch.from_numpy(np.stack(part)) for part in rows))

    def __call__(self, state: DMCState, action: Tensor) -> tuple[DMCState, Tensor]:
        physics, actions = state.physics.double().numpy(force=True), action.numpy(force=True)
        if self._rules and self._physics.rolls_out_exactly([self._model]):
            columns = self._step_many(physics, actions, self._rules)
        else:
            columns = tuple(map(np.array, zip(*map(self._step_one, physics, actions), strict=True)))
        observation, after, reward = (torch.from_numpy(x).to(action.device) for x in columns)
        return DMCState(observation, after), reward

    def _follow(self, envs: list[Any]) -> None:
        changed = adopt(self._model, [env.physics.model.ptr for env in envs], self._fields)
        if changed and self._rules:
            self._rules = None if changed & {*GEOMETRY} else find_rules(self.task, self._model)
        if self._any_repeat:
            if len(repeats := {env.action_repeat for env in envs}) > 1:
                raise ValueError(f"these environments differ in action_repeat: {sorted(repeats)}")
            self.action_repeat = repeats.pop()

    def _read(self, physics: Any) -> tuple[np.ndarray, np.ndarray]:
        scene = [getattr(physics.model, name).ravel() for name in self._fields]
        observation = flat_observation(self._env.task.get_observation(physics))
        return observation, np.concatenate([self._physics.read(physics.data.ptr), *scene])

    def _scene(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The per-episode fields in rows [..., P]."""
        found, start = {}, self._physics.size
        for name in self._fields:
            field = getattr(self._model, name)
            found[name] = rows[..., start : start + field.size].reshape(
                rows.shape[:-1] + field.shape
            )
            start += field.size
        return found

    def _step_many(self, rows: np.ndarray, actions: np.ndarray, rules: Rules) -> tuple[Any, ...]:
        physics, each = self._physics, self._substeps
        stepped, states, sensors = physics.roll_out(
            rows[:, : physics.size], actions, self.action_repeat * each, look_ahead=rules.sensing
        )
        ends = np.arange(1, self.action_repeat + 1) * each - 1  # of the control steps
        seen = {x: states[:, ends, physics.columns[x]].swapaxes(0, 1) for x in ("qpos", "qvel")}
        if rules.sensing:
            # dm_control ends a step with all sensors up to date, except those that need forces.
            late = np.repeat(self._model.sensor_needstage, self._model.sensor_dim) == _NEEDS_FORCES
            seen["sensordata"] = np.where(late, sensors[:, ends], sensors[:, ends + 1]).swapaxes(
                0, 1
            )
        same = {"ctrl": actions.astype(float), **self._scene(rows)}
        with np.errstate(all="ignore"):  # for those that diverged
            reward = rules.reward(SimpleNamespace(**seen, **same)).sum(0, dtype=float)
            parts = rules.observe(SimpleNamespace(**{k: x[-1] for k, x in seen.items()}, **same))
            observation = np.hstack([x.reshape(len(rows), -1) for x in parts], dtype=np.float32)
        reward[stepped.diverged] = np.nan
        return observation, np.hstack([stepped.rows, rows[:, physics.size :]]), reward

    def _step_one(self, state: np.ndarray, action: np.ndarray) -> tuple[Any, ...]:
        """With dm_control's own reward and observation, which is right for every task."""
        from dm_control.rl.control import PhysicsError

        physics, task, reward = self._env.physics, self._env.task, 0.0
        for name, field in self._scene(state).items():
            getattr(self._model, name)[:] = field
        self._mujoco.mj_setState(
            self._model, physics.data.ptr, state[: self._physics.size], self._spec
        )
        physics.data.warning.number[:] = 0  # dm_control raises only for a count that grows
        try:
            with physics.check_invalid_state():
                self._mujoco.mj_step1(self._model, physics.data.ptr)
            for _ in range(self.action_repeat):
                task.before_step(action, physics)
                physics.step(self._substeps)
                reward += task.get_reward(physics)
        except PhysicsError:
            reward = np.nan
        return *self._read(physics), float(reward)

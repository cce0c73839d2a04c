"""MuJoCo itself as a planner's model of a DeepMind Control task."""

from collections.abc import Sequence
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.config import at_least
from cmcgs_torch.envs.dmc import default_repeat, flat_observation, load_task
from cmcgs_torch.envs.dmc_physics import adopt
from cmcgs_torch.envs.dmc_rules import Rules, find_rules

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
_CHUNK = 128  # simulations at a time; each has an MjData of its own


class DMCState(NamedTuple):
    observation: Tensor  # [N, O] float32; first, so that planners search in float32
    physics: Tensor  # [N, P] float64: MuJoCo's integration state, then the per-episode fields


class DMCSimulator:
    """`simulator(state, action)` is a model. It has physics of its own, and runs on the CPU.

    A simulation that diverges gets a NaN reward. It does not know of the episode's time limit.
    """

    def __init__(self, task: str, *, action_repeat: int | None = None, threads: int = 1) -> None:
        repeat = default_repeat(task) if action_repeat is None else action_repeat
        self.task, self.action_repeat = task, at_least(1).check("action_repeat", repeat)
        self._any_repeat = action_repeat is None
        self._threads = at_least(1).check("threads", threads)
        self._env = load_task(task)
        import mujoco  # only now, when its GL back end has been chosen

        self._mujoco, self._spec = mujoco, mujoco.mjtState.mjSTATE_INTEGRATION
        self._env.reset()  # some tasks resize a target, or change a joint's damping
        self._model = self._env.physics.model.ptr
        self._substeps = round(self._env.control_timestep() / self._env.physics.timestep())
        self._size = mujoco.mj_stateSize(self._model, self._spec)
        self._fields = _PER_EPISODE.get(task) or _PER_EPISODE.get(task.partition("-")[0], ())
        self._rules = find_rules(task, self._model) if find_spec("mujoco.batch") else None
        self._batches: dict[int, Any] = {}

    @staticmethod
    def features(state: DMCState) -> Tensor:
        return state.observation

    def capture(self, envs: Sequence[Any]) -> DMCState:
        """The root states of B `DMCEnv`s, which are only read. It takes on their physics."""
        envs = [env.unwrapped for env in envs]
        if others := {getattr(env, "task", env) for env in envs} - {self.task}:
            raise ValueError(f"this simulates {self.task}, and was given {others.pop()}")
        self._follow(envs)
        rows = zip(*(self._read(env.physics) for env in envs), strict=True)
        return DMCState(*(torch.from_numpy(np.stack(part)) for part in rows))

    def __call__(self, state: DMCState, action: Tensor) -> tuple[DMCState, Tensor]:
        physics, actions, rules = state.physics.cpu().numpy(), action.cpu().numpy(), self._rules
        if rules is None:
            parts = [self._step_one(*row) for row in zip(physics, actions, strict=True)]
        else:
            chunks = (slice(start, start + _CHUNK) for start in range(0, len(physics), _CHUNK))
            parts = [self._step_many(physics[rows], actions[rows], rules) for rows in chunks]
        columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        observation, after, reward = (torch.from_numpy(x).to(action.device) for x in columns)
        return DMCState(observation, after), reward

    def _follow(self, envs: list[Any]) -> None:
        if adopt(self._model, [env.physics.model.ptr for env in envs], self._fields):
            self._rules, self._batches = self._rules and find_rules(self.task, self._model), {}
        if self._any_repeat:
            if len(repeats := {env.action_repeat for env in envs}) > 1:
                raise ValueError(f"these environments differ in action_repeat: {sorted(repeats)}")
            self.action_repeat = repeats.pop()

    def _read(self, physics: Any) -> tuple[np.ndarray, np.ndarray]:
        state = np.empty(self._size)
        self._mujoco.mj_getState(physics.model.ptr, physics.data.ptr, state, self._spec)
        scene = [getattr(physics.model, name).ravel() for name in self._fields]
        observation = flat_observation(self._env.task.get_observation(physics))
        return observation, np.concatenate([state, *scene])

    def _write_scene(self, physics: np.ndarray, targets: list[np.ndarray]) -> None:
        start = self._size
        for name, target in zip(self._fields, targets, strict=True):
            end = start + getattr(self._model, name).size
            target[:], start = physics[..., start:end].reshape(target.shape), end

    def _step_many(self, physics: np.ndarray, actions: np.ndarray, rules: Rules) -> tuple[Any, ...]:
        batch, physics = self._batch(len(physics)), physics.copy()
        batch.state[:], batch.ctrl[:], batch.warning[:] = physics[:, : self._size], actions, 0
        self._write_scene(physics, [batch.expand(name) for name in self._fields])
        live = {name: batch.bind(name) for name in rules.fields}
        seen = {name: np.empty((self.action_repeat, *x.shape)) for name, x in live.items()}
        for step in range(self.action_repeat):
            # dm_control, too, ends a step with positions and velocities brought up to date.
            batch.step(nstep=self._substeps, stage=self._mujoco.mjtStage.mjSTAGE_VEL)
            for name, x in live.items():
                seen[name][step] = x
        reward = rules.reward(SimpleNamespace(**seen)).sum(0, dtype=float)
        reward[batch.warning.reshape(len(physics), -1).any(1)] = np.nan
        parts = [x.reshape(len(physics), -1) for x in rules.observe(SimpleNamespace(**live))]
        physics[:, : self._size] = batch.state
        return np.concatenate(parts, axis=1, dtype=np.float32), physics, reward

    def _batch(self, size: int) -> Any:
        from mujoco.batch import Batch

        if size not in self._batches:
            self._batches = dict(list(self._batches.items())[-3:])
            self._batches[size] = Batch(self._model, size, self._threads, persistent=True)
        return self._batches[size]

    def _step_one(self, state: np.ndarray, action: np.ndarray) -> tuple[Any, ...]:
        """With dm_control's own reward and observation, which is right for every task."""
        from dm_control.rl.control import PhysicsError

        physics, task, reward = self._env.physics, self._env.task, 0.0
        self._write_scene(state, [getattr(self._model, name) for name in self._fields])
        self._mujoco.mj_setState(self._model, physics.data.ptr, state[: self._size], self._spec)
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
        observation, after = self._read(physics)
        return observation[None], after[None], np.array([reward], float)

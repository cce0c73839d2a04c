"""Gymnasium's MuJoCo v5 environments as a batched model."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.envs.gym_rules import find_rule
from cmcgs_torch.envs.mujoco_physics import Physics, require_awake
from cmcgs_torch.envs.mujoco_simulator import MuJoCoSimulator
from cmcgs_torch.envs.mujoco_state import MuJoCoState, checked_step, state_of


class GymMuJoCoSimulator:
    """For an environment that has a rule. Each root has the physics and the options of its own.

    A row has two more columns: its root, and the position from which progress is measured. That
    may be a body's, which lags behind the joints and cannot be computed from them.
    """

    features = staticmethod(MuJoCoSimulator.features)

    def __init__(self, env: Any, threads: int = 1) -> None:
        self._physics = Physics(env.unwrapped.model, threads)
        self.capture([env])

    def capture(self, envs: Sequence[Any]) -> MuJoCoState:
        """The root states of B environments, which are only read."""
        envs = [env.unwrapped for env in envs]
        rule = find_rule(envs[0])
        assert rule
        if len(skips := {env.frame_skip for env in envs}) > 1:
            raise ValueError(f"these environments differ in frame_skip: {sorted(skips)}")
        require_awake(envs[0].model)
        self._rule, self._frame_skip, self._envs = rule, skips.pop(), envs
        self._options = _Options(envs, np.arange(len(envs)))
        read = {x: np.stack([getattr(env.data, x) for env in envs]) for x in ("qpos", *rule.fields)}
        position = rule.position(SimpleNamespace(**read), self._options)
        rows = np.stack([self._physics.read(env.data) for env in envs])
        return state_of(np.column_stack([rows, self._options.roots, position]), self._physics)

    def __call__(self, state: MuJoCoState, action: Tensor) -> tuple[Any, ...]:
        physics, rule = self._physics, self._rule
        rows, controls = checked_step(state, action, physics, extra=2)
        if not np.array_equal(roots := rows[:, -2], self._options.roots):
            self._options = _Options(self._envs, roots.astype(int))
        env = self._options
        after, diverged, fields = physics.step(
            rows[:, :-2], controls, self._frame_skip, rule.fields, env.models
        )
        joints = {name: after[:, physics.columns[name]] for name in ("qpos", "qvel", "ctrl")}
        data = SimpleNamespace(**joints, **fields)
        position = rule.position(data, env)
        data.speed = (position - rows[:, -1]) / (self._frame_skip * env.timestep)
        reward, done = rule.pay(data, env)
        reward[diverged] = np.nan
        results = (reward,) if done is None else (reward, done | diverged)
        return (
            state_of(np.column_stack([after, roots, position]), physics, action.device),
            *(torch.from_numpy(x).to(action.device) for x in results),
        )


class _Options:
    """`options.name` is `env._name` for the environment of each row, as an array."""

    def __init__(self, envs: list[Any], roots: np.ndarray) -> None:
        self._envs, self.roots = envs, roots
        self.models = [envs[root].model for root in roots]
        self.timestep = np.array([env.model.opt.timestep for env in envs])[roots]
        self.masses = np.array([env.model.body_mass for env in envs])[roots]

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        vars(self)[name] = np.array([getattr(env, f"_{name}") for env in self._envs])[self.roots]
        return vars(self)[name]

    def body(self, name: Any) -> np.ndarray:
        return np.array([env.model.body(name).id for env in self._envs])[self.roots]

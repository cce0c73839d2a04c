"""Any MuJoCo model as a planner's model, with a reward that is written in torch."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.config import at_least
from cmcgs_torch.core.problem import checked_result
from cmcgs_torch.envs.mujoco_physics import Physics, Stepped, require_awake


class MuJoCoState(NamedTuple):
    qpos: Tensor  # [N, nq] float32, so that planners search in float32
    qvel: Tensor  # [N, nv] float32
    physics: Tensor  # [N, P] float64: MuJoCo's integration state, which is what gets stepped

    @classmethod
    def of(cls, rows: np.ndarray, physics: Physics, device: Any = "cpu") -> "MuJoCoState":
        joints = (rows[:, physics.columns[x]].astype(np.float32) for x in ("qpos", "qvel"))
        return cls(*(torch.from_numpy(x).to(device) for x in (*joints, rows)))


class MuJoCoSimulator:
    """`simulator(state, action)` is a model, whose action is `ctrl`. It runs on the CPU.

    A simulation that diverges gets a NaN reward, which ends that trajectory alone.

    Args:
        model: An `MjModel`, or the path of an XML file. It is kept as `simulator.model` and not
            copied, so a change to it counts from the next step.
        reward: `reward(data, action)` returns the rewards [N], or `(rewards, done)`. `data` has
            MjData's arrays as `mj_step` leaves them, as float64 tensors [N, ...], such as
            `data.qpos`, `data.sensordata` and `data.site_xpos`, and `data.sensor(name)`.
        frame_skip: MuJoCo steps for each action.
        threads: That share the rows of a call.
    """

    def __init__(
        self, model: Any, reward: Callable[..., Any], *, frame_skip: int = 1, threads: int = 1
    ) -> None:
        if not callable(reward):
            raise ValueError(f"reward is {reward!r}; expected a function of (data, action)")
        self.reward, self.frame_skip = reward, at_least(1).check("frame_skip", frame_skip)
        self._physics = Physics(_loaded(model), threads)
        self._fields: set[str] = set()  # that the reward has read, beyond the state

    @property
    def model(self) -> Any:
        return self._physics.model

    @staticmethod
    def features(state: MuJoCoState) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            state: N rows.

        Returns:
            The positions and velocities [N, nq + nv].
        """
        return torch.cat([state.qpos, state.qvel], dim=1)

    def capture(self, datas: Sequence[Any]) -> MuJoCoState:
        """Read the root states.

        Args:
            datas: B `MjData`s, or environments that have one as `data`.

        Returns:
            The B states.
        """
        import mujoco

        require_awake(self.model)
        given = datas if isinstance(datas, Sequence) else [datas]
        found = [x if isinstance(x, mujoco.MjData) else _data_of(x) for x in given]
        if not found or not all(isinstance(x, mujoco.MjData) for x in found):
            raise ValueError(f"capture was given {datas!r}; expected a list of MjData")
        for data in found:
            for size in ("nq", "nv", "na", "nu", "nbody", "nmocap", "neq", "nuserdata"):
                if (theirs := getattr(data.model, size)) != (ours := getattr(self.model, size)):
                    raise ValueError(
                        f"this MjData is of a model with {size}={theirs}, and the simulator's has "
                        f"{ours}; make it with mujoco.MjData(simulator.model)"
                    )
        return MuJoCoState.of(np.stack([self._physics.read(x) for x in found]), self._physics)

    def __call__(self, state: MuJoCoState, action: Tensor) -> tuple[Any, ...]:
        rows, controls = checked_step(state, action, self._physics)

        def step(*more: str) -> Stepped:
            self._fields.update(more)
            return self._physics.step(rows, controls, self.frame_skip, self._fields)

        stepped = step()
        after = MuJoCoState.of(stepped.rows, self._physics, action.device)
        paid = self.reward(_Data(self._physics, stepped, step, action.device), action)
        parts = paid if isinstance(paid, tuple) else (paid,)
        _, reward, *done = checked_result((after, *parts), None, len(rows))
        if stepped.diverged.any():
            diverged = torch.from_numpy(stepped.diverged).to(reward.device)
            reward, done = reward.where(~diverged, torch.nan), [diverged | x.bool() for x in done]
        return after, reward, *done


class _Data:
    """What a reward reads. The first use of a field beyond the state repeats the step, for it."""

    def __init__(
        self, physics: Physics, stepped: Stepped, again: Callable[[str], Stepped], device: Any
    ) -> None:
        self._physics, self._stepped, self._again, self._device = physics, stepped, again, device

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        found = self._stepped.fields.get(name, self._physics.field(self._stepped.rows, name))
        if name not in self._physics.shapes:
            raise ValueError(
                f"the reward reads data.{name}; expected an array of MjData that this model "
                "fills and whose size is fixed, such as qpos, xpos or sensordata"
            )
        found = self._again(name).fields[name] if found is None else found
        vars(self)[name] = tensor = torch.from_numpy(found.copy()).to(self._device)
        return tensor

    def sensor(self, name: str) -> Tensor:
        """A sensor's values [N, dim]."""
        try:
            sensor = self._physics.model.sensor(name)
        except KeyError as error:
            raise ValueError(f"the reward reads a sensor: {error.args[0]}") from None
        return self.sensordata.narrow(1, int(sensor.adr[0]), int(sensor.dim[0]))


def checked_step(
    state: MuJoCoState, action: Tensor, physics: Physics, extra: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the controls. `mujoco.rollout` is then trusted with their memory."""
    if not isinstance(state, MuJoCoState) or state.physics.shape[1:] != (physics.size + extra,):
        raise ValueError("the state is not this simulator's; make one with its capture")
    if action.shape != (shape := (len(state.physics), physics.model.nu)):
        raise ValueError(
            f"the actions have shape {list(action.shape)}; expected {list(shape)}, since the "
            f"model has {shape[1]} actuator(s). Give the planner that many bounds"
        )
    return state.physics.double().numpy(force=True), action.numpy(force=True)


def _data_of(env: Any) -> Any:
    return getattr(getattr(env, "unwrapped", env), "data", None)


def _loaded(model: Any) -> Any:
    import mujoco

    if isinstance(model, str) and model.lstrip().startswith("<"):
        raise ValueError("model is XML text; pass mujoco.MjModel.from_xml_string(text), or a path")
    if isinstance(model, str | os.PathLike):
        if not os.path.isfile(path := os.path.expanduser(model)):
            raise ValueError(f"{path} is no file; give the path of a MuJoCo XML file")
        try:
            model = mujoco.MjModel.from_xml_path(path)
        except ValueError as error:
            raise ValueError(f"MuJoCo cannot load {path}: {' '.join(str(error).split())}") from None
    if not isinstance(model, mujoco.MjModel):
        raise ValueError(f"model is a {type(model).__name__}; expected an MjModel, or a path")
    if not model.nu:
        raise ValueError("this model has no actuator, so there is nothing to plan; add one")
    return model

"""The state of a MuJoCo simulator, and what may be captured into one."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.envs.mujoco_physics import Physics

# Sizes of MjModel that say nothing about its MjData.
_NOT_IN_DATA = ("nbuffer", "nname", "npath", "nkey", "ntex", "nmat", "nmesh", "nnumeric", "nskin")


class MuJoCoState(NamedTuple):
    """N states of a MuJoCo model, as constraints, heads and features get them.

    Attributes:
        qpos, qvel: [N, nq] and [N, nv]. They are float32, so that planners search in float32.
        physics: [N, P] float64, MuJoCo's integration state, which is what gets stepped.
        sensordata: [N, nsensordata] float32, as `mj_step` leaves it.
        sensors: Where each sensor lies in that, as text.
    """

    qpos: Tensor
    qvel: Tensor
    physics: Tensor
    sensordata: Tensor | None = None
    sensors: str = "{}"

    def sensor(self, name: str) -> Tensor:
        """Read a sensor.

        Args:
            name: As in the model's XML.

        Returns:
            Its values [N, dim].
        """
        columns = sensor_columns(self.sensors, name)
        assert self.sensordata is not None
        return self.sensordata[..., columns]


def state_of(
    rows: np.ndarray,
    physics: Physics,
    device: Any = "cpu",
    sensordata: np.ndarray | None = None,
    sensors: str = "{}",
) -> MuJoCoState:
    """Wrap the rows of a `Physics`."""
    qpos, qvel = (rows[:, physics.columns[x]].astype(np.float32) for x in ("qpos", "qvel"))
    read = None if sensordata is None else sensordata.astype(np.float32)
    tensors = (x if x is None else torch.from_numpy(x).to(device) for x in (qpos, qvel, rows, read))
    return MuJoCoState._make([*tensors, sensors])


def sensor_places(model: Any) -> str:
    """Write down the columns of each named sensor. As text, they can be part of a state."""
    sensors = (model.sensor(x) for x in range(model.nsensor))
    return json.dumps(
        {x.name: [int(x.adr[0]), int(x.adr[0] + x.dim[0])] for x in sensors if x.name}
    )


@lru_cache(maxsize=1024)
def sensor_columns(places: str, name: str) -> slice:
    """Look a sensor up in the text of `sensor_places`."""
    if name not in (known := json.loads(places)):
        choice = f"choose from {', '.join(known)}" if known else "add it to the XML's <sensor>"
        raise ValueError(f"the model has no sensor named {name!r}; {choice}")
    return slice(*known[name])


def checked_step(
    state: MuJoCoState, action: Tensor, physics: Physics, extra: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows and the controls, checked, since `mujoco.rollout` trusts their memory."""
    if not isinstance(state, MuJoCoState) or state.physics.shape[1:] != (physics.size + extra,):
        raise ValueError("the state is not this simulator's; make one with its capture")
    if action.shape != (shape := (len(state.physics), physics.model.nu)):
        raise ValueError(
            f"the actions have shape {list(action.shape)}; expected {list(shape)}, since the "
            f"model has {shape[1]} actuator(s). Give the planner that many bounds"
        )
    return state.physics.double().numpy(force=True), action.numpy(force=True)


def size_difference(ours: Any, theirs: Any) -> str | None:
    """Name a size in which two models differ so that they cannot share a state."""
    import mujoco

    for size in ("nq", "nv", "na", "nu", "nbody", "nmocap", "neq", "nuserdata"):
        if getattr(theirs, size) != getattr(ours, size):
            return f"{size}={getattr(theirs, size)} against {getattr(ours, size)}"
    for name, part in mujoco.mjtState.__members__.items():
        if int(part).bit_count() == 1 and name.startswith("mjSTATE"):
            there, here = (mujoco.mj_stateSize(x, int(part)) for x in (theirs, ours))
            if there != here:
                return f"{there} numbers of {name} against {here}"
    return None


def any_size_difference(ours: Any, theirs: Any) -> str | None:
    """Name a difference that keeps two models from sharing an MjData, or their sensors."""
    sizes = (x for x in dir(ours) if x[0] == "n" and isinstance(getattr(ours, x), int))
    for size in (x for x in sizes if not x.startswith(_NOT_IN_DATA)):
        if getattr(theirs, size) != getattr(ours, size):
            return f"{size}={getattr(theirs, size)} against {getattr(ours, size)}"
    return None if sensor_places(ours) == sensor_places(theirs) else "other sensors than those"


def require_same_scene(models: Sequence[Any], theirs: Any) -> None:
    """Refuse data whose model has its sites or its fixed objects elsewhere than all `models`.

    Masses and gains may differ, since a model is rarely exact. A goal that has moved is no such
    error: the planner would go to the old one.
    """
    moved = [None if x is theirs else _moved(x, theirs) for x in models]
    if all(moved):
        raise ValueError(
            f"the {moved[0]} differs between this MjData's model and the simulator's. Copy it into "
            "simulator.model before each capture, or put what moves on a mocap body"
        )


def _moved(ours: Any, theirs: Any) -> str | None:
    fixed = (ours.body_weldid == 0) & (ours.body_mocapid < 0)
    scene = {"site": np.ones(ours.nsite, bool), "body": fixed, "geom": fixed[ours.geom_bodyid]}
    for kind, watched in scene.items():
        for field in (f"{kind}_pos", f"{kind}_quat"):
            here, there = getattr(ours, field), getattr(theirs, field)
            if here.shape == there.shape:
                for index in np.flatnonzero(watched & (here != there).any(1)):
                    return f"{field} of {getattr(ours, kind)(index).name or index}"
    return None

"""What a search needs to know about a MuJoCo model's actuators: bounds, rest and scale.

A servo is an actuator whose force is `gain × ctrl + offset - stiffness × length`, as that of
`<position>` is. Every other kind rests at a `ctrl` of 0.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_TURN, _SLIDE = 0.3, 0.1  # a servo's first noise, in radians and in metres
_ACCELERATION = 20.0  # that the first noise of an unlimited motor causes, in its joint's units


class Actuators:
    """Reads a model's actuators, as they are now.

    Attributes:
        low, high: [A], the bounds of `ctrl`. They are infinite where nothing limits it.
        std: [A], a deviation that suits each actuator.
        unlimited: [A], those without a `ctrlrange`, which MuJoCo stores as 0 to 0.
        nq: The size of a pose.
    """

    def __init__(self, model: Any) -> None:
        import mujoco

        if len(model.actuator_gainprm) != model.nu:
            raise ValueError(
                "this model has an actuator with several controls, whose scales are unknown; "
                "give a planner the bounds and an initial_std yourself"
            )
        self._model, self._gain, self.nq = model, model.actuator_gainprm[:, 0], model.nq
        self._offset, self._slope, damping = model.actuator_biasprm[:, :3].T
        fixed = (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED) & (self._gain != 0)
        if hasattr(mujoco.mjtGain, "mjGAIN_PID"):  # a `<pid input="pos">` has no gain of its own
            pid = (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_PID) & (
                model.actuator_ctrlspec == 1
            )
            self._gain, fixed = np.where(pid, -self._slope, self._gain), fixed | pid
        affine = fixed & (model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE)
        integrates = model.actuator_dyntype == mujoco.mjtDyn.mjDYN_INTEGRATOR
        self._servo = affine & (self._slope < 0) & ~integrates
        motor = fixed & ~integrates & ~(affine & ((self._slope != 0) | (damping != 0)))
        self.unlimited = ~model.actuator_ctrllimited.astype(bool)

        with np.errstate(divide="ignore", invalid="ignore"):
            reach, step = np.split(np.array([_travel(model, x) for x in range(model.nu)]).T, [2])
            forces = model.actuator_forcerange.T / self._gain
            ends = np.where(
                motor & (model.actuator_forcelimited > 0), forces, [[-np.inf], [np.inf]]
            )
            ends = np.sort(np.where(self._servo, self._holding(reach), ends), axis=0)
            self.low, self.high = np.where(self.unlimited, ends, model.actuator_ctrlrange.T)
            half = (self.high - self.low) / 2
            push = _ACCELERATION / abs(self._gain * model.actuator_acc0)
            free = np.where(motor & np.isfinite(push), push, 1)
            move = np.minimum(abs(step[0] * self._slope / self._gain), half / 2)
        self.std = np.where(self._servo, move, np.where(np.isfinite(half), half, free))

    @property
    def rest_in_the_middle(self) -> bool:
        """Whether the bounds alone say all that a search needs."""
        return not (self._servo.any() or self.unlimited.any() or (self.low + self.high).any())

    def rest(self, qpos: Tensor) -> Tensor:
        """Give the controls [N, A] that hold the servos at poses [N, nq], and are otherwise 0."""
        import mujoco

        lengths = np.zeros((len(qpos), self._model.nu))
        data = mujoco.MjData(self._model) if self._servo.any() else None
        for row, pose in enumerate(qpos.numpy(force=True)) if data else ():
            assert data
            data.qpos = pose
            for compute in ("mj_kinematics", "mj_comPos", "mj_tendon", "mj_transmission"):
                getattr(mujoco, compute)(self._model, data)
            lengths[row] = data.actuator_length
        with np.errstate(divide="ignore", invalid="ignore"):
            controls = np.where(self._servo, self._holding(lengths), 0)
        return torch.from_numpy(controls.clip(self.low, self.high)).to(qpos)

    def _holding(self, lengths: np.ndarray) -> np.ndarray:
        return -(self._offset + self._slope * lengths) / self._gain


def control_model(env: Any) -> Any:
    """Find the MjModel of an environment whose action is that model's `ctrl`, if it is one."""
    model: Any = getattr(env.unwrapped, "model", None)
    space = env.action_space
    if type(model).__name__ != "MjModel" or getattr(space, "shape", None) != (model.nu,):
        return None
    return model if np.allclose([space.low, space.high], model.actuator_ctrlrange.T) else None


def validate_bounds(model: Any, low: np.ndarray, high: np.ndarray) -> None:
    """Refuse bounds that were read from the `ctrlrange` of an actuator that has none."""
    if len(low) == model.nu:
        for index in np.flatnonzero((model.actuator_ctrllimited == 0) & (low == 0) & (high == 0)):
            raise ValueError(
                f"actuator {model.actuator(index).name or index} has bounds of 0 and 0, which is "
                "how MuJoCo stores no limit; use simulator.planner(), or give it a range"
            )


def _travel(model: Any, actuator: int) -> tuple[float, float, float]:
    """Give the limits of an actuator's length, and a step that is worth trying."""
    import mujoco

    kind = mujoco.mjtTrn(model.actuator_trntype[actuator])
    target = model.actuator_trnid[actuator, 0]
    gear, limits, step = model.actuator_gear[actuator], None, _TURN
    if kind == mujoco.mjtTrn.mjTRN_TENDON:
        limits = model.tendon_range[target] if model.tendon_limited[target] else None
        spatial = model.wrap_type[model.tendon_adr[target]] != mujoco.mjtWrap.mjWRAP_JOINT
        step = _SLIDE if spatial else _TURN
    elif kind in (mujoco.mjtTrn.mjTRN_JOINT, mujoco.mjtTrn.mjTRN_JOINTINPARENT):
        slides = model.jnt_type[target] == mujoco.mjtJoint.mjJNT_SLIDE
        scalar = slides or model.jnt_type[target] == mujoco.mjtJoint.mjJNT_HINGE
        limits = model.jnt_range[target] if scalar and model.jnt_limited[target] else None
        step = _SLIDE if slides else _TURN
    elif gear[:3].any():
        step = _SLIDE
    low, high = (-np.inf, np.inf) if limits is None else gear[0] * limits
    return low, high, step * float(np.linalg.norm(gear))

"""Step many states of a MuJoCo model. Each thread has one MjData, and a row costs its state.

A row is MuJoCo's integration state: all that the next step depends on, with the controls, the
applied forces and the mocap poses.
"""

import os
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from cmcgs_torch.core.config import at_least
from cmcgs_torch.envs.mujoco_warnings import has_diverged, quiet

# MjData's fields in a row, by the name of their bit in mjtState.
_IN_A_ROW = {
    **{name: name.upper() for name in ("time", "qpos", "qvel", "act", "ctrl", "userdata")},
    **{name: name.upper() for name in ("qfrc_applied", "xfrc_applied", "mocap_pos", "mocap_quat")},
    "qacc_warmstart": "WARMSTART",
}
# Fields that a step leaves out, with the function that computes them.
_ON_REQUEST = {
    **dict.fromkeys(("cacc", "cfrc_ext", "cfrc_int"), "mj_rnePostConstraint"),
    **dict.fromkeys(("subtree_linvel", "subtree_angmom"), "mj_subtreeVel"),
}
_CALLBACKS = ("control", "passive", "sensor", "act_dyn", "act_gain", "act_bias")
_CONVERGED = 20  # iterations of Newton's solver, after which it has forgotten where it began
_LARGEST = 1e10  # MuJoCo's own limit on positions and velocities, mjMAXVAL


class _Threads(NamedTuple):
    """What a forked process must make anew."""

    process: int
    lock: Any  # around every use of the MjDatas
    rollout: Any
    workers: ThreadPoolExecutor


class Stepped(NamedTuple):
    rows: np.ndarray  # [N, S]; one that diverged is as it was before
    diverged: np.ndarray  # [N]
    fields: dict[str, np.ndarray]  # of MjData, each [N, ...]


class Physics:
    """For models of the same sizes as `model`. It only reads them, and keeps no copy."""

    def __init__(self, model: Any, threads: int = 1) -> None:
        import mujoco  # only now: importing it settles its OpenGL back end

        self.model, self.threads = model, at_least(1).check("threads", threads)
        states = mujoco.mjtState
        self._whole, self._user = int(states.mjSTATE_INTEGRATION), int(states.mjSTATE_USER)
        self.size = mujoco.mj_stateSize(model, self._whole)
        self._datas = [mujoco.MjData(model) for _ in range(threads)]
        self._callbacks = [getattr(mujoco, f"get_mjcb_{name}") for name in _CALLBACKS]
        self._own_threads = self._new_threads()
        # Before any step, the arrays whose size follows the contacts are empty.
        arrays = {name: getattr(self._datas[0], name) for name in dir(mujoco.MjData)}
        self.shapes = {
            name: np.shape(x)
            for name, x in arrays.items()
            if name in (*_IN_A_ROW, "sensordata") or (isinstance(x, np.ndarray) and x.size)
        }

        def columns(bits: int) -> np.ndarray:
            parts = [1 << n for n in range(self._whole.bit_length()) if self._whole >> n & 1]
            owners = np.repeat(parts, [mujoco.mj_stateSize(model, bit) for bit in parts])
            return np.flatnonzero(owners & bits)

        self._physical = columns(int(states.mjSTATE_FULLPHYSICS))
        self._inputs = columns(self._user)
        found = {
            name: columns(int(getattr(states, f"mjSTATE_{x}"))) for name, x in _IN_A_ROW.items()
        }
        self.columns = {x: slice(y[0], y[-1] + 1) if len(y) else slice(0) for x, y in found.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return Physics, (self.model, self.threads)

    def read(self, data: Any) -> np.ndarray:
        """The row [S] of an MjData."""
        import mujoco

        row = np.empty(self.size)
        mujoco.mj_getState(self.model, data, row, self._whole)
        return row

    def sense(self, row: np.ndarray, model: Any) -> np.ndarray:
        """Compute the sensors of a row [S] as it stands."""
        import mujoco

        with self._threads().lock, quiet:
            data = self._datas[0]
            mujoco.mj_setState(model, data, row, self._whole)
            mujoco.mj_forward(model, data)
            return data.sensordata.copy()

    def rolls_out_exactly(self, models: Collection[Any]) -> bool:
        """Tell whether `mujoco.rollout` equals `mj_step` for these models.

        It resets what a callback writes before each substep, and loses the solver's warm start.
        """
        import mujoco

        newton = mujoco.mjtSolver.mjSOL_NEWTON
        solved = (x.opt.solver == newton and x.opt.iterations >= _CONVERGED for x in models)
        return all(solved) and not (self.model.nuserdata or any(x() for x in self._callbacks))

    def field(self, rows: np.ndarray, name: str) -> np.ndarray | None:
        """A view of one of MjData's fields in rows [N, S], if it is part of them."""
        if name not in self.columns:
            return None
        return rows[:, self.columns[name]].reshape(len(rows), *self.shapes[name])

    def step(
        self,
        rows: np.ndarray,
        controls: np.ndarray,
        count: int,
        fields: Collection[str] = (),
        models: Sequence[Any] | None = None,
    ) -> Stepped:
        """Call `mj_step` `count` times on each row, and give `fields` as MjData then has them.

        `controls` are [N, nu], or [N, count, nu], and `models` has one for each row. Where
        `mujoco.rollout` cannot serve, a loop in Python adds a few microseconds a row.
        """
        distinct = set(models or [self.model])
        models = models or [self.model] * len(rows)
        if not (set(fields) <= {"sensordata"} and self.rolls_out_exactly(distinct)):
            return self._step_each(rows, controls, count, fields, models)
        stepped = self.roll_out(rows, controls, count, models)[0]
        if len(again := np.flatnonzero(stepped.diverged)):  # it stops at any warning
            redone = self._step_each(
                rows[again], controls[again], count, (), [models[x] for x in again.tolist()]
            )
            stepped.rows[again], stepped.diverged[again] = redone[:2]
            stepped.fields["sensordata"][again] = redone.fields["sensordata"]
        return stepped

    def roll_out(
        self,
        rows: np.ndarray,
        controls: np.ndarray,
        count: int,
        models: Sequence[Any] | None = None,
        look_ahead: bool = False,
    ) -> tuple[Stepped, np.ndarray, np.ndarray]:
        """`step` through `mujoco.rollout`, with the states and sensors [N, T, ·] of every step.

        Those states begin as rows do, with time, qpos and qvel. A step's sensors are of the state
        that it began in, so `look_ahead` adds a step, for those of the last state.
        """
        after, columns = rows.copy(), self.columns
        after[:, columns["ctrl"]] = controls if controls.ndim == 2 else controls[:, -1]
        models = models or [self.model] * len(rows)
        timesteps = {model: model.opt.timestep for model in set(models)}
        dt = np.fromiter(map(timesteps.get, models), float, len(rows))
        # MuJoCo resets a simulation that diverges, and rollout then stops its clock. After a single
        # step from time 0, that looks like any other.
        steps = count + (look_ahead or (count == 1 and not rows[:, 0].all()))
        start = after.take(self._physical, 1)
        states = np.empty((len(rows), steps, start.shape[1]))
        sensors = np.empty((len(rows), steps, self.model.nsensordata))
        inputs = after.take(self._inputs, 1)[:, None].repeat(steps, 1)
        if controls.ndim == 3:
            inputs[:, :count, : controls.shape[2]] = controls  # which come first
        threads = self._threads()
        with threads.lock, quiet:
            threads.rollout.rollout(
                models,
                self._datas,
                start,
                inputs,
                control_spec=self._user,
                skip_checks=True,
                nstep=steps,
                initial_warmstart=after[:, columns["qacc_warmstart"]].copy(),
                state=states,
                sensordata=sensors,
            )
        last, before = states[:, count - 1], states[:, count - 2] if count > 1 else start
        after[:, self._physical] = last
        # It does not return the solver's last acceleration, from which the next step should start.
        change = last[:, columns["qvel"]] - before[:, columns["qvel"]]
        after[:, columns["qacc_warmstart"]] = (change.T / dt).T
        stopped = abs(states[:, -1, 0] - rows[:, 0] - steps * dt) > dt / 2
        found = {"sensordata": sensors[:, count - 1]}
        return self._sound(rows, after, stopped, found), states, sensors

    def _step_each(
        self,
        rows: np.ndarray,
        controls: np.ndarray,
        count: int,
        fields: Collection[str],
        models: Sequence[Any],
    ) -> Stepped:
        after, ramps = rows.copy(), controls if controls.ndim == 3 else None
        if ramps is None:
            after[:, self.columns["ctrl"]] = controls
        found = {x: np.empty((len(rows), *self.shapes[x])) for x in {*fields, "sensordata"}}
        warned, threads = np.zeros(len(rows), bool), self._threads()
        work = self._loop(after, ramps, count, found, warned, models)
        with threads.lock, quiet:
            list((threads.workers.map if self.threads > 1 else map)(work, range(self.threads)))
        return self._sound(rows, after, warned, found)

    def _loop(
        self,
        rows: np.ndarray,
        ramps: np.ndarray | None,
        count: int,
        found: dict[str, np.ndarray],
        warned: np.ndarray,
        models: Sequence[Any],
    ) -> Callable[[int], None]:
        """The work of a thread, which steps its share of the rows in place."""
        import mujoco

        extras = [getattr(mujoco, x) for x in {_ON_REQUEST.get(name) for name in found} if x]

        def work(thread: int) -> None:
            data = self._datas[thread]
            copies = [(x, getattr(data, name)) for name, x in found.items() if x.size]
            warnings = data.warning.number
            warnings[:], none = 0, bytes(warnings.nbytes)
            for index in range(thread, len(rows), self.threads):
                model, row = models[index], rows[index]
                mujoco.mj_setState(model, data, row, self._whole)
                if ramps is None:
                    mujoco.mj_step(model, data, count)
                else:
                    for data.ctrl in ramps[index]:
                        mujoco.mj_step(model, data)
                mujoco.mj_getState(model, data, row, self._whole)
                for compute in extras:
                    compute(model, data)
                for target, source in copies:
                    target[index] = source
                if warnings.tobytes() != none:
                    warned[index] = has_diverged(data)

        return work

    def _sound(
        self, rows: np.ndarray, after: np.ndarray, warned: np.ndarray, found: dict[str, np.ndarray]
    ) -> Stepped:
        joints = after[:, 1 : 1 + self.model.nq + self.model.nv]  # which follow the time
        diverged = warned | ~(abs(joints).max(1, initial=0) < _LARGEST)
        if diverged.any():
            after[diverged] = rows[diverged]
        return Stepped(after, diverged, found)

    def _threads(self) -> _Threads:
        if self._own_threads.process != os.getpid():
            _INHERITED.append(self._own_threads)
            self._own_threads = self._new_threads()
        return self._own_threads

    def _new_threads(self) -> _Threads:
        from mujoco.rollout import Rollout

        pool = Rollout(nthread=self.threads if self.threads > 1 else 0)
        return _Threads(os.getpid(), threading.Lock(), pool, ThreadPoolExecutor(self.threads))


# Destroying a pool joins its threads, which a fork has left behind.
_INHERITED: list[_Threads] = []


def require_awake(model: Any) -> None:
    import mujoco

    if model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)):
        raise ValueError(
            "this model lets bodies sleep, which is no part of MuJoCo's state; plan on a copy "
            'with <flag sleep="disable"/>'
        )

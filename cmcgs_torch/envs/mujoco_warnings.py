"""Keep MuJoCo from printing, and from logging to a file, for each row that diverges."""

import threading
import warnings
from typing import Any

import numpy as np


class _Quiet:
    """Replaces MuJoCo's one global handler for as long as any thread is inside."""

    def __init__(self) -> None:
        self._lock, self._inside, self._handler = threading.Lock(), 0, None

    def __enter__(self) -> None:
        import mujoco

        with self._lock:
            if not self._inside:
                self._handler = mujoco.get_mju_user_warning()
                mujoco.set_mju_user_warning(_ignore)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        import mujoco

        with self._lock:
            self._inside -= 1
            if not self._inside:
                mujoco.set_mju_user_warning(self._handler)


quiet = _Quiet()


def _ignore(_: str) -> None:
    pass


def has_diverged(data: Any) -> bool:
    """Read and clear an MjData's warnings. Those after which `mj_step` goes on are passed on."""
    import mujoco

    counts = data.warning.number
    names = [mujoco.mjtWarning(x).name for x in np.flatnonzero(counts)]
    counts[:] = 0
    if any(name.startswith("mjWARN_BAD") for name in names):
        return True
    message = f"MuJoCo gave {' and '.join(names)} in a rollout, and went on as mj_step does"
    warnings.warn(f"{message}. If it lacks memory, raise <size memory>", stacklevel=1)
    return False

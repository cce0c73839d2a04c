"""Find an OpenGL back end for MuJoCo. It has to be settled before dm_control is imported."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from threading import get_ident

from cmcgs_jit.triton_first import load_triton

INSTALL = "sudo apt-get install libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri"

# Before the probe and dm_control set them.
_USERS = {name: os.environ.get(name) for name in ("MUJOCO_GL", "PYOPENGL_PLATFORM")}

# A failed back end can abort the process, and cannot be swapped once imported: try it in another.
_PROBE = """
import os, mujoco
model = mujoco.MjModel.from_xml_string("<mujoco/>")
model.vis.quality.shadowsize = 64
renderer = mujoco.Renderer(model, 8, 8)
renderer.render()
os._exit(0)
"""


class RenderError(ValueError):
    """No OpenGL back end works, or it is used from the wrong place."""


def works(backend: str, **variables: str) -> bool:
    environment = {**os.environ, "MUJOCO_GL": backend, **variables}
    command = [sys.executable, "-c", _PROBE]
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


@cache
def choose_backend() -> str:
    """Set `MUJOCO_GL` to a back end that renders. The user's value is checked, never replaced."""
    if chosen := os.environ.get("MUJOCO_GL"):
        # The mark spares worker processes the probe that their parent has made.
        if os.environ.get("CMCGS_GL_CHECKED") != chosen and not works(chosen):
            raise RenderError(
                f"MUJOCO_GL={chosen} cannot render here; unset it to let cmcgs choose, "
                f"or install EGL: {INSTALL}"
            )
    else:
        candidates = ("egl", "osmesa", "glfw") if sys.platform == "linux" else ("glfw",)
        chosen = next(filter(works, candidates), "")
        if not chosen:
            raise RenderError(
                f"no OpenGL back end renders here (tried {', '.join(candidates)}); "
                f"on Debian or Ubuntu: {INSTALL}"
            )
    os.environ["MUJOCO_GL"] = os.environ["CMCGS_GL_CHECKED"] = chosen
    return chosen


@contextmanager
def any_backend() -> Iterator[None]:
    """For importing dm_control, whose physics needs no back end. One that renders, or else none."""
    load_triton()
    try:
        choose_backend()
    except RenderError:
        with _environment({"MUJOCO_GL": "off"}):
            yield
    else:
        yield


def unprobed() -> AbstractContextManager[None]:
    """The variables as the user set them, for starting a job that will run on another machine."""
    return _environment(_USERS | {"CMCGS_GL_CHECKED": None})


def prefer_gpu(index: int) -> None:
    """Render on that GPU of the visible ones, if EGL can and the user has not chosen one."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    number = visible[index].strip() if index < len(visible) and visible[0] else str(index)
    choice = {"MUJOCO_EGL_DEVICE_ID": number}
    free = os.environ.get("MUJOCO_GL") == "egl" and not choice.keys() & os.environ.keys()
    if free and number.isdigit() and works("egl", **choice):
        os.environ.update(choice)


class Owner:
    """An OpenGL context serves one thread, and a process that has drawn cannot be forked."""

    process: int | None = None  # that drew first

    def __init__(self) -> None:
        self._thread: int | None = None

    @property
    def forked(self) -> bool:
        return Owner.process not in (None, os.getpid())

    def claim(self) -> None:
        """Before each frame."""
        choose_backend()
        Owner.process, self._thread = Owner.process or os.getpid(), self._thread or get_ident()
        if self.forked:
            raise RenderError(
                "this process was forked from one that had rendered, and would hang; spawn it "
                'instead, as with AsyncVectorEnv(..., context="spawn")'
            )
        if self._thread != get_ident():
            raise RenderError(
                "this environment has rendered in another thread; keep it in one, or spawn a "
                "process for each environment"
            )


@contextmanager
def _environment(values: dict[str, str | None]) -> Iterator[None]:
    def assign(values: dict[str, str | None]) -> None:
        for name, value in values.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})

    before = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)

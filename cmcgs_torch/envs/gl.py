"""Find an OpenGL back end for MuJoCo. It has to be settled before dm_control is imported."""

import os
import subprocess
import sys
from functools import cache

INSTALL = "sudo apt-get install libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri"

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
    """No OpenGL back end works."""


def works(backend: str) -> bool:
    command, environment = [sys.executable, "-c", _PROBE], {**os.environ, "MUJOCO_GL": backend}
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

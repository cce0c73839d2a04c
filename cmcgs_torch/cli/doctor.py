"""Check what this machine can do. Each check imports for itself, so one fault hides no other."""

import os
import shutil
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import NamedTuple


class Finding(NamedTuple):
    name: str
    status: str  # "ok", "note" where something optional is missing, or "FAIL"
    text: str


def examine() -> Iterator[Finding]:
    for name, check, required in _CHECKS:
        try:
            yield Finding(name, "ok", check())
        except ImportError as error:
            yield Finding(name, "FAIL", f"{error}; install cmcgs-torch again: pip install PATH")
        except (ValueError, OSError, RuntimeError) as error:
            yield Finding(name, "FAIL" if required else "note", " ".join(str(error).split()))


def _torch() -> str:
    import torch

    return torch.__version__


def _cuda() -> str:
    import torch

    if not torch.cuda.is_available():
        raise ValueError(
            "none, so planning runs on the CPU. A GPU needs an NVIDIA driver and a CUDA build of "
            "torch: https://pytorch.org/get-started"
        )
    from cmcgs_jit import gpu
    from cmcgs_torch import machine
    from planet.world import check_device

    device = check_device("cuda")
    (torch.ones(1, device=device) + 1).item()  # a driver that is too old fails only here
    notes = filter(None, (gpu.cuda_obstacle(device), gpu.triton_obstacle(), "try `cmcgs check`"))
    return "; ".join([f"{torch.cuda.get_device_name()}, with {machine.kernels('cuda')}", *notes])


def _kernels() -> str:
    import cmcgs_jit
    from cmcgs_torch import machine

    if reason := cmcgs_jit.obstacle():
        raise ValueError(f"none, so the CPU runs the slower torch code: {reason}")
    return f"{machine.kernels('cpu')} (numba {metadata.version('numba')})"


def _planet() -> str:
    if any(metadata.distributions(name="planet")):
        raise ValueError(
            "Planet Labs' SDK is installed, and its package has the same name. Run "
            "`pip uninstall planet` and install cmcgs-torch again, or give each its own environment"
        )
    import planet

    if not hasattr(planet, "shipped_tasks"):
        raise ValueError(f"{planet.__file__} is another package of that name; remove or rename it")
    return f"weights for {', '.join(planet.shipped_tasks()) or 'no task'}"


def _rendering() -> str:
    from cmcgs_torch.envs import DMCEnv

    with DMCEnv("cartpole-balance") as env:
        if not env.reset()[0].any():
            raise ValueError("frames come out black; try MUJOCO_GL=osmesa, with libosmesa6")
    return f"dm_control {metadata.version('dm_control')} with MUJOCO_GL={os.environ['MUJOCO_GL']}"


def _video() -> str:
    import imageio_ffmpeg

    try:
        return f"ffmpeg {imageio_ffmpeg.get_ffmpeg_version()}"
    except RuntimeError:
        raise ValueError("no ffmpeg, which --video needs: sudo apt-get install ffmpeg") from None


def _compiler() -> str:
    if not (path := shutil.which(os.environ.get("CXX", "g++")) or shutil.which("clang++")):
        raise ValueError("none, and --compile needs one on a CPU: sudo apt-get install g++")
    return path


_CHECKS: list[tuple[str, Callable[[], str], bool]] = [
    ("torch", _torch, True),
    ("CUDA", _cuda, False),
    ("CPU kernels", _kernels, False),
    ("planet", _planet, True),
    ("rendering", _rendering, True),
    ("video", _video, False),
    ("C++ compiler", _compiler, False),
]

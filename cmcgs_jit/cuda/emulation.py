"""Run the kernels on a CPU's emulation of threads, barriers and tensor cores. It needs g++ 12."""

import ctypes
import hashlib
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cmcgs_jit import cache_folder
from cmcgs_jit.cuda.program import Kernel, LaunchShape, Program, compile_error, pack

# As `Status` in `emulated.h`.
_FAULTS = (None, "a deadlock", "a misused inbox", "a block that left too soon", "an overrun")
_COMMAND = (
    "g++ -std=c++17 -O1 -march=native -shared -fPIC -fno-strict-aliasing -U_FORTIFY_SOURCE "
    "-fsanitize=bounds,alignment -fno-sanitize-recover -fno-gnu-unique -Wl,-Bsymbolic -x c++ -"
)


class Schedule(NamedTuple):
    """How the emulated warps take turns. No result may depend on the first two."""

    seed: int = 2  # 0 runs the warps in order, 1 in reverse, and others at random
    resident: int = 8  # blocks that run at a time
    dropped: int = 0  # the line of a barrier to leave out, to see whether a test notices


schedule = Schedule()


@cache
def build(program: Program) -> ctypes.CDLL:
    """Compile for this CPU, or load what an earlier process compiled."""
    text = program.text("emulated.h")
    name = hashlib.sha256((_COMMAND + _target() + text).encode()).hexdigest()[:24]
    path = cache_folder() / "emulated" / f"{name}.so"
    try:
        return ctypes.CDLL(str(path))
    except OSError:  # it is missing or damaged
        pass
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            return ctypes.CDLL(str(_compile(text, Path(folder, path.name)).replace(path)))
    except OSError:  # the cache cannot be written
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(_compile(text, Path(folder, path.name))))


def launch(kernel: Kernel, blocks: int, arguments: tuple[Any, ...]) -> None:
    library = build(kernel.program)
    shape = LaunchShape(*(ctypes.c_int * 3).in_dll(library, f"{kernel.name}_shape"))
    packed, order = pack(arguments, shape), (ctypes.c_int * 3)(*schedule)
    if fault := library[kernel.name](blocks, order, ctypes.byref(packed)):
        raise RuntimeError(f"{kernel.name} has {_FAULTS[fault]}")


def _compile(text: str, path: Path) -> Path:
    command = [*_COMMAND.split(), "-o", str(path)]
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise compile_error(done.stderr)
    return path


@cache
def _target() -> str:
    """What `-march=native` means here, since machines may share a cache."""
    command = ["g++", "-march=native", "-Q", "--help=target"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout

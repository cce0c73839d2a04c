"""Compile kernels when their module is imported, so that no later call does, and cache them."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event

from cmcgs_jit import target

Function = TypeVar("Function", bound=Callable[..., Any])

# C-contiguous arrays, by their number of axes.
Floats1 = Annotated[np.ndarray, types.float32[::1]]
Floats2 = Annotated[np.ndarray, types.float32[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float32[:, :, ::1]]
Floats4 = Annotated[np.ndarray, types.float32[:, :, :, ::1]]
Doubles2 = Annotated[np.ndarray, types.float64[:, ::1]]
Ints1 = Annotated[np.ndarray, types.int64[::1]]
Ints2 = Annotated[np.ndarray, types.int64[:, ::1]]
Ints3 = Annotated[np.ndarray, types.int64[:, :, ::1]]
Bools1 = Annotated[np.ndarray, types.boolean[::1]]
Bools2 = Annotated[np.ndarray, types.boolean[:, ::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_PACKAGES = ("cmcgs_torch.", "planet.")
# Never "nnan" or "ninf": a kernel has to see what is not finite.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PART = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
# No place to write to, a full disk, or a damaged file.
_CACHE_FAULTS = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)


def helper(function: Function) -> Function:
    """A part of a kernel, compiled for the types that it is called with.

    It counts no references, which would cost more than its work, and so cannot allocate.
    """
    return numba.njit(**_PART)(function)


def inline(function: Function) -> Function:
    """A helper that always becomes part of its caller, since a call would cost as much."""
    return numba.njit(forceinline=True, **_PART)(function)


def summing(function: Function) -> Function:
    """An inline helper that may add in any order, and so several terms at a time."""
    return numba.njit(forceinline=True, fastmath={"reassoc"}, **_PART)(function)


def kernel(function: Function) -> Function:
    """Compiled at once, for the types in its annotations and no others."""
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    # Numba names its cache files after this. With one signature and one CPU to a file, processes
    # that compile at the same moment write the same thing.
    function.__qualname__ += f"_{_digest(function)}"
    with event.install_listener("numba:compile", _NOTICE):
        with suppress(*_CACHE_FAULTS):
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        with suppress(*_CACHE_FAULTS):
            numba.njit(cache=True, **_OPTIONS)(function).recompile()  # which empties its cache
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        return numba.njit(signature, **_OPTIONS)(function)


@cache
def unchecked(compiled: Any) -> Callable[..., Any]:
    """A kernel without the check of its arguments' types, which for named tuples is half a call."""
    return compiled.get_overload(*compiled.signatures)


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if hint in _SCALARS:
        return _SCALARS[hint]
    fields = get_type_hints(hint, include_extras=True).values()  # of a named tuple
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


def _digest(function: Callable[..., Any]) -> str:
    """Of all that a kernel is made from. Numba itself looks at the kernel's own file only."""
    names = function.__globals__
    constants = [(name, x) for name, x in names.items() if isinstance(x, int | float)]
    homes = {getattr(x, "__module__", None) or "" for x in [function, *names.values()]}
    files: list[Any] = [
        sys.modules[home].__file__ for home in sorted(homes) if home.startswith(_PACKAGES)
    ]
    digest = hashlib.sha256(repr((target.NAME, target.FEATURES, constants)).encode())
    for file in [*files, *sorted(Path(__file__).parent.glob("*.py"))]:
        digest.update(Path(file).read_bytes())
    return digest.hexdigest()[:12]


class _Notice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print(
                "cmcgs: compiling CPU kernels; later runs load them from a cache", file=sys.stderr
            )

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()

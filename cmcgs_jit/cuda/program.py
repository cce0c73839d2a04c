"""The source of some kernels, and the one argument that each of them takes."""

import ctypes
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Program:
    """Source files that are compiled as one, with a macro for each constant."""

    files: tuple[Path, ...]
    constants: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, *files: Path, **constants: Any) -> "Program":
        """A constant is an int, a bool, a float or a tuple of them."""
        return cls(files, tuple(constants.items()))

    def __add__(self, other: "Program") -> "Program":
        return Program(self.files + other.files, self.constants + other.constants)

    def __getitem__(self, name: str) -> Any:
        return dict(self.constants)[name]

    def text(self, header: str = "device.cuh") -> str:
        """Join all the source. `header` is `device.cuh`, or `emulated.h` for a CPU."""
        macros = [f"#define {name} {_literal(value)}" for name, value in self.constants]
        first = [_section(_HERE / header), _section(_HERE / "common.cuh")]
        return "\n".join([*first, *macros, *map(_section, self.files)])


class Kernel(NamedTuple):
    program: Program
    name: str


class LaunchShape(NamedTuple):
    """What the `KERNEL` macro says about a kernel."""

    threads: int
    shared_bytes: int
    argument_bytes: int


def pack(arguments: tuple[Any, ...], shape: LaunchShape) -> ctypes.Structure:
    """Lay out nested tuples as the nested structs that a kernel declares, field by field.

    A tensor becomes a pointer, None a null pointer, an int 64 bits and a float 32 bits.
    """
    packed = _to_c(arguments)
    if (size := ctypes.sizeof(packed)) != shape.argument_bytes:
        raise TypeError(f"the arguments have {size} bytes, and the kernel's {shape.argument_bytes}")
    return packed


def compile_error(log: str) -> RuntimeError:
    """Put a compiler's errors before its warnings, since only the first line may be shown."""
    return RuntimeError("\n".join(sorted(log.splitlines(), key=lambda line: "error" not in line)))


def _to_c(value: Any) -> Any:
    if isinstance(value, tuple):
        fields = [_to_c(x) for x in value]
        return _structure(tuple(map(type, fields)))(*fields)
    if value is None or isinstance(value, Tensor):
        return ctypes.c_void_p(None if value is None else value.data_ptr())
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int64(value)


@cache
def _structure(kinds: tuple[type, ...]) -> type:
    fields = [(f"field{number}", kind) for number, kind in enumerate(kinds)]
    return type("Arguments", (ctypes.Structure,), {"_fields_": fields})


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_literal, value))
    return f"({value!r}f)" if isinstance(value, float) else f"({int(value)})"


def _section(path: Path) -> str:
    return f'#line 1 "{path.name}"\n{path.read_text("utf-8")}'

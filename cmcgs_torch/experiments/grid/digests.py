"""Hash the code that makes an episode, so that no folder mixes two versions of it."""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from cmcgs_torch.core.containers import own_attributes

_ROOT = Path(__file__).parents[3]
_PACKAGES = ("cmcgs_torch", "cmcgs_jit", "planet")
_PLAYS_NO_PART = ("adapters", "bench", "cli", "report", "results", "training")
_NOT_THE_USERS = (sys.prefix, sys.base_prefix, *(str(_ROOT / name) for name in _PACKAGES))
_REACH = 20_000  # objects


@cache
def of_the_library() -> str:
    """Hash those of this library's source files that can change an episode."""
    paths = (x.relative_to(_ROOT) for name in _PACKAGES for x in (_ROOT / name).rglob("*.*"))
    sources = (x for x in paths if x.suffix in (".py", ".cu", ".cuh"))
    chosen = sorted(x.as_posix() for x in sources if not set(x.parts) & set(_PLAYS_NO_PART))
    return _hashed((_ROOT / name).read_text("utf-8").encode() for name in chosen)


def of_users_code(*roots: Any) -> str:
    """Hash the compiled code that some objects reach, with its constants and weights.

    Comments do not count, and nor does the rest of a script. What may be a running count or a log
    is left out: a variable that a function assigns to, and the integers and arrays of an object.
    """
    return _hashed(_Walk().constants(roots))


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def constants(self, part: Any) -> Iterator[bytes]:
        """Hash a value that stays as it is, and all that it reaches."""
        if isinstance(part, int | str | bytes | np.generic | None):
            yield repr(part).encode()
        elif isinstance(part, torch.Tensor):
            yield part.detach().cpu().double().numpy().tobytes()
        elif isinstance(part, np.ndarray) and part.dtype != object:
            yield part.tobytes()
        elif isinstance(part, tuple):
            yield from (x for item in part for x in self.constants(item))
        else:
            yield from self._reached(part)

    def _reached(self, part: Any) -> Iterator[bytes]:
        if isinstance(part, float):
            yield repr(part).encode()
        if id(part) in self._seen or len(self._seen) > _REACH:
            return
        self._seen[id(part)] = part
        if isinstance(part, FunctionType):
            yield from self._function(part)
        elif isinstance(part, MethodType):
            yield from self.constants((part.__func__, part.__self__))
        elif isinstance(part, partial):
            yield from self.constants((part.func, part.args, tuple(part.keywords.items())))
        elif isinstance(part, property | staticmethod | classmethod):
            yield from self._reached(getattr(part, "fget", None) or part.__wrapped__)  # type: ignore[union-attr]
        elif isinstance(part, type):
            for kind in filter(_is_users, part.__mro__):
                yield from self.constants(tuple(x for k, x in vars(kind).items() if _matters(k, x)))
        elif isinstance(part, list | tuple | Mapping):
            items = part.values() if isinstance(part, Mapping) else part
            yield from (
                x
                for item in items
                if callable(item) or isinstance(part, Mapping | tuple)
                for x in self._reached(item)
            )
        elif type(part).__name__ == "MjModel":
            yield from self.constants(_saved(part))
        elif isinstance(part, torch.nn.Module) or _is_users(type(part)) or _is_ours(type(part)):
            yield from self._instance(part)

    def _function(self, function: FunctionType) -> Iterator[bytes]:
        codes = list(_with_inner(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        assigned = {x.argval for x in steps if x.opname in ("STORE_DEREF", "STORE_GLOBAL")}
        names = [name for code in codes for name in code.co_names]
        outer = dict(
            zip(
                function.__code__.co_freevars,
                map(_content, function.__closure__ or ()),
                strict=True,
            )
        )
        if _is_users(function):
            for x in steps:
                yield f"{x.opname} {_argument(x)}".encode()
            outer |= {
                name: function.__globals__[name] for name in names if name in function.__globals__
            }
            imported = (sys.modules.get(x.argval) for x in steps if x.opname == "IMPORT_NAME")
            modules = [
                x
                for x in (*outer.values(), *imported)
                if isinstance(x, ModuleType) and _is_users(x)
            ]
            outer |= {
                f"{x.__name__}.{name}": vars(x)[name]
                for x in modules
                for name in names
                if name in vars(x)
            }
        defaults = (function.__defaults__, tuple((function.__kwdefaults__ or {}).values()))
        kept = tuple(
            x for name, x in outer.items() if name not in assigned and not name.startswith("__")
        )
        yield from self.constants((defaults, kept))

    def _instance(self, part: Any) -> Iterator[bytes]:
        yield from self._reached(type(part))
        if isinstance(part, torch.nn.Module):
            yield from self.constants((*part.parameters(recurse=False), *part.children()))
        is_frozen = getattr(getattr(part, "__dataclass_params__", None), "frozen", False)
        for name, value in own_attributes(part).items():
            is_setting = is_frozen or _is_ours(type(part))
            if is_setting and not name.startswith("_"):
                yield from self.constants(tuple(value) if isinstance(value, list) else value)
            elif not is_setting:
                yield from self._reached(value)


def _argument(step: dis.Instruction) -> Any:
    if isinstance(step.argval, CodeType):
        return step.argval.co_name
    return (
        sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else repr(step.argval)
    )


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it has no value yet
        return None


def _matters(name: str, value: Any) -> bool:
    return not name.startswith("_") or isinstance(value, FunctionType)


def _is_users(part: Any) -> bool:
    if isinstance(part, FunctionType):
        path = part.__code__.co_filename
        return not path.startswith((*_NOT_THE_USERS, "<frozen", "<string>"))
    module = part if isinstance(part, ModuleType) else sys.modules.get(part.__module__)
    file = getattr(module, "__file__", None)
    return (
        not file.startswith(_NOT_THE_USERS)
        if file
        else getattr(module, "__name__", "") == "__main__"
    )


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _PACKAGES


def _saved(model: Any) -> np.ndarray:
    import mujoco

    buffer = np.empty(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, buffer)
    return buffer


def _hashed(parts: Iterator[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()[:16]

"""Take a container apart, and build another of its very type from new parts.

This is traced with the model's step, and torch 2.6 cannot trace `isinstance(x, A | B)`.
"""

import copy
import dataclasses
import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Mapping
from enum import Enum
from inspect import isroutine
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.utils import _pytree as pytree


def parts_of(container: Any) -> dict[Any, Any] | None:
    """Return a container's parts by key, name or place, or None for what is no container."""
    if isinstance(container, (tuple, list, deque)):
        return dict(enumerate(container))
    if _is_tensordict(container):
        return None if _is_label(container) else dict(container.items())
    if isinstance(container, Mapping):
        return dict(container.items())
    if (names := _attributes(container)) is not None:
        return {name: getattr(container, name) for name in names}
    if type(container) in pytree.SUPPORTED_NODES:
        return dict(enumerate(pytree.SUPPORTED_NODES[type(container)].flatten_fn(container)[0]))
    return None


def rebuilt(container: Any, parts: dict[Any, Any]) -> Any:
    """Build a container of the same type from new parts, as `parts_of` names them."""
    kind = type(container)
    if kind is dict:
        return parts
    if isinstance(container, deque):
        return kind(parts.values(), container.maxlen)
    if isinstance(container, (tuple, list)):
        return kind(*parts.values()) if hasattr(container, "_fields") else kind([*parts.values()])
    if isinstance(container, dict):
        return _dict_like(container, parts)
    if _is_tensordict(container):
        return _tensordict_like(container, parts)
    if isinstance(container, Mapping):
        return kind(parts)
    if _attributes(container) is not None:
        new = copy.copy(container)
        for name, part in parts.items():
            object.__setattr__(new, name, part)  # also where it is frozen
        return new
    node = pytree.SUPPORTED_NODES[kind]
    return node.unflatten_fn([*parts.values()], node.flatten_fn(container)[1])


def replaced(parts: Any, **changes: Any) -> Any:
    """Replace fields of a named tuple in compiled code, where torch 2.11 breaks `_replace`."""
    names = type(parts)._fields
    return type(parts)(
        *[changes[name] if name in changes else getattr(parts, name) for name in names]
    )


def is_constant(part: Any) -> bool:
    """Tell whether a state may hold this beside its tensors, as the same for every row."""
    kinds = (str, bytes, int, float, Enum, np.generic, torch.dtype, torch.device)
    return part is None or isinstance(part, kinds) or isroutine(part) or _is_label(part)


def own_attributes(thing: Any) -> dict[Any, Any]:
    """Give an object's `__dict__`, and never what a `__getattr__` makes up for that name."""
    try:
        return object.__getattribute__(thing, "__dict__")
    except AttributeError:
        return {}


def _attributes(container: Any) -> list[str] | None:
    if dataclasses.is_dataclass(container) and not isinstance(container, type):
        return [field.name for field in dataclasses.fields(container)]
    if hasattr(type(container), "__attrs_attrs__"):
        return [field.name for field in container.__attrs_attrs__]
    return list(vars(container)) if isinstance(container, SimpleNamespace) else None


def _dict_like(old: dict[Any, Any], parts: dict[Any, Any]) -> Any:
    """Rebuild a dict without calling its subclass's constructor, which may take anything."""
    base: Any = next(kind for kind in (OrderedDict, defaultdict, dict) if isinstance(old, kind))
    new = base.__new__(type(old))
    for key, part in parts.items():
        base.__setitem__(new, key, part)
    if isinstance(old, defaultdict):
        new.default_factory = old.default_factory
    if type(old).__dictoffset__:  # attributes that mirror the items go on doing so
        attributes = {name: parts.get(name, value) for name, value in vars(old).items()}
        object.__setattr__(new, "__dict__", new if vars(old) is old else attributes)
    return new


def _is_tensordict(container: Any) -> bool:
    tensordict = sys.modules.get("tensordict")
    return tensordict is not None and tensordict.is_tensor_collection(container)


def _is_label(part: Any) -> bool:
    return _is_tensordict(part) and sys.modules["tensordict"].is_non_tensor(part)


def _tensordict_like(old: Any, parts: dict[Any, Any]) -> Any:
    """Rebuild a TensorDict, with a batch size that follows the rows of the new parts."""
    tensordict = sys.modules["tensordict"]
    rows = [part.shape[0] for part in parts.values() if not is_constant(part) and part.shape]
    size = [*rows[:1], *old.batch_size[1:]] if old.batch_size and rows else []
    values = {key: part.data if _is_label(part) else part for key, part in parts.items()}
    new = tensordict.TensorDict(values, size, device=old.device)
    if not tensordict.is_tensorclass(old):
        return new
    return type(old).from_tensordict(new, dict(old._non_tensordict))

"""Bring the constants of a simulator's MuJoCo model into line with those of its environments."""

from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

_LOOKS = ("cam_", "light_", "mat_", "name", "skin_", "tex_", "text_", "bvh_active")


def adopt(own: Any, theirs: Sequence[Any], per_episode: Collection[str]) -> set[str]:
    """Copy what differs from the first of `theirs`. Returns the names of those fields."""
    for other in theirs[1:]:
        for _, _, name in _differences(theirs[0], other, per_episode):
            raise ValueError(
                f"these environments differ in {name}, and a simulator has one physics; "
                "give each its own DMCSimulator and planner"
            )
    found = list(_differences(own, theirs[0], per_episode))
    for target, source, name in found:
        if np.shape(getattr(target, name)) != np.shape(getattr(source, name)):
            raise ValueError(
                f"this environment's model has another shape of {name} than its task's"
            )
        setattr(target, name, getattr(source, name))
    return {name for _, _, name in found}


def _differences(a: Any, b: Any, skipped: Collection[str]) -> Iterator[tuple[Any, Any, str]]:
    for ours, theirs in ((a, b), (a.opt, b.opt)):
        kind: type = type(ours)
        for name in _settable(kind):
            x, y = getattr(ours, name), getattr(theirs, name)
            same = x.tobytes() == y.tobytes() if isinstance(x, np.ndarray) else x == y
            if not same and name not in skipped:
                yield ours, theirs, name


@cache
def _settable(kind: type) -> list[str]:
    fields = (name for name, x in vars(kind).items() if isinstance(x, property) and x.fset)
    return [name for name in fields if not name.startswith(_LOOKS) and not name.endswith("rgba")]

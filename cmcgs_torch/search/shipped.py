"""Tell whether a formula is still the one that its kernels restate.

The torch code is the copy that counts. If a phase's functions or rules have been overridden,
patched or edited, that phase runs in torch, and the others stay on their kernels. After changing a
formula together with its kernels, take the new digest from `tests/search/test_extending.py`.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

from cmcgs_torch.core import weights
from cmcgs_torch.search import (
    algorithm,
    backup,
    feedback,
    fit,
    graph,
    rollout,
    rules,
    select,
    widen,
)

DIGESTS = {
    "simulate": "65ce4463447c",
    "credit": "47d19e726c1b",
    "noise": "b32d0d1b0d04",
    "back_up": "3b7303dda252",
    "widen": "3307db491f36",
    "refit": "48c1bbb68681",
    "softmax": "dda16c6400db",
    "deepen": "b90fd37974c8",
}


def unchanged(
    bandit: rules.Bandit, credit: Callable[..., Any], noise: Callable[..., Any], soft: bool = False
) -> set[str]:
    """With `soft`, the kernels' refit is the softmax."""
    known = DIGESTS | ({"refit": DIGESTS["softmax"]} if soft else {})
    return {name for name, x in digests(bandit, credit, noise).items() if x == known[name]}


def digests(bandit: rules.Bandit, credit: Any, noise: Any) -> dict[str, str]:
    choice = (bandit.sample, bandit.greedy, *_inside(rules.NodeContext), *_inside(select))
    fitting = (*_inside(rules.History), *_inside(fit))
    formulas = {
        "simulate": (*choice, *_inside(rollout), feedback.push, algorithm.simulate),
        "credit": (credit,),
        "noise": (noise,),
        "back_up": _inside(backup),
        "widen": _inside(widen),
        "refit": (bandit.mean, bandit.variance, *fitting, *_inside(weights), feedback.push),
        "deepen": (graph.deepen,),
    }
    codes = ((name, [getattr(x, "__code__", None) for x in own]) for name, own in formulas.items())
    return {name: _digest(*own) for name, own in codes}


def _inside(owner: Any) -> Iterator[Any]:
    """The functions and properties that a module or a class defines."""
    home = getattr(owner, "__module__", owner.__name__)
    for member in vars(owner).values():
        function: Any = member.fget if isinstance(member, property) else member
        own = type(function) is FunctionType and function.__module__ == home
        if own and not function.__name__.startswith("__"):
            yield function


@lru_cache(maxsize=256)
def _digest(*codes: CodeType | None) -> str:
    """Of their source, without its comments and spaces."""
    try:
        text = "".join(inspect.getsource(code) for code in codes)  # type: ignore[arg-type]
    except Exception:  # no plain function, or one whose file is missing or is no Python
        return "unknown"
    return hashlib.sha256(re.sub(r"#.*|\s", "", text).encode()).hexdigest()[:12]

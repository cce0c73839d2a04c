"""What the kernels of `cmcgs_torch` and `planet` stand on, so that neither imports the other.

Private to the two. Importing this loads neither Numba nor torch.
"""

import os
from functools import cache
from pathlib import Path

_ON, _OFF = ("", "1", "true", "on", "yes"), ("0", "false", "off", "no")


def switched_on() -> bool:
    """Whether the user allows kernels, on any device."""
    value = os.environ.get("CMCGS_KERNELS", "")
    if (word := value.strip().lower()) not in _ON + _OFF:
        raise ValueError(f"CMCGS_KERNELS is {value!r}; expected 0 for the torch code, or 1")
    return word in _ON


def cache_folder() -> Path:
    """Where the results of a GPU's trials are kept."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "cmcgs-torch")
    return Path(os.path.expanduser(os.environ.get("CMCGS_CACHE_DIR") or usual))


def obstacle() -> str | None:
    """Why the CPU kernels cannot run, or None if they can."""
    return _without_numba() if switched_on() else "CMCGS_KERNELS=0"


def available() -> bool:
    return obstacle() is None


@cache
def _without_numba() -> str | None:
    try:
        import numba
    except (ImportError, OSError) as error:
        return f"Numba does not load: {error}"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None

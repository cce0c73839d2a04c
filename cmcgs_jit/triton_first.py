"""Load Triton safely. Each brings an LLVM of its own, and Triton crashes if Mesa's came first."""

import ctypes
import os
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec


def load_triton() -> None:
    """If it is installed. Call this before rendering, and before anything that imports Triton."""
    if sys.platform != "linux" or "triton" in sys.modules or not find_spec("triton"):
        return
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "LLVMContextCreate"):  # the program has rendered by itself
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        with suppress(ImportError, OSError):  # a broken one is for those who need it to report
            import_module("triton")
    finally:
        sys.setdlopenflags(flags)

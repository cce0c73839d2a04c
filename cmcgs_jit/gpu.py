"""Launch Triton kernels by name, so that Triton is imported only where one runs."""

import os
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function
from torch.utils._pytree import tree_leaves, tree_map

import cmcgs_jit
from cmcgs_jit.triton_first import load_triton

OLDEST_TRITON = (3, 6)  # of torch 2.10. Earlier ones lose the constants inside a tuple


class Constant(int):
    """A number that a kernel is compiled for, also inside a tuple of arguments."""


class Function(str):
    """`module:name` of a Triton function that is handed to a kernel."""


class Card(NamedTuple):
    generation: int  # 90 for sm_90, and 0 for a card that is not NVIDIA's
    multiprocessors: int
    shared_memory: int  # bytes that one program may use


def serves(device: torch.device) -> bool:
    """Whether Triton's kernels are meant to run there: on CUDA, or in its interpreter."""
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    return (device.type == "cuda" or interpreted) and cmcgs_jit.switched_on()


def obstacle() -> str | None:
    """Why no kernel can be compiled here, if that is known before one is tried."""
    try:
        _triton()
    except (ImportError, OSError) as error:
        return str(error)
    return None


@cache
def card(device: torch.device) -> Card:
    """A CPU stands in for an H100."""
    if device.type != "cuda":
        return Card(90, 132, 227 << 10)
    found = torch.cuda.get_device_properties(device)
    shared = getattr(found, "shared_memory_per_block_optin", 48 << 10)  # ROCm does not say
    generation = 0 if torch.version.hip else 10 * found.major + found.minor
    return Card(generation, found.multi_processor_count, shared)


def block(size: int, least: int = 1) -> Constant:
    """The power of two that holds so many."""
    return Constant(max(least, 1 << (size - 1).bit_length()))


def launch(kernel: str, programs: int, *arguments: Any, **options: Any) -> None:
    """Run the kernel `module:name`. A `TorchFunctionMode` sees this as one call."""
    tensors = [x for x in tree_leaves(arguments) if isinstance(x, Tensor)]
    if has_torch_function(tensors):
        return handle_torch_function(launch, tensors, kernel, programs, *arguments, **options)
    if not all(x.is_contiguous() for x in tensors):
        raise ValueError(f"{kernel} takes contiguous tensors")
    with torch.cuda.device_of(tensors[0]):
        _run(kernel, programs, arguments, options)


def _run(kernel: str, programs: int, arguments: Any, options: dict[str, Any]) -> None:
    constexpr = _triton().language.constexpr

    def translated(x: Any) -> Any:
        if isinstance(x, Function):
            return resolve_name(x)
        return constexpr(int(x)) if isinstance(x, Constant) else x

    resolve_name(kernel)[(programs,)](*tree_map(translated, arguments), **options)


@cache
def _triton() -> Any:
    load_triton()
    import triton

    if tuple(map(int, triton.__version__.split(".")[:2])) < OLDEST_TRITON:
        raise ImportError(f"Triton {triton.__version__} is too old; install torch 2.10 or later")
    return triton

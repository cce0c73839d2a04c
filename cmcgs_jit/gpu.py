"""Launch a GPU's kernels, in CUDA C++ or in Triton. Each backend is imported only where it runs."""

import os
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function
from torch.utils._pytree import tree_leaves, tree_map

import cmcgs_jit
from cmcgs_jit.cuda import emulation
from cmcgs_jit.cuda.program import Kernel, Program
from cmcgs_jit.triton_first import load_triton

OLDEST_TRITON = (3, 6)  # of torch 2.10. Earlier ones lose the constants inside a tuple
OLDEST_GENERATION = 75  # that has the tensor cores of the kernels in CUDA C++


class Constant(int):
    """A number that a Triton kernel is compiled for, also inside a tuple of arguments."""


class Function(str):
    """`module:name` of a Triton function that is handed to a kernel."""


class Card(NamedTuple):
    generation: int  # 90 for sm_90, and 0 for a card that is not NVIDIA's
    multiprocessors: int
    shared_memory: int  # bytes that one block may use


class Variant(NamedTuple):
    """One way to run a phase on a GPU: a program in CUDA C++, or without one the Triton kernel."""

    name: str
    program: Program | None = None


TRITON = Variant("Triton")


def serves(device: torch.device) -> bool:
    """Whether a GPU's kernels are meant to run there: on CUDA, or on a CPU that imitates it."""
    imitates = is_interpreted(device) or is_emulated(device)
    return (device.type == "cuda" or imitates) and cmcgs_jit.switched_on()


def is_interpreted(device: torch.device) -> bool:
    return device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"


def is_emulated(device: torch.device) -> bool:
    return device.type == "cpu" and os.environ.get("CMCGS_EMULATE_CUDA") == "1"


def triton_obstacle() -> str | None:
    """Why no Triton kernel can be compiled here, if that is known before one is tried."""
    try:
        _triton()
    except (ImportError, OSError) as error:
        return str(error)
    return None


def cuda_obstacle(device: torch.device) -> str | None:
    """Why no kernel in CUDA C++ can run there, if that is known before one is tried."""
    if is_emulated(device):
        return None
    if device.type != "cuda" or card(device).generation < OLDEST_GENERATION:
        return f"CUDA C++ needs an NVIDIA card from sm_{OLDEST_GENERATION} on"
    return _nvrtc_obstacle(card(device).generation)


def backends(device: torch.device) -> list[str]:
    """The names of those that can run on a device that `serves`."""
    triton = not triton_obstacle() and (is_interpreted(device) or not is_emulated(device))
    return ["CUDA C++"] * (not cuda_obstacle(device)) + [TRITON.name] * triton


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


def build(program: Program, device: torch.device) -> None:
    """Compile a program ahead of its first launch."""
    if is_emulated(device):
        emulation.build(program)
    else:
        _driver().build(program, card(device).generation)


def toolchain(device: torch.device) -> list[Any]:
    """The card, its driver and the compilers: all that kernels depend on, besides their source."""
    found: list[Any] = [card(device), torch.__version__, triton_obstacle() or _triton().__version__]
    if device.type == "cuda":
        found.append(torch.cuda.get_device_name(device))
        found.append(cuda_obstacle(device) or _driver().versions())
    return found


def launch(kernel: Kernel | str, blocks: int, *arguments: Any, **options: Any) -> None:
    """Run a kernel in CUDA C++, or Triton's `module:name`. A `TorchFunctionMode` sees one call."""
    tensors = [x for x in tree_leaves(arguments) if isinstance(x, Tensor)]
    if has_torch_function(tensors):
        return handle_torch_function(launch, tensors, kernel, blocks, *arguments, **options)
    if not all(x.is_contiguous() and x.device == tensors[0].device for x in tensors):
        raise ValueError("a kernel takes contiguous tensors, on one device")
    with torch.cuda.device_of(tensors[0]):
        _run(kernel, blocks, arguments, options)


def _run(kernel: Kernel | str, blocks: int, arguments: Any, options: dict[str, Any]) -> None:
    if isinstance(kernel, str):
        return resolve_name(kernel)[(blocks,)](*tree_map(_for_triton, arguments), **options)
    device = next(x.device for x in tree_leaves(arguments) if isinstance(x, Tensor))
    if device.type == "cpu":
        return emulation.launch(kernel, blocks, arguments)
    return _driver().launch(kernel, blocks, arguments, device.index)


def _for_triton(argument: Any) -> Any:
    if isinstance(argument, Function):
        return resolve_name(argument)
    if isinstance(argument, Constant):
        return _triton().language.constexpr(int(argument))
    return argument


@cache
def _nvrtc_obstacle(generation: int) -> str | None:
    try:
        supported = _driver().generations()
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        return f"CUDA C++ needs cuda-bindings and NVRTC, which torch 2.10 brings on Linux: {cause}"
    return None if generation in supported else f"this NVRTC does not know sm_{generation}"


def _driver() -> Any:
    from cmcgs_jit.cuda import driver

    return driver


@cache
def _triton() -> Any:
    load_triton()
    import triton

    if tuple(map(int, triton.__version__.split(".")[:2])) < OLDEST_TRITON:
        raise ImportError(f"Triton {triton.__version__} is too old; install torch 2.10 or later")
    return triton

"""Compile with NVRTC, and launch on torch's stream, through NVIDIA's `cuda-bindings`.

Torch's CUDA wheels bring the bindings and NVRTC, so no CUDA toolkit is needed.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch
from cuda.bindings import driver, nvrtc

from cmcgs_jit.cuda.program import Kernel, LaunchShape, Program, compile_error, pack


def generations() -> list[int]:
    """The cards that this NVRTC compiles for: 90 stands for sm_90."""
    return _checked(nvrtc.nvrtcGetSupportedArchs)


def versions() -> tuple[Any, ...]:
    """Of NVRTC, of the driver's CUDA, and on Linux of the driver's own release."""
    path = Path("/sys/module/nvidia/version")
    release = path.read_text() if path.exists() else None
    return _checked(nvrtc.nvrtcVersion), _checked(driver.cuDriverGetVersion), release


@cache
def build(program: Program, generation: int) -> bytes:
    """Compile to machine code. This needs no GPU."""
    options = [f"-arch=sm_{generation}".encode(), b"-std=c++17", b"-default-device"]
    handle = _checked(nvrtc.nvrtcCreateProgram, program.text().encode(), b"kernels.cu", 0, [], [])
    try:
        if nvrtc.nvrtcCompileProgram(handle, len(options), options)[0]:
            log = _fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, handle)
            raise compile_error(log.rstrip(b"\0").decode(errors="replace"))
        return _fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, handle)
    finally:
        nvrtc.nvrtcDestroyProgram(handle)


def launch(kernel: Kernel, blocks: int, arguments: tuple[Any, ...], index: int) -> None:
    """Queue a kernel on the current stream of GPU `index`, where a CUDA graph can record it."""
    with _context_of(index):
        function, shape = _load(kernel, index)
        packed, stream = pack(arguments, shape), torch.cuda.current_stream(index).cuda_stream
        pointers = (ctypes.c_void_p * 1)(ctypes.addressof(packed))
        sizes = (blocks, 1, 1, shape.threads, 1, 1, shape.shared_bytes)
        _checked(driver.cuLaunchKernel, function, *sizes, stream, ctypes.addressof(pointers), 0)


@cache
def _load(kernel: Kernel, index: int) -> tuple[Any, LaunchShape]:
    """A module is never unloaded, since a CUDA graph may hold its kernels."""
    major, minor = torch.cuda.get_device_capability(index)
    module = _checked(driver.cuModuleLoadData, build(kernel.program, 10 * major + minor))
    function = _checked(driver.cuModuleGetFunction, module, kernel.name.encode())
    address, size = _checked(driver.cuModuleGetGlobal, module, f"{kernel.name}_shape".encode())
    numbers = (ctypes.c_int * len(LaunchShape._fields))()
    _checked(driver.cuMemcpyDtoH, ctypes.addressof(numbers), address, size)
    shape = LaunchShape(*numbers)
    limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    _checked(driver.cuFuncSetAttribute, function, limit, shape.shared_bytes)
    return function, shape


@contextmanager
def _context_of(index: int) -> Iterator[None]:
    """Enter the context that torch uses, which a new thread does not have yet."""
    _checked(driver.cuCtxPushCurrent, _primary_context(index))
    try:
        yield
    finally:
        driver.cuCtxPopCurrent()


@cache
def _primary_context(index: int) -> Any:
    return _checked(driver.cuDevicePrimaryCtxRetain, _checked(driver.cuDeviceGet, index))


def _fetch(get_size: Any, get_bytes: Any, handle: Any) -> bytes:
    buffer = bytearray(_checked(get_size, handle))
    _checked(get_bytes, handle, buffer)
    return bytes(buffer)


def _checked(function: Any, *arguments: Any) -> Any:
    """Call a binding, and return what follows its status."""
    status, *results = function(*arguments)
    if status:
        raise RuntimeError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else tuple(results)

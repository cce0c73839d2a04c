"""A launch goes through the real `cuda-bindings`, to a stand-in for NVIDIA's driver."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CODE = """
import threading, doubling, torch
from types import SimpleNamespace
from cmcgs_jit.cuda import driver
from cmcgs_jit.cuda.program import Kernel

torch.cuda.get_device_capability = lambda index: (9, 0)
torch.cuda.current_stream = lambda index: SimpleNamespace(cuda_stream=streams.pop())
streams, program = [0, 0, 0, 1 << 40], doubling.contest("right").variants[0].program
arguments = (torch.tensor([0.0, 2.5]), None, (1 << 35, 0.25), 0.5)
driver.launch(Kernel(program, "twice"), 3, arguments, 1)
thread = threading.Thread(target=driver.launch, args=(Kernel(program, "twice"), 4, arguments, 1))
thread.start()
thread.join()
for name, given in (("twice", arguments[:3]), ("thrice", arguments)):
    try:
        driver.launch(Kernel(program, name), 3, given, 1)
    except (RuntimeError, TypeError) as error:
        print(error)
print(driver.versions()[1])
"""


def test_the_driver_gets_the_context_the_stream_the_shape_and_the_arguments(tmp_path):
    pytest.importorskip("cuda.bindings")
    library = tmp_path / "libcuda.so.1"
    flags = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library]
    subprocess.run(["gcc", HERE / "fake_driver.c", *flags], check=True)
    variables = os.environ | {"LD_PRELOAD": str(library), "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [sys.executable, "-u", "-c", CODE], cwd=HERE, env=variables, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        "attribute 8 8 70000",  # the second 8 is the limit of dynamic shared memory
        f"launch 8 in 111 on {1 << 40}: 3 64 70000: 2.5 {1 << 35} 0.25 0.5",
        f"launch 8 in 111 on 0: 4 64 70000: 2.5 {1 << 35} 0.25 0.5",
        "the arguments have 32 bytes, and the kernel's 40",
        "cuModuleGetFunction failed with CUDA_ERROR_NOT_FOUND",
        "13000",
    ], done.stderr

import gc
import os
import runpy
import sys
from contextlib import suppress
from dataclasses import replace
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import numpy as np
import pytest
import torch
from fakes import ROOT, kaixhin_checkpoint
from packaging.version import Version

import planet
from cmcgs_jit import gpu
from cmcgs_jit.triton_first import load_triton
from cmcgs_torch import machine
from cmcgs_torch.cli.main import main
from cmcgs_torch.core.runtime import trial
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config
from cmcgs_torch.experiments.play.jobs import Worker
from cmcgs_torch.experiments.report import page

_OTHERS = ("cmcgs", "cmcgs-fast", "cem", "icem")  # than one graph search and one shooting planner
_ONE_OF_EACH = (
    ("cmcgs", "kernels"),
    ("cmcgs-auto", "torch"),
    ("mppi", "kernels"),
    ("voot", "kernels"),
)

torch.set_num_threads(1)
os.environ.setdefault("LP_NUM_THREADS", "0")
os.environ["CMCGS_CACHE_DIR"] = str(ROOT / ".pytest_cache/kernels")
_PATHS = (str(Path(__file__).with_name("children")), os.environ.get("PYTHONPATH"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))


def pytest_configure():
    """Compile the kernels once, before the workers start and before a test reads stderr."""
    machine.load_kernels("cpu")
    planet.load("cartpole-swingup", precision="fp32")
    load_triton()
    with suppress(ImportError):  # it resets logging, and later absl would close pytest's stderr
        import_module("submitit")


@pytest.fixture(params=["kernels", "torch"])
def path(request, monkeypatch):
    """Runs a test on the kernels, and on the torch code."""
    monkeypatch.setenv("CMCGS_KERNELS", str(int(request.param == "kernels")))
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "swm" in item.fixturenames:
            item.add_marker("hosts")
        # The stand-in for a GPU is slow, and what `build` tests on it is the planners' shared code.
        given = getattr(item, "callspec", None) and item.callspec.params
        if given and given.get("build") == "stand-in" and given.get("name") in _OTHERS:
            item.add_marker("long")
        if item.get_closest_marker("shared_code") and given["make"] not in _ONE_OF_EACH:
            item.add_marker("long")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all of torch


def pytest_sessionfinish():
    gc.unfreeze()  # or Triton would report leaks


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


# The tree searches use no kernel, so once is enough for them.
_SEARCHES = [
    (name, path)
    for name, entry in PLANNERS.items()
    for path in ("kernels", "torch")[: 1 + ("compile" in entry.fields)]
    if entry.searches
]


@pytest.fixture(params=_SEARCHES, ids="-".join)
def make(request, monkeypatch):
    """Builds every planner, on the kernels and on the torch code.

    A tree search makes one step at a time, so it has a smaller budget: `trees`.
    """
    name, path = request.param
    monkeypatch.setenv("CMCGS_KERNELS", str(int(path == "kernels")))

    def make(model, low=(-1, -1), high=(1, 1), seed=0, budget=1200, trees=60, **overrides):
        budget = trees if make.is_tree else budget
        config = make_config(name, "planet", {"budget": budget, **overrides})
        return resolve_name(PLANNERS[name].planner)(model, low, high, config=config, seed=seed)

    make.name, make.is_tree = name, "compile" not in PLANNERS[name].fields
    return make


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return request.param


@pytest.fixture
def kernel_device(monkeypatch):
    """Where Triton's kernels run: in the interpreter if that is on, and else on a GPU."""
    device = "cpu" if gpu.serves(torch.device("cpu")) else "cuda"
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU, or TRITON_INTERPRET=1")
    if obstacle := gpu.triton_obstacle():
        pytest.skip(obstacle)
    monkeypatch.setattr(gpu, "cuda_obstacle", lambda device: "a test of Triton")
    monkeypatch.setattr(trial, "_needs_trial", lambda *_: False)
    version = Version(gpu._triton().__version__)
    if device == "cpu" and version < Version("3.7") and Version(np.__version__) >= Version("2.4"):
        pytest.skip("this Triton's interpreter cannot run a loop over a tensor from NumPy 2.4 on")
    if device == "cpu":  # a third of its time goes into assertions that are then dropped
        builder = import_module("triton.runtime.interpreter").interpreter_builder
        monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
    return device


@pytest.fixture
def swm():
    """stable-worldmodel. Beside a CPU build of torch, PyPI's torchvision lacks operators that it
    declares on import and that nothing here calls."""
    if not find_spec("stable_worldmodel"):
        pytest.skip("stable-worldmodel is not installed")
    if "+cpu" in torch.__version__ and "+cpu" not in metadata.version("torchvision"):
        for name in {"nms", "qnms"} - set(dir(torch.ops.torchvision)):
            with suppress(RuntimeError):
                torch.library.define(
                    f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor"
                )
    return import_module("stable_worldmodel")


@pytest.fixture
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "vectors").is_dir():
        pytest.skip("the third-party weights and reference vectors are not beside this checkout")
    return folder


@pytest.fixture
def weights(tmp_path):
    """A small PlaNet for one action, in Kaixhin's layout."""
    torch.save(kaixhin_checkpoint(), tmp_path / "model.pth")
    return tmp_path / "model.pth"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, request):
    """Run the command in this process, in an empty folder. Gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(page, "figures", mock.Mock(STYLE={}, draw_all=lambda rows: {}))

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def in_this_process(monkeypatch):
    """A study's jobs, which otherwise start a worker of their own."""

    def do_here(jobs, machine, tick, workers):
        worker = Worker(machine)
        return ((job, worker.do(job, tick)) for job in jobs)

    monkeypatch.setattr("cmcgs_torch.experiments.run.do_here", do_here)


@pytest.fixture
def script(cli, capsys, monkeypatch):
    """As `cli`, for a Python file and its arguments."""

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", [*line.split(), *map(str, more)])
        try:
            runpy.run_path(sys.argv[0], run_name="__main__")
            status = 0
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Run a command that must fail in a line or two, and give those."""

    def run(line, *more):
        status, _, error = cli(line, *more)
        assert status != 0
        assert len(error.splitlines()) in (1, 2), error
        return error

    return run

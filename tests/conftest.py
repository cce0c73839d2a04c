import os
from pathlib import Path

import pytest
import torch
from fakes import kaixhin_checkpoint

import planet
from cmcgs_torch.cli.main import main
from cmcgs_torch.experiments import machine

torch.set_num_threads(1)
os.environ.setdefault("LP_NUM_THREADS", "0")


def pytest_configure():
    """Compile the kernels once, before the workers start and before a test reads stderr."""
    machine.load_kernels("cpu")
    planet.load("cartpole-swingup", precision="fp32")


@pytest.fixture(params=["kernels", "torch"])
def path(request, monkeypatch):
    """Runs a test on the kernels, and on the torch code."""
    monkeypatch.setenv("CMCGS_KERNELS", str(int(request.param == "kernels")))
    return request.param


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return request.param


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
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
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

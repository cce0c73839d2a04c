from pathlib import Path

import pytest
import torch

from cmcgs_torch.core.runtime import trial


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker("cuda_source")


@pytest.fixture
def emulated(monkeypatch):
    """The CPU takes a GPU's path, and runs the kernels in CUDA C++ in their emulation."""
    monkeypatch.setenv("CMCGS_EMULATE_CUDA", "1")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    return torch.device("cpu")


@pytest.fixture
def device(request, monkeypatch):
    """A GPU if there is one, and else its emulation. Each kernel runs as its first variant."""
    monkeypatch.setattr(trial, "_needs_trial", lambda *_: False)
    if torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return request.getfixturevalue("emulated")

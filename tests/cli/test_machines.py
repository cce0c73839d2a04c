"""Installs and machines that differ from the one that a test runs on."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import torch

from cmcgs_torch import CEMConfig
from cmcgs_torch.cli import doctor
from cmcgs_torch.envs import DMCEnv, dmc, gl
from cmcgs_torch.experiments.grid import devices
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.grid.tasks import find_task
from cmcgs_torch.experiments.play import matching
from cmcgs_torch.experiments.play.jobs import Job, Worker
from planet.world import check_device


def python(code, *arguments, **variables):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
@pytest.mark.parametrize(
    "code",
    [
        # Training imports Triton by itself.
        """
from cmcgs_torch.envs import DMCEnv
DMCEnv("cartpole-balance").reset()
import torch, triton
torch.optim.Adam([torch.ones(1, requires_grad=True)]).step()""",
        # The program renders without us, and then compiles with us.
        """
from dm_control import suite
suite.load("cartpole", "balance").physics.render(8, 8)
from cmcgs_torch.core.runtime.accelerator import compile_region
import torch
compile_region(torch.sin, "eager")(torch.ones(1))
import triton""",
    ],
    ids=["our frames", "its own frames"],
)
@pytest.mark.slow
def test_triton_loads_after_rendering(code):
    python(code, MUJOCO_GL=gl.choose_backend())


@pytest.mark.slow
def test_a_simulator_needs_no_rendering(tmp_path):
    code = """
import sys
from cmcgs_torch.cli.main import main
line = "eval cartpole-swingup --budget 20 --episodes 1 --max-decisions 1 --out".split()
sys.stderr = sys.stdout
print([main([*line, sys.argv[1], *more]) for more in (["--model", "simulator"], [])])"""
    out = python(code, str(tmp_path), MUJOCO_GL="off")
    assert out.endswith("[0, 1]\n")
    assert "MUJOCO_GL=off cannot render" in out


@pytest.mark.slow
def test_a_fork_after_a_frame_is_told_to_spawn():
    code = """
import os
from cmcgs_torch.envs import DMCEnv
env = DMCEnv("cartpole-balance")
env.reset()
if not os.fork():
    for attempt in (env, DMCEnv("cartpole-balance")):
        try:
            with attempt:
                attempt.reset()
        except ValueError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()"""
    assert python(code, LP_NUM_THREADS="2").count("spawn it") == 2


def test_a_frame_from_another_thread_is_told_to_spawn():
    with DMCEnv("cartpole-balance") as env, ThreadPoolExecutor(1) as pool:
        env.reset()
        with pytest.raises(ValueError, match=r"another thread.*spawn"):
            pool.submit(env.step, np.zeros(1)).result()


def test_any_seed_of_gymnasiums_works():
    with DMCEnv("cartpole-swingup", pixels=False) as env:
        starts = [tuple(env.reset(seed=seed)[0]) for seed in (0, 1, 2**32, 2**64 + 1, 2**32)]
    assert len(set(starts)) == 4


def test_a_mujoco_that_dm_control_does_not_fit_is_named(monkeypatch, refused):
    versions, version = {"dm_control": "1.0.20", "mujoco": "4.2.0"}, metadata.version
    monkeypatch.setattr(dmc._suite(), "load", mock.Mock(side_effect=AttributeError("flex_xvert0")))
    monkeypatch.setattr(metadata, "requires", lambda _: ["lxml", "mujoco >=3.1.6"])
    monkeypatch.setattr(metadata, "version", lambda name: versions.get(name) or version(name))
    assert "fails on 4.2.0; run `pip install mujoco==3.1.6`" in refused("eval cheetah-run")
    assert "mujoco==3.1.6" in next(x.text for x in doctor.examine() if x.name == "rendering")


@pytest.mark.slow
def test_without_dm_control_other_tasks_run_and_its_own_say_how_to_get_it(tmp_path):
    code = """
import sys
sys.modules["dm_control"], sys.stderr = None, sys.stdout
from cmcgs_torch.cli.main import main
more = ["--budget", "20", "--episodes", "1", "--out", sys.argv[1]]
print([main(["eval", task, *more]) for task in ("toy", "cheetah-run")])"""
    out = python(code, str(tmp_path))
    assert out.endswith("[0, 1]\n")
    assert "pip install --no-deps dm_control" in out


@pytest.mark.parametrize(
    ("capability", "built", "runs"),
    [
        ((7, 0), ["sm_75", "sm_80", "compute_120"], False),
        ((8, 9), ["sm_75", "sm_86"], True),
        ((12, 0), ["sm_80", "sm_90a"], False),
        ((12, 0), ["sm_80", "compute_90"], True),
        ((9, 0), ["gfx90a"], True),
    ],
)
def test_a_gpu_counts_only_if_torch_has_kernels_for_it(capability, built, runs, monkeypatch):
    answers = {"is_available": True, "device_count": 1, "get_device_name": "V100"}
    for name, x in (
        answers | {"get_device_capability": capability, "get_arch_list": built}
    ).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, x=x: x)
    if runs:
        assert devices.choose_device("auto") == "cuda"
        return
    with pytest.raises(ValueError, match="no kernels for V100"):
        check_device("cuda")
    with pytest.warns(UserWarning, match="planning on the CPU"):
        assert devices.choose_device("auto") == "cpu"
    assert next(x.status for x in doctor.examine() if x.name == "CUDA") == "note"


@pytest.mark.parametrize(
    ("visible", "works", "chosen"), [("", True, "1"), ("4,6", True, "6"), ("", False, None)]
)
def test_a_worker_renders_on_its_own_gpu_if_it_can(visible, works, chosen, monkeypatch):
    monkeypatch.setattr(gl, "works", lambda *_, **__: works)
    with mock.patch.dict(
        os.environ, {"MUJOCO_GL": "egl", "CUDA_VISIBLE_DEVICES": visible}, clear=True
    ):
        gl.prefer_gpu(1)
        assert os.environ.get("MUJOCO_EGL_DEVICE_ID") == chosen


def test_time_matching_keeps_its_planners_and_caps_a_budget_that_costs_nothing(monkeypatch):
    built = []

    def timed(planner, state):
        if planner not in built:
            built.append(planner)
        return mock.Mock(action=torch.zeros(1, 1)), 0.5 if planner is built[0] else 0.001

    monkeypatch.setattr(matching, "timed", timed)
    arm = Arm(find_task("toy"), "cem", CEMConfig(budget=100))
    assert Worker(Machine()).do(Job(arm, (0,), timed=(arm,))) == [10_000]
    assert len(built) <= 5

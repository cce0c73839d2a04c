"""Decisions on MuJoCo models, beside `mujoco.rollout` on the very same steps."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import gymnasium
import numpy as np
import psutil
import torch
from torch import Tensor

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Contender, Row, interleave, ratio
from cmcgs_torch.core.states import map_state
from cmcgs_torch.envs import DMCEnv, DMCSimulator, MuJoCoSimulator
from cmcgs_torch.envs.gl import any_backend
from cmcgs_torch.envs.gym_states import simulator_of
from cmcgs_torch.envs.mujoco_physics import Physics

_FILE = "walker2d.xml"  # one of Gymnasium's
_TASKS = (_FILE, "Hopper-v5", "HalfCheetah-v5")
_ROWS = ((400,), (399, 300, 200, 100), (4000,))


def compare(setup: Setup) -> list[Row]:
    configs = {
        "cmcgs": CMCGSConfig(budget=setup.budget // 10),
        "cmcgs-fast": CMCGSConfig.fast(budget=setup.budget // 40),
        "one trajectory at a time": CMCGSConfig.control(budget=setup.budget // 48),
    }
    rows = []
    for task in _TASKS:
        for label, config in configs.items():
            env, simulator = _open(task, threads=1)
            name, two = f"{task}: {label}", f"{task}: {label}, 2 threads"
            contenders = {
                "mujoco.rollout": _replay(env, simulator, config),
                name: _decision(env, simulator, config),
                two: _decision(*_open(task, threads=2), config) if label == "cmcgs" else None,
            }
            times = interleave(contenders, setup.rounds)
            found = [ratio(times, name, "mujoco.rollout")]
            found += [ratio(times, two, name) | {"over": "1 thread"}] if two in times else []
            rows += [row | {"steps": config.budget} for row in found]
    return rows


def reserved(setup: Setup) -> list[Row]:
    """The address space that a new simulator has added, as it steps batches of more sizes."""
    rows, process = [], psutil.Process()
    with DMCEnv("cheetah-run", pixels=False) as env:
        env.reset(seed=0)
        before, simulator = process.memory_info().vms, DMCSimulator(env.task)
        for sizes in _ROWS:
            for size in sizes:
                state = map_state(lambda x, n=size: x.repeat(n, 1), simulator.capture([env]))
                simulator(state, torch.zeros(size, 6))
            added = process.memory_info().vms - before
            rows += [{"name": f"{', '.join(map(str, sizes))} rows", "reserved": added}]
    return rows


def _open(task: str, threads: int) -> tuple[Any, Any]:
    """An environment at its first state, and its simulator."""
    with any_backend():
        env: Any = gymnasium.make("Walker2d-v5" if task == _FILE else task).unwrapped
    if task == _FILE:
        path = files("gymnasium.envs.mujoco") / "assets" / _FILE
        simulator = MuJoCoSimulator(path, _forwards, frame_skip=env.frame_skip, threads=threads)
    else:
        simulator = simulator_of(env, threads)[0]
    env.reset(seed=0)
    return env, simulator


def _forwards(data: Any, action: Tensor) -> Tensor:
    return data.qvel[:, 0] - (data.qpos[:, 1] - 1.25).abs() - 0.001 * action.square().sum(1)


def _decision(env: Any, simulator: Any, config: CMCGSConfig, model: Any = None) -> Contender:
    """The same one each time."""
    low, high = env.action_space.low, env.action_space.high
    planner = CMCGS(model or simulator, low, high, config=config, features=simulator.features)

    def decide() -> None:
        planner.seed(0)
        planner.reset()
        planner(simulator.capture([env]))

    return decide


def _replay(env: Any, simulator: Any, config: CMCGSConfig) -> Callable[[], object]:
    """All of a decision's steps in one call, each from its state and its solver's warm start."""
    import mujoco.rollout

    calls = []

    def watched(state: Any, action: Tensor) -> Any:
        calls.append((state.physics.numpy().copy(), action.double().numpy()))
        return simulator(state, action)

    _decision(env, simulator, config, watched)()
    rows, controls = map(np.concatenate, zip(*calls, strict=True))
    size = mujoco.mj_stateSize(env.model, mujoco.mjtState.mjSTATE_FULLPHYSICS)
    return partial(
        mujoco.rollout.rollout,
        env.model,
        mujoco.MjData(env.model),
        rows[:, :size].copy(),
        controls[:, None].repeat(env.frame_skip, 1),
        initial_warmstart=rows[:, Physics(env.model).columns["qacc_warmstart"]].copy(),
    )

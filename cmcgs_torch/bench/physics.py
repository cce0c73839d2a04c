"""Decisions on MuJoCo models, beside `mujoco.rollout` on the very same steps."""

from collections.abc import Iterator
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
_TWO = ", 2 threads"
_ROWS = ((400,), (399, 300, 200, 100), (4000,))


def compare(setup: Setup) -> Iterator[Row]:
    configs = {
        "cmcgs": CMCGSConfig(budget=setup.budget // 10),
        "cmcgs-fast": CMCGSConfig.fast(budget=setup.budget // 40),
        "one trajectory at a time": CMCGSConfig.control(budget=setup.budget // 48),
    }
    for task in _TASKS:
        for label, config in configs.items():
            env, simulator = opened(task, threads=1)
            name, steps = f"{task}: {label}", _steps(env, simulator, config)
            contenders = {
                "mujoco.rollout": replay(env, [[*map(np.concatenate, zip(*steps, strict=True))]]),
                name: _decision(env, simulator, config),
            }
            bare = f"{task}: mujoco.rollout call by call"
            if label == "cmcgs":
                contenders[name + _TWO] = _decision(*opened(task, threads=2), config)
                contenders |= {bare: replay(env, steps), bare + _TWO: replay(env, steps, 2)}
            times = interleave(contenders, setup.rounds)
            found = [ratio(times, name, "mujoco.rollout")]
            threaded = (x for x in (name, bare) if x + _TWO in times)
            found += [ratio(times, x + _TWO, x) | {"over": "1 thread"} for x in threaded]
            yield from (row | {"steps": config.budget} for row in found)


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


def opened(task: str, threads: int) -> tuple[Any, Any]:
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


def _steps(env: Any, simulator: Any, config: CMCGSConfig) -> list[Any]:
    """The rows and the controls of each call that a decision makes."""
    calls = []

    def watched(state: Any, action: Tensor) -> Any:
        calls.append((state.physics.numpy().copy(), action.double().numpy()))
        return simulator(state, action)

    _decision(env, simulator, config, watched)()
    return calls


def replay(env: Any, calls: list[Any], threads: int = 1) -> Contender:
    """Each step from its state and its solver's warm start."""
    import mujoco.rollout

    pool = mujoco.rollout.Rollout(nthread=threads if threads > 1 else 0)
    roll_out = partial(pool.rollout, env.model, [mujoco.MjData(env.model) for _ in range(threads)])
    size = mujoco.mj_stateSize(env.model, mujoco.mjtState.mjSTATE_FULLPHYSICS)
    warm = Physics(env.model).columns["qacc_warmstart"]
    given = [
        (rows[:, :size].copy(), controls[:, None].repeat(env.frame_skip, 1), rows[:, warm].copy())
        for rows, controls in calls
    ]
    return lambda: [roll_out(x, u, initial_warmstart=start) for x, u, start in given]

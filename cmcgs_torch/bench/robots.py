"""Decisions of `auto` in mid-episode, beside `mujoco.rollout` on the very same steps."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.bench import physics
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, interleave, ratio
from cmcgs_torch.envs import MuJoCoSimulator

_UNSTABLE = ("InvertedDoublePendulum-v5", "Hopper-v5", "Walker2d-v5")
_PERIOD = 0.04  # seconds of one action
_BEFORE = 5  # decisions


def unstable(setup: Setup) -> Iterator[Row]:
    """Time decisions that sweep."""
    for task in _UNSTABLE:
        env, simulator = physics.opened(task, setup.threads)
        options: Any = {"features": simulator.features, "seed": 0}
        config = CMCGSConfig.auto(budget=setup.budget // 20)
        planner = CMCGS.for_space(simulator, env.action_space, config=config, **options)
        yield _timed(setup, task, planner, env, env.step)


def robots(setup: Setup) -> Iterator[Row]:
    """Time `simulator.planner()` on each XML file, or else on Gymnasium's ant."""
    import mujoco

    for path in setup.xml or [str(files("gymnasium") / "envs/mujoco/assets/ant.xml")]:
        simulator = MuJoCoSimulator(path, _moving, threads=setup.threads)
        model, data = simulator.model, mujoco.MjData(simulator.model)
        simulator.frame_skip = max(1, round(_PERIOD / model.opt.timestep))
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, data, 0)
        robot = SimpleNamespace(model=model, data=data, frame_skip=simulator.frame_skip)
        planner = simulator.planner(budget=setup.budget // 40, seed=0)
        yield _timed(setup, Path(path).name, planner, robot, partial(simulator.step, data))


def _moving(data: Any, action: Tensor) -> Tensor:
    return -(data.qvel[:, 0] - 0.3).abs() - 0.01 * data.qvel.square().sum(1)


def _timed(setup: Setup, name: str, planner: Any, env: Any, step: Callable[[Any], Any]) -> Row:
    simulator, calls = planner.model, []
    for _ in range(_BEFORE):
        step(planner(simulator.capture([env]))[0].numpy())
    saved = planner.state_dict()

    def watched(state: Any, action: Tensor) -> Any:
        calls.append((state.physics.numpy().copy(), action.double().numpy()))
        return simulator(state, action)

    def decide() -> None:
        planner.load_state_dict(saved)
        planner(simulator.capture([env]))

    planner.model = watched
    decide()
    planner.model = simulator
    steps = [[*map(np.concatenate, zip(*calls, strict=True))]]
    contenders = {"mujoco.rollout": physics.replay(env, steps, setup.threads), name: decide}
    return ratio(interleave(contenders, setup.rounds), name, "mujoco.rollout") | {
        "steps": len(steps[0][0])
    }

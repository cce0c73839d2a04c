"""DeepMind Control tasks as Gymnasium environments."""

import difflib
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from cmcgs_torch.envs.checks import check_render_mode, check_step
from cmcgs_torch.envs.gl import Owner, any_backend, choose_backend

INSTALL = "pip install --no-deps dm_control"
EPISODE_STEPS = 1000
ACTION_REPEATS = {
    "ball_in_cup": 6,
    "cartpole": 8,
    "cheetah": 4,
    "finger": 2,
    "reacher": 4,
    "walker": 2,
}
_OTHER_REPEAT = 2


@contextmanager
def _fitting_versions() -> Iterator[None]:
    """dm_control names the fields of one MuJoCo, and fails on one that lacks any of them."""
    try:
        yield
    except AttributeError as error:
        needs = "".join(x for x in metadata.requires("dm_control") or [] if x.startswith("mujoco"))
        fitting, found = re.search(r"\d[\d.]*", needs), metadata.version("mujoco")
        if not fitting or fitting[0] == found:
            raise
        raise ValueError(
            f"dm_control {metadata.version('dm_control')} was made for MuJoCo {fitting[0]}, and "
            f"fails on {found}; run `pip install mujoco=={fitting[0]}`, or upgrade both"
        ) from error


@cache
def _suite() -> Any:
    if not find_spec("dm_control"):
        raise ValueError(
            f"DeepMind Control tasks need dm_control: {INSTALL}. From Python 3.13 on, pip cannot "
            "bring it along, because it asks for labmaze, which has no wheel and is not used"
        )
    with any_backend(), _fitting_versions(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GLFW's, about the missing display
        from dm_control import suite
    # MuJoCo's notes on dm_control's own model files are nothing that a user can act on.
    logging.getLogger("absl").addFilter(lambda record: "deprecated" not in record.getMessage())
    return suite


def task_names() -> list[str]:
    # The LQR tasks have neither an end nor action bounds.
    return [f"{domain}-{name}" for domain, name in _suite().ALL_TASKS if domain != "lqr"]


def load_task(task: str, *, fast_render: bool = True) -> Any:
    """The dm_control environment of a name such as `cheetah-run`."""
    if task not in task_names():
        close = difflib.get_close_matches(task, task_names(), n=1, cutoff=0)[0]
        raise ValueError(f"unknown task {task!r}; did you mean {close}? Names are like walker-walk")
    with _fitting_versions():
        env = _suite().load(*task.split("-"))
    if fast_render:
        # Three to six times faster in software, and under one grey level apart on average.
        quality = env.physics.model.vis.quality
        quality.shadowsize, quality.offsamples = 256, 0
        quality.numslices, quality.numstacks = 14, 8
    return env


def default_repeat(task: str) -> int:
    return ACTION_REPEATS.get(task.partition("-")[0], _OTHER_REPEAT)


def flat_observation(observation: dict[str, Any]) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in observation.values()], dtype=np.float32)


class DMCEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A task seen through camera 0, or with `pixels=False` through its flattened state.

    Rewards add up over the action repeat. An episode is truncated after 1,000 control steps.
    Unless `MUJOCO_GL` is set, the first of EGL, OSMesa and GLFW that renders is used. A process
    that has rendered cannot be forked, so give vector environments `context="spawn"`.

    Args:
        task: A name such as `cheetah-run`.
        action_repeat: Control steps for each action. By default PlaNet's for the task.
        render_size: A frame's height and width.
        pixels: Whether the observation is the frame, or else the state.
        fast_render: Whether to render in a faster way, which changes a pixel by less than one grey
            level on average.
        render_mode: "rgb_array" for `render` to return a frame, or None.
    """

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012 (Gymnasium reads it off the class)

    def __init__(
        self,
        task: str,
        *,
        action_repeat: int | None = None,
        render_size: tuple[int, int] = (240, 320),
        pixels: bool = True,
        fast_render: bool = True,
        render_mode: str | None = None,
    ) -> None:
        self.action_repeat = default_repeat(task) if action_repeat is None else action_repeat
        if self.action_repeat < 1:
            raise ValueError(f"action_repeat is {action_repeat}; expected at least 1")
        self.max_steps = -(-EPISODE_STEPS // self.action_repeat)
        self.render_mode = check_render_mode(render_mode)
        self.task, self._env = task, load_task(task, fast_render=fast_render)
        self._pixels, self._render_size = pixels, render_size
        self._running, self._owner = False, Owner()
        if pixels:
            choose_backend()  # refuses now, and not at the first frame
        fps = 1 / (self._env.control_timestep() * self.action_repeat)
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": fps}
        bounds = self._env.action_spec()
        self.action_space = Box(np.float32(bounds.minimum), np.float32(bounds.maximum))
        if pixels:
            self.observation_space = Box(0, 255, (*render_size, 3), np.uint8)
        else:
            size = sum(int(np.prod(part.shape)) for part in self._env.observation_spec().values())
            self.observation_space = Box(-np.inf, np.inf, (size,), np.float32)

    @property
    def physics(self) -> Any:
        """dm_control's."""
        return self._env.physics

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            # As suite.load(task_kwargs={"random": seed}) does. NumPy takes a large one in words.
            words = [seed >> shift & 0xFFFFFFFF for shift in range(0, seed.bit_length(), 32)]
            self._env.task.random.seed(words if len(words) > 1 else seed)
        self._running = True
        return self._observe(self._env.reset()), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = check_step(action, self.action_space, self._running)
        reward = 0.0
        for _ in range(self.action_repeat):
            step = self._env.step(action)
            reward += float(step.reward)
            if step.last():
                self._running = False
                break
        terminated = bool(step.last() and step.discount == 0)
        return self._observe(step), reward, terminated, step.last() and not terminated, {}

    def render(self) -> Any:
        """The scene at 320 × 240, whatever size the observations have."""
        return self._draw((240, 320)) if self.render_mode else None

    def close(self) -> None:
        if self._env is not None and not self._owner.forked:
            self._env.physics.free()
            self._env = None
        self._running = False

    def _draw(self, size: tuple[int, int]) -> np.ndarray:
        self._owner.claim()
        return self._env.physics.render(*size, camera_id=0).copy()

    def _observe(self, step: Any) -> np.ndarray:
        if self._pixels:
            return self._draw(self._render_size)
        return flat_observation(step.observation)

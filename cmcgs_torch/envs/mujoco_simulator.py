"""Any MuJoCo model as a planner's model, with a reward that is written in torch."""

import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.config import at_least, one_of
from cmcgs_torch.core.context import takes_context, with_context
from cmcgs_torch.core.particles import Particles, Swarm
from cmcgs_torch.core.planner import OPTIONAL_FUNCTIONS, Planner, config_type
from cmcgs_torch.core.problem import checked_result
from cmcgs_torch.core.states import State, describe, map_state
from cmcgs_torch.envs import mujoco_actuators, mujoco_state
from cmcgs_torch.envs.mujoco_actuators import Actuators
from cmcgs_torch.envs.mujoco_physics import Physics, Stepped, require_awake
from cmcgs_torch.envs.mujoco_state import MuJoCoState, checked_step, sensor_columns, state_of
from cmcgs_torch.search.cmcgs import CMCGS

_BUDGET = 3000


class MuJoCoSimulator:
    """`simulator(state, action)` is a model, whose action is `ctrl`. It runs on the CPU.

    A simulation that diverges gets a NaN reward, which ends that trajectory alone. A step
    equals `mj_step` to the solver's tolerance. Sleeping bodies are refused. A simulator may be
    shared by threads, which take turns, and survives a fork.

    Args:
        model: An `MjModel`, or the path of an XML file. It is kept as `simulator.model` and not
            copied, so a change to it counts from the next step. A list holds variants of one
            robot, which all play each action, as the copies of `Particles` do.
        reward: `reward(data, action)` returns the rewards [N], or `(rewards, done)`. `data` has
            MjData's arrays as `mj_step` leaves them, as float64 tensors [N, ...], such as
            `data.qpos`, `data.sensordata` and `data.site_xpos`, and `data.sensor(name)`. It gets
            a plan's `context`, if it has that keyword.
        frame_skip: MuJoCo steps for each action.
        threads: That share the rows of a call.
        interpolation: With "hold", `ctrl` jumps to each action. With "linear", it ramps there
            within the `frame_skip`, so that the actions are the knots of a spline.
        risk: How much the variants' spread of rewards costs, as for `Particles`.
    """

    is_differentiable = False

    def __init__(
        self,
        model: Any,
        reward: Callable[..., Any],
        *,
        frame_skip: int = 1,
        threads: int = 1,
        interpolation: str = "hold",
        risk: float = 0.0,
    ) -> None:
        if not callable(reward):
            raise ValueError(f"reward is {reward!r}; expected a function of (data, action)")
        self.reward, self.frame_skip = reward, at_least(1).check("frame_skip", frame_skip)
        self.interpolation = one_of("hold", "linear").check("interpolation", interpolation)
        self.takes_context = takes_context(reward)
        has_variants = isinstance(model, list | tuple)
        self.models = _variants(model) if has_variants else [_loaded(model)]
        self._physics = Physics(self.models[0], threads)
        self._sensors = mujoco_state.sensor_places(self.model)
        self._fields: set[str] = set()  # that the reward has read, beyond the state
        self._particles = None
        if has_variants:
            self._particles = Particles(self._advance, len(self.models), risk=risk)
        elif risk:
            raise ValueError("risk weighs the spread between variants; pass a list of models")

    @property
    def model(self) -> Any:
        """The `MjModel`, or the first variant."""
        return self._physics.model

    @property
    def actuators(self) -> Actuators:
        """The bounds and the scales of `ctrl`."""
        return Actuators(self.model)

    @property
    def nominal(self) -> Callable[[State], Tensor] | None:
        """What holds each servo where it is, and is 0 for a motor. None if that is the middle."""
        is_plain = len(self.model.actuator_gainprm) != self.model.nu
        return None if is_plain or self.actuators.rest_in_the_middle else self._rest

    def planner(self, kind: type[Planner[Any]] = CMCGS, **options: Any) -> Any:
        """Make a planner that knows the actuators' bounds, their scales and their nominal action.

        Args:
            kind: The planner's class. CMCGS gets its preset `auto`, and MPPI and iCEM `fast`.
            options: Keywords of that class, such as `constraint` or `seed`, and fields of its
                config, such as `budget`, which is 3,000 by default. With variants, a constraint
                or a head gets the states of each.

        Returns:
            The planner.
        """
        config_kind: Any = isinstance(kind, type) and config_type(kind)
        if not config_kind:
            raise ValueError(f"kind is {kind!r}; expected a planner's class, such as CMCGS or MPPI")
        names = {"horizon", *(x.name for x in fields(config_kind))}
        settings = {name: options.pop(name) for name in names & set(options)}
        actuators, config = self.actuators, options.pop("config", None)
        if config is None:
            make = getattr(config_kind, "auto", getattr(config_kind, "fast", config_kind))
            config = make(
                **settings if "time_limit" in settings else {"budget": _BUDGET} | settings
            )
        elif settings:
            raise ValueError(f"{min(settings)} belongs in the config that you pass; set it there")
        if config.initial_std is None:
            config = replace(config, initial_std=actuators.std.tolist())
        for name in (*OPTIONAL_FUNCTIONS, "features"):
            if options.get(name):
                options[name] = self.head(options[name])
        if self._particles and callable(options.get("nominal")):
            options["nominal"] = self.head(options["nominal"])
        if issubclass(kind, CMCGS):
            options["features"] = options.get("features") or self.features
        return kind(self, actuators.low, actuators.high, config=config, **options)

    def head(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Apply a function of one model's states to all variants, as `Particles.head` does.

        Args:
            function: A constraint, a value, a policy or features.

        Returns:
            What a planner on this simulator takes. Without variants, that is the function itself.
        """
        return self._particles.head(function) if self._particles else function

    @staticmethod
    def features(state: State) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            state: N rows.

        Returns:
            The positions and velocities [N, nq + nv], averaged over any variants.
        """
        own = state.copies if isinstance(state, Swarm) else state
        joints = torch.cat([own.qpos, own.qvel], dim=-1)
        return joints if own is state else joints.mean(1)

    def capture(self, datas: Sequence[Any]) -> Any:
        """Read the root states. Their sensors are computed afresh.

        Args:
            datas: B `MjData`s, or environments that have one as `data`.

        Returns:
            The B states, as a `MuJoCoState`. With variants, that is their field `copies`, and has
            tensors [B, variants, ...].
        """
        import mujoco

        for model in self.models:
            require_awake(model)
        given = datas if isinstance(datas, Sequence) else [datas]
        found = [x if isinstance(x, mujoco.MjData) else _data_of(x) for x in given]
        if not found or not all(isinstance(x, mujoco.MjData) for x in found):
            raise ValueError(f"capture was given {datas!r}; expected a list of MjData")
        for data in found:
            self._validate(data)
        physics, rows = self._physics, np.stack([self._physics.read(x) for x in found])
        sensed = np.stack([physics.sense(row, self.model) for row in rows])
        state = state_of(rows, physics, "cpu", sensed, self._sensors)
        return self._particles.spread(state) if self._particles else state

    def step(self, data: Any, action: Any) -> None:
        """Play one action in an `MjData`, on its own model, as the rollouts play it.

        Args:
            data: It advances by `frame_skip` steps.
            action: [A] or [1, A].
        """
        import mujoco

        if not isinstance(data, mujoco.MjData):
            raise ValueError(f"step was given {data!r}; expected an MjData")
        action = torch.as_tensor(action).detach().to("cpu", torch.float64)
        if action.shape not in ((data.model.nu,), (1, data.model.nu)):
            raise ValueError(f"the action has shape {describe(action)}; expected [{data.model.nu}]")
        if self.interpolation == "hold":
            data.ctrl = action.flatten().numpy()
            mujoco.mj_step(data.model, data, self.frame_skip)
            return
        for control in self._ramps(data.ctrl[None], action.reshape(1, -1).numpy())[0]:
            data.ctrl = control
            mujoco.mj_step(data.model, data)

    def validate_bounds(self, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse bounds that pin an actuator without limits to 0. A new planner calls this.

        Args:
            low, high: The planner's.
        """
        mujoco_actuators.validate_bounds(self.model, low, high)

    def __call__(self, state: Any, action: Tensor, context: State | None = None) -> tuple[Any, ...]:
        return (self._particles or self._advance)(state, action, context)

    def _advance(
        self, state: MuJoCoState, action: Tensor, context: State | None = None
    ) -> tuple[Any, ...]:
        """Step rows that come in one block for each variant."""
        physics = self._physics
        rows, controls = checked_step(state, action, physics)
        if self.interpolation == "linear":
            controls = self._ramps(rows[:, physics.columns["ctrl"]], controls)
        each = len(rows) // len(self.models)
        models = [x for x in self.models for _ in range(each)] if self._particles else None

        def step(*more: str) -> Stepped:
            self._fields = self._fields | {*more}
            return physics.step(rows, controls, self.frame_skip, self._fields, models)

        stepped, device = step(), action.device
        after = state_of(stepped.rows, physics, device, stepped.fields["sensordata"], self._sensors)
        data = _Data(physics, stepped, step, self._sensors, device)
        paid = with_context(self.reward, context)(data, action)
        parts = paid if isinstance(paid, tuple) else (paid,)
        _, reward, *done = checked_result((after, *parts), None, len(rows))
        if stepped.diverged.any():
            diverged = torch.from_numpy(stepped.diverged).to(reward.device)
            reward = reward.where(~diverged, torch.nan)
            done = [x.masked_fill(diverged, 1) for x in done]
        return after, reward, *done

    def _ramps(self, last: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Give each substep's controls [N, frame_skip, A], which end on `controls` [N, A]."""
        share = np.arange(1, self.frame_skip + 1)[:, None] / self.frame_skip
        return last[:, None] * (1 - share) + controls[:, None] * share

    def _rest(self, state: Any) -> Tensor:
        own = map_state(lambda x: x[:, 0], state.copies) if isinstance(state, Swarm) else state
        return self.actuators.rest(own.qpos)

    def _validate(self, data: Any) -> None:
        if data.model is self.model:
            return
        if difference := mujoco_state.size_difference(self.model, data.model):
            raise ValueError(
                f"this MjData is of a model with {difference} in the simulator's; make it with "
                "mujoco.MjData(simulator.model)"
            )
        mujoco_state.require_same_scene(self.models, data.model)


class _Data:
    """What a reward reads. The first use of a field beyond the state repeats the step, for it."""

    def __init__(
        self,
        physics: Physics,
        stepped: Stepped,
        again: Callable[[str], Stepped],
        sensors: str,
        device: Any,
    ) -> None:
        self._physics, self._stepped, self._again, self._device = physics, stepped, again, device
        self._sensors = sensors

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        found = self._stepped.fields.get(name, self._physics.field(self._stepped.rows, name))
        if name not in self._physics.shapes:
            raise ValueError(
                f"the reward reads data.{name}; expected an array of MjData that this model "
                "fills and whose size is fixed, such as qpos, xpos or sensordata"
            )
        found = self._again(name).fields[name] if found is None else found
        vars(self)[name] = tensor = torch.from_numpy(found.copy()).to(self._device)
        return tensor

    def sensor(self, name: str) -> Tensor:
        """A sensor's values [N, dim]."""
        return self.sensordata[:, sensor_columns(self._sensors, name)]


def _data_of(env: Any) -> Any:
    return getattr(getattr(env, "unwrapped", env), "data", None)


def _variants(given: Sequence[Any]) -> list[Any]:
    if not (models := [_loaded(model) for model in given]):
        raise ValueError("the list of models is empty; give at least one")
    for place, model in enumerate(models):
        if difference := mujoco_state.any_size_difference(models[0], model):
            raise ValueError(
                f"variant {place} has {difference} in the first; variants must have the same "
                "sizes, and differ only in values such as masses, frictions and gains"
            )
    return models


def _loaded(model: Any) -> Any:
    import mujoco

    if isinstance(model, str) and model.lstrip().startswith("<"):
        raise ValueError("model is XML text; pass mujoco.MjModel.from_xml_string(text), or a path")
    if isinstance(model, str | os.PathLike):
        if not os.path.isfile(path := os.path.expanduser(model)):
            raise ValueError(f"{path} is no file; give the path of a MuJoCo XML file")
        try:
            model = mujoco.MjModel.from_xml_path(path)
        except ValueError as error:
            raise ValueError(f"MuJoCo cannot load {path}: {' '.join(str(error).split())}") from None
    if not isinstance(model, mujoco.MjModel):
        raise ValueError(f"model is a {type(model).__name__}; expected an MjModel, or a path")
    if not model.nu:
        raise ValueError("this model has no actuator, so there is nothing to plan; add one")
    return model

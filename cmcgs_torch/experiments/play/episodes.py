"""Play episodes of one arm, and measure them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.spaces import samples_of
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.envs import GymSimulator, MuJoCoSimulator, chance
from cmcgs_torch.envs.agreement import SIMULATORS, Agreement
from cmcgs_torch.envs.checks import episode_length
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.environments import actuators_for, make_env, root_states
from cmcgs_torch.experiments.grid.planners import make_planner, weighs_value
from cmcgs_torch.experiments.grid.task import Task
from cmcgs_torch.experiments.grid.users import seeded
from cmcgs_torch.experiments.play.audit import Audit, Visit
from cmcgs_torch.experiments.play.video import recording
from cmcgs_torch.machine import hardware, kernels, now

_ROUNDING = 1e-6  # by which a real step may exceed a constraint

Tick = Callable[[float], object]  # called with the episodes, or parts of them, just played


class Step(NamedTuple):
    """One decision of the N episodes that were still running."""

    rows: np.ndarray  # their places among all
    state: State
    action: Tensor
    observations: Sequence[Any]  # that followed
    rewards: np.ndarray
    going: np.ndarray
    infos: Sequence[dict[str, Any]]
    terminated: Sequence[bool]

    def visit(self, index: int) -> Visit:
        whole = (self.state, self.action, torch.from_numpy(self.rewards))
        return map_state(lambda leaf: leaf[index, None], whole)


def steps(
    task: Task,
    envs: Sequence[Any],
    observations: Sequence[Any],
    decide: Callable[[State], Tensor],
    device: str,
    seeds: Sequence[int] | None = None,
) -> Iterator[Step]:
    """The episodes go in step, from their first observations until all have ended.

    Each environment has global random numbers of its own, from its seed, which no planner moves.
    """
    luck = [chance.global_states(seed, 1) for seed in seeds or range(len(envs))]

    def play(row: int, action: np.ndarray) -> Any:
        with chance.drawing_from(chance.GLOBAL, luck[row]):
            return envs[row].step(action)

    rows: np.ndarray = np.arange(len(envs))
    last: Any = (None, None)
    while len(rows):
        live = [envs[row] for row in rows]
        state = root_states(task, live, observations, last, device)
        action = decide(state)
        results = map(play, rows, samples_of(action, live[0].action_space))
        observations, rewards, terminated, truncated, infos = zip(*results, strict=True)
        going = ~np.logical_or(terminated, truncated).ravel()
        paid = np.ravel(rewards).astype(float)
        yield Step(rows, state, action, observations, paid, going, infos, terminated)
        rows, last = rows[going], (state, action)
        if not going.all():
            observations = [x for x, kept in zip(observations, going, strict=True) if kept]
            last = map_state(lambda leaf: leaf[torch.from_numpy(going)], last)  # noqa: B023


def timed(planner: Planner[Any], state: State) -> tuple[Plan, float]:
    """A decision and its seconds, without those of compiling and capturing."""
    start = now() - planner.compile_seconds
    plan = planner.plan(state)
    return plan, now() - planner.compile_seconds - start


class Player:
    """Holds an arm's planner, so that it is built and warmed up once."""

    def __init__(self, arm: Arm, task: Task, device: str) -> None:
        self.arm, self.task, self.device = arm, task, device
        with make_env(task) as env:
            self.action_space = env.action_space
            self._actuators = actuators_for(task, env, arm.source.exact)
            self.length = min(filter(None, [episode_length(env), arm.max_decisions]), default=None)
        self.planner = self.planner_for(arm)
        self._warm: set[int] = set()  # batch sizes

    def planner_for(self, arm: Arm) -> Any:
        task = self.task
        extras = {x: getattr(task, x) for x in ("features", "value", "policy", "constraint")}
        config, space = arm.config, self.action_space
        if actuators := self._actuators:
            space = Box(actuators.low, actuators.high, dtype=np.float64)
            config = replace(config, initial_std=config.initial_std or actuators.std.tolist())
            if (
                arm.entry.kind.takes_start
                and task.features
                and not isinstance(task.model, MuJoCoSimulator)
            ):
                extras["nominal"] = lambda x: actuators.rest(task.features(x)[:, : actuators.nq])
        return make_planner(arm.entry, config, task.model, space, **extras)

    def play(
        self, seeds: Sequence[int], videos: Path | None = None, tick: Tick = lambda _: None
    ) -> list[dict[str, Any]]:
        """One record per seed."""
        arm, task, count = self.arm, self.task, len(seeds)
        returns, lengths, model_steps, seconds, violations, late = np.zeros((6, count))
        goals: dict[int, bool] = {}
        decided: list[tuple[Plan, float]] = []

        def decide(state: State) -> Tensor:
            decided.append(timed(self.planner, state))
            if agreement:
                agreement.before(state, decided[-1][0].action)
            if audit:
                audit.before(state, decided[-1][0].action)
            return decided[-1][0].action

        with ExitStack() as stack:
            envs, observations = self.begin(stack, seeds, render=bool(videos))
            agreement, audit = self._checks(envs[0])
            name = f"{spelling.file_name(arm.task)}_{spelling.file_name(arm.planner)}"
            name += f"_{arm.budget}_{spelling.file_name(arm.variant)}" if arm.variant else ""
            writers = [
                stack.enter_context(recording(videos / f"{name}_{seed}.mp4", env))
                for seed, env in zip(seeds, envs, strict=True)
                if videos
            ]
            for step in steps(self.task, envs, observations, decide, self.device, seeds):
                (plan, elapsed), rows = decided.pop(), step.rows
                if agreement:
                    agreement.after(step.rewards, step.terminated, step.going)
                returns[rows] += step.rewards
                lengths[rows] += 1
                model_steps[rows] += plan.model_steps.tolist()
                seconds[rows] += elapsed / len(rows)
                for row, info in zip(rows, step.infos, strict=True):
                    if "is_success" in info:
                        goals[row] = goals.get(row) or bool(info["is_success"])
                if audit:
                    audit.after(step.visit(0))
                if task.constraint:
                    violations[rows] += self._violations(step, [envs[row] for row in rows])
                if limit := arm.config.time_limit:
                    late[rows] += plan.expected_return.isnan().numpy(force=True) | (elapsed > limit)
                for row in rows if writers else ():
                    writers[row]()
                tick(len(rows) / self.length if self.length else 0)
                if lengths.max() == arm.max_decisions:
                    break
                # A terminal root would hold up the others: its budget buys many one-step tries.
                self.planner.keep_roots(step.going.tolist())
        tick(count - (lengths.sum() / self.length if self.length else 0))
        error = audit and audit.finish()
        if not np.isfinite(returns).all():
            raise ValueError(f"{arm.task} gave a reward that is not finite; check the environment")
        return [
            {
                "task": arm.task,
                "planner": arm.planner,
                "seed": seed,
                "return": float(returns[row]),
                "decisions": int(lengths[row]),
                "model_steps_per_decision": float(model_steps[row] / lengths[row]),
                "seconds_per_decision": float(seconds[row] / lengths[row]),
                "budget": arm.config.budget,
                "batch": count,
                "precision": self.task.precision,
                "hardware": hardware(self.device),
                "kernels": kernels(self.device),
            }
            | ({"variant": arm.variant} if arm.variant else {})
            | ({"matched_to": arm.matched_to} if arm.matched_to else {})
            | ({"success": goals[row]} if row in goals else {})
            | ({"heads": self._heads()} if task.value or task.policy else {})
            | ({"violations": int(violations[row])} if task.constraint else {})
            | ({"missed_deadlines": int(late[row])} if arm.config.time_limit else {})
            | ({} if error is None else {"reward_error": error})
            for row, seed in enumerate(seeds)
        ]

    def _checks(self, env: Any) -> tuple[Agreement | None, Audit | None]:
        """Hold a simulator to each step, and any other model of unknown worth to the rewards."""
        task, source = self.task, self.arm.source
        is_robot = isinstance(task.model, MuJoCoSimulator)  # whose reward is its user's own
        exact = isinstance(task.model, SIMULATORS) and not (task.observe or task.approximate)
        exact = exact and len(getattr(task.model, "models", ())) < 2
        audited = task.suspects or (source.is_users and (is_robot or not exact))
        repeat = getattr(env, "action_repeat", 1) if source.is_learned else None
        return (
            Agreement(task.model, env) if exact else None,
            Audit(task, source.name, repeat) if audited else None,
        )

    @torch.no_grad()
    def _violations(self, step: Step, envs: list[Any]) -> np.ndarray:
        """Mark the episodes whose real step broke the constraint."""
        assert self.task.constraint
        after = root_states(self.task, envs, step.observations, step[1:3], self.device)
        values = self.task.constraint(after, step.action).reshape(len(envs), -1)
        return ~(values <= _ROUNDING).all(1).numpy(force=True)

    def _heads(self) -> str:
        """Name the heads that the planner uses."""
        config, planner = vars(self.arm.config), self.planner
        guided = config.get("policy_share", not self.arm.entry.searches)
        used = {
            "value": planner.value and weighs_value(config),
            "policy": planner.policy and guided,
        }
        return " and ".join(name for name in used if used[name]) or "none"

    def begin(
        self, stack: ExitStack, seeds: Sequence[int], *, render: bool = False, warm: bool = True
    ) -> tuple[list[Any], list[Any]]:
        """Fresh environments with their first observations, and fresh random numbers."""
        task, count = self.task, len(seeds)
        # On copies of one root, so that too large a batch fails at once.
        if warm and count not in self._warm:
            with make_env(task) as env, seeded(0):
                seen = [env.reset(seed=0)[0]] * count
                self.planner(root_states(task, [env] * count, seen, (None, None), self.device))
            self._warm.add(count)
        # The length comes first, because SeedSequence ignores trailing zeros.
        for_model, for_planner = map(int, np.random.SeedSequence([count, *seeds]).generate_state(2))
        stack.enter_context(chance.seeded(for_model))
        stack.enter_context(seeded(for_model))
        if task.seed:
            task.seed(for_model)
        elif isinstance(task.model, GymSimulator):
            task.model.seed(for_model)
        self.planner.seed(for_planner)
        self.planner.reset()
        envs, observations = [], []
        for seed in seeds:
            with chance.seeded(seed, 0):
                envs.append(stack.enter_context(make_env(task, render=render)))
                observations.append(envs[-1].reset(seed=seed)[0])
        return envs, observations

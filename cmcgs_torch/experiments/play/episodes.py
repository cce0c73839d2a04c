"""Play episodes of one arm, and measure them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.planner import Planner
from cmcgs_torch.core.spaces import samples_of
from cmcgs_torch.core.states import State, map_state
from cmcgs_torch.envs import GymSimulator, chance
from cmcgs_torch.envs.agreement import SIMULATORS, Agreement
from cmcgs_torch.envs.checks import episode_length
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import Arm
from cmcgs_torch.experiments.grid.environments import make_env, root_states
from cmcgs_torch.experiments.grid.planners import make_planner
from cmcgs_torch.experiments.grid.task import Task
from cmcgs_torch.experiments.grid.users import seeded
from cmcgs_torch.experiments.play.audit import Visit, audit
from cmcgs_torch.experiments.play.video import recording
from cmcgs_torch.machine import hardware, kernels, now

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
            self.length = min(filter(None, [episode_length(env), arm.max_decisions]), default=None)
        self.planner = self.planner_for(arm)
        self._warm: set[int] = set()  # batch sizes

    def planner_for(self, arm: Arm) -> Any:
        task = self.task
        extras = {x: getattr(task, x) for x in ("features", "value", "policy", "constraint")}
        return make_planner(arm.entry, arm.config, task.model, self.action_space, **extras)

    def play(
        self, seeds: Sequence[int], videos: Path | None = None, tick: Tick = lambda _: None
    ) -> list[dict[str, Any]]:
        """One record per seed."""
        arm, task, count = self.arm, self.task, len(seeds)
        returns, lengths, model_steps, seconds = np.zeros((4, count))
        goals: dict[int, bool] = {}
        decided: list[tuple[Plan, float]] = []
        visits: list[Visit] = []

        def decide(state: State) -> Tensor:
            decided.append(timed(self.planner, state))
            if agreement:
                agreement.before(state, decided[-1][0].action)
            return decided[-1][0].action

        with ExitStack() as stack:
            envs, observations = self.begin(stack, seeds, render=bool(videos))
            checked = isinstance(task.model, SIMULATORS) and not task.observe
            agreement = checked and Agreement(task.model, envs[0], strict=arm.source.exact)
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
                visits += [step.visit(0)] if task.suspects else []
                for row in rows if writers else ():
                    writers[row]()
                tick(len(rows) / self.length if self.length else 0)
                if lengths.max() == arm.max_decisions:
                    break
                # A terminal root would hold up the others: its budget buys many one-step tries.
                self.planner.keep_roots(step.going.tolist())
        tick(count - (lengths.sum() / self.length if self.length else 0))
        if visits:
            audit(task, visits, getattr(envs[0], "action_repeat", 1), arm.task)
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
            for row, seed in enumerate(seeds)
        ]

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

"""Play episodes of one arm, and measure them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cmcgs_torch.core.planner import Plan, Planner
from cmcgs_torch.experiments.machine import hardware, kernels, now
from cmcgs_torch.experiments.planners import make_planner
from cmcgs_torch.experiments.settings import Arm, Settings
from cmcgs_torch.experiments.tasks import Policy, open_task
from cmcgs_torch.experiments.video import recording


def timed(planner: Planner[Any], state: Any) -> tuple[Plan, float]:
    """A decision and its seconds, without those of compiling and capturing."""
    start = now() - planner.compile_seconds
    plan = planner.plan(state)
    return plan, now() - planner.compile_seconds - start


class Player:
    """Holds an arm's model and planner, so that they are loaded and warmed up once."""

    def __init__(self, arm: Arm, settings: Settings) -> None:
        self.arm, self.settings = arm, settings
        self.task = open_task(arm.task, arm.checkpoint, settings)
        with self.task.make_env() as env:
            self.action_space = env.action_space
        self.planner = self.planner_for(arm)
        self._warm: set[int] = set()  # batch sizes

    def planner_for(self, arm: Arm) -> Any:
        task = self.task
        return make_planner(arm.planner, arm.config, task.model, self.action_space, **task.extras)

    @contextmanager
    def environments(self, seeds: Sequence[int]) -> Iterator[tuple[list[Any], np.ndarray]]:
        """Fresh environments, with their first observations."""
        with ExitStack() as stack:
            envs = [stack.enter_context(self.task.make_env()) for _ in seeds]
            yield envs, np.stack([e.reset(seed=s)[0] for e, s in zip(envs, seeds, strict=True)])

    def play(
        self, seeds: Sequence[int], videos: Path | None, tick: Callable[[int], object]
    ) -> list[dict[str, Any]]:
        """One record per seed. The episodes go in step, through one planner."""
        arm, count = self.arm, len(seeds)
        returns, lengths, steps, seconds = np.zeros((4, count))
        rows = np.arange(count)  # of the episodes that go on

        def decide(state: Any) -> torch.Tensor:
            plan, elapsed = timed(self.planner, state)
            steps[rows] += plan.model_steps.tolist()
            seconds[rows] += elapsed / len(rows)
            return plan.action

        infos: list[dict[str, Any]] = [{}] * count
        with self.environments(seeds) as (envs, observations), ExitStack() as stack:
            policy, writers = self._start(decide, seeds, envs, observations), []
            if videos:
                paths = [videos / f"{arm.task}_{arm.planner}_{seed}.mp4" for seed in seeds]
                writers = [
                    stack.enter_context(recording(*x)) for x in zip(paths, envs, strict=True)
                ]
            while len(rows) and lengths.max() != self.settings.max_decisions:
                going = []
                for row, action in zip(rows, policy(observations[rows]), strict=True):
                    observations[row], reward, *ended, infos[row] = envs[row].step(action)
                    returns[row] += reward
                    lengths[row] += 1
                    going.append(not any(ended))
                    if writers:
                        writers[row]()
                tick(len(rows))
                # A terminal root would hold up the others: its budget buys many one-step tries.
                self.planner.keep_roots(going)
                rows = rows[going]
        return [
            {
                "task": arm.task,
                "planner": arm.planner,
                "seed": seed,
                "return": float(returns[row]),
                "decisions": int(lengths[row]),
                "model_steps_per_decision": float(steps[row] / lengths[row]),
                "seconds_per_decision": float(seconds[row] / lengths[row]),
                "budget": arm.config.budget,
                "batch": count,
                "precision": self.task.precision,
                "hardware": hardware(self.settings.device),
                "kernels": kernels(self.settings.device),
            }
            | ({"variant": arm.variant} if arm.variant else {})
            | ({"success": infos[row]["is_success"]} if "is_success" in infos[row] else {})
            for row, seed in enumerate(seeds)
        ]

    def _start(
        self, decide: Any, seeds: Sequence[int], envs: list[Any], observations: np.ndarray
    ) -> Policy:
        if len(seeds) not in self._warm:
            self.task.start(self.planner, 0, envs)(observations)
            self._warm.add(len(seeds))
        # The length comes first, because SeedSequence ignores trailing zeros.
        for_world, for_planner = np.random.SeedSequence([len(seeds), *seeds]).generate_state(2)
        self.planner.seed(int(for_planner))
        self.planner.reset()
        return self.task.start(decide, int(for_world), envs)

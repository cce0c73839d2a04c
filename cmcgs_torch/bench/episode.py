"""Where the time of an episode from pixels goes."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from cmcgs_torch.bench.contenders import Arena, searches
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, seconds
from cmcgs_torch.envs import DMCEnv
from planet import Agent

_DECISIONS = 10  # a round


def measure(setup: Setup) -> Iterator[Row]:
    """For the small budgets, where the rest weighs most. Nothing for weights without a task."""
    for name, config in searches(setup)[1:]:
        if (arena := Arena(setup, config=config)).world.spec.task is None:
            break
        spent = _play(arena, _DECISIONS * setup.rounds)
        for part, x in spent.items():
            share = x / sum(spent.values())
            yield {"name": f"{name}: {part}", "steps": config.budget, "seconds": x, "share": share}


def _play(arena: Arena, decisions: int) -> dict[str, float]:
    """Seconds a decision."""
    spec, planner, spent = arena.world.spec, arena.planner(), Counter[str]()
    assert spec.task
    planner(arena.roots)

    def timed(part: str, function: Any, *arguments: Any) -> Any:
        result = []
        spent[part] += seconds(lambda: result.append(function(*arguments)))  # type: ignore[assignment]
        return result[0]

    agent = Agent(arena.world, lambda latent: timed("planning", planner, latent))
    view: dict[str, Any] = {"render_size": spec.render_size, "pixels": not spec.observation_size}
    with DMCEnv(spec.task, action_repeat=spec.action_repeat, **view) as env:
        frame = env.reset(seed=0)[0]
        for _ in range(decisions):
            action = timed("encoding", agent.act, frame)
            frame, _, *ended, _ = timed("physics and rendering", env.step, action)
            frame = env.reset()[0] if any(ended) else frame
    spent["encoding"] -= spent["planning"]
    return {part: total / decisions for part, total in spent.items()}

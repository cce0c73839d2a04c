"""`cmcgs explain`: why a planner did what it did, in one decision of an episode."""

from contextlib import ExitStack
from itertools import count
from pathlib import Path

import torch
from torch import Tensor

from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.spaces import is_vector
from cmcgs_torch.core.states import State
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.arms import resolve
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.play.episodes import Player, steps
from cmcgs_torch.experiments.play.forecast import foreseen_rewards
from cmcgs_torch.experiments.report.explanation import FORMATS, Explanation, save
from cmcgs_torch.machine import set_up_process
from cmcgs_torch.outputs import require_free
from planet import World


def explain(settings: Settings, decision: int, out: Path | None) -> tuple[Explanation, Path]:
    """Play up to that decision, counted from 0, and then its whole plan without planning again."""
    grid = resolve(settings)
    arm, machine = grid.arms[0], grid.machine
    name = f"{arm.task}-{arm.planner}-seed{settings.seed}-decision{decision}"
    out = out or Path("runs", "explain", f"{spelling.file_name(name)}.png")
    if out.suffix.lower() not in FORMATS:
        raise ValueError(f"--out is {out}; expected a file that ends in {', '.join(FORMATS)}")
    require_free([out])
    arm.source.identify()  # refuses weights that do not fit
    set_up_process(machine.threads, machine.device)
    player = Player(arm, arm.source.open(machine), machine.device)
    if not is_vector(player.action_space):
        raise ValueError(f"{arm.task} has the actions {player.action_space}; only a Box is drawn")
    plan, foreseen, paid = _play(player, settings.seed, decision)
    title = f"{arm.planner} on {arm.task}, seed {settings.seed}, decision {decision}"
    world = getattr(player.task.model, "__self__", None)
    if isinstance(world, World) and world.spec.blends_value:
        title += " (this model's reward blends in a learned value)"
    explanation = Explanation(title, plan, foreseen, paid, player.action_space)
    save(explanation, out)
    return explanation, out


@torch.no_grad()
def _play(player: Player, seed: int, decision: int) -> tuple[Plan, Tensor, list[float]]:
    """The plan, the model's rewards for it [H, samples], and the environment's."""
    numbers, paid = count(), list[float]()
    made: list[tuple[Plan, Tensor]] = []

    def decide(state: State) -> Tensor:
        if (number := next(numbers)) < decision:
            return player.planner(state)
        if number == decision:
            plan = player.planner.plan(state, trace=True)
            actions = plan.sequence.transpose(0, 1)
            made.append((plan, foreseen_rewards(player.task, state, actions)[:, 0]))
        return made[0][0].sequence[:, number - decision]

    with ExitStack() as stack:
        begun = player.begin(stack, [seed], warm=False)
        for step in steps(player.task, *begun, decide, player.device):
            paid += [float(step.rewards[0])] * len(made)
            if made and len(paid) == len(made[0][1]):
                break
    if not made:
        last = next(numbers) - 1
        raise ValueError(f"--decision is {decision}, and this episode's last was {last}; lower it")
    return *made[0], paid

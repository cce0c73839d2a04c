"""Each adapter beside its host's own planner, on the host's pendulum and at equal steps.

    python scripts/hosts.py --episodes 20

It needs the `hosts` extra, and prints a Markdown table.
"""

import argparse
import contextlib
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from cmcgs_torch import CMCGSConfig, machine
from cmcgs_torch.bench.pendulum import TORQUE, cost, dynamics
from cmcgs_torch.experiments.report.formats import as_markdown
from cmcgs_torch.experiments.results.intervals import estimate
from cmcgs_torch.experiments.results.summary import interval
from planet.atomic import write_json

HORIZON, SAMPLES, ITERATIONS = 15, 50, 4
STEPS = HORIZON * SAMPLES * ITERATIONS


def in_torchrl(ours: bool, seed: int, decisions: int) -> float:
    from torchrl.envs import PendulumEnv
    from torchrl.modules import CEMPlanner

    from cmcgs_torch.adapters.torchrl import CMCGSPlanner

    env, model = PendulumEnv(seed=seed), PendulumEnv()
    if ours:
        config = CMCGSConfig.fast(budget=STEPS, max_depth=HORIZON)
        policy = CMCGSPlanner(model, config=config, seed=seed)
    else:
        policy = CEMPlanner(model, HORIZON, ITERATIONS, SAMPLES, SAMPLES // 10)
    return env.rollout(decisions, policy)["next", "reward"].sum().item()


def in_pytorch_mppi(ours: bool, seed: int, decisions: int) -> float:
    from pytorch_mppi import MPPI

    from cmcgs_torch.adapters.pytorch_mppi import Controller

    bounds: dict[str, Any] = {"u_min": torch.tensor(-TORQUE), "u_max": torch.tensor(TORQUE)}
    sizes: dict[str, Any] = {"num_samples": SAMPLES * ITERATIONS, "horizon": HORIZON}
    # The noise is that of the library's own pendulum example.
    planner = (Controller if ours else MPPI)(
        dynamics, cost, 2, torch.tensor(10.0), **sizes, **bounds
    )
    env: Any = gymnasium.make("Pendulum-v1").unwrapped
    env.reset(seed=seed)
    return sum(env.step(planner.command(env.state).numpy())[1] for _ in range(decisions))


class PendulumCost:
    """A model in stable-worldmodel's sense, which scores whole sequences [B, N, H, A]."""

    def get_cost(self, info: dict[str, Any], sequences: Tensor) -> Tensor:
        x, y, speed = info["state"][:, :, -1].flatten(0, 1).T
        state, total = torch.stack([torch.atan2(y, x), speed], dim=1), torch.zeros_like(x)
        for action in sequences.flatten(0, 1).clamp(-TORQUE, TORQUE).unbind(1):
            state, total = dynamics(state, action), total + cost(state, action)
        return total.view(sequences.shape[:2])


def in_stable_worldmodel(ours: bool, seed: int, decisions: int) -> float:
    import stable_worldmodel as swm

    from cmcgs_torch.adapters.stable_worldmodel import Solver

    sizes: dict[str, Any] = {"num_samples": SAMPLES, "n_steps": ITERATIONS, "topk": SAMPLES // 10}
    solver = (Solver if ours else swm.solver.CEMSolver)(
        PendulumCost(), **sizes, var_scale=TORQUE, seed=seed
    )
    policy = swm.policy.WorldModelPolicy(solver, swm.PlanConfig(HORIZON, receding_horizon=1))
    world = swm.World("swm/PendulumControl-v1", 1, None, decisions, False, add_pixels=False)
    world.set_policy(policy)
    world.reset(seed=seed)
    info, total = world.infos, 0.0
    for _ in range(decisions):
        with contextlib.redirect_stdout(io.StringIO()):  # its solver prints each time
            action = policy.get_action(info)
        _, reward, _, _, info = world.envs.step(action)
        total += float(reward[0])
    world.close()
    return total


HOSTS: dict[str, tuple[str, Callable[[bool, int, int], float]]] = {
    "TorchRL": ("CEMPlanner", in_torchrl),
    "pytorch_mppi": ("MPPI", in_pytorch_mppi),
    "stable-worldmodel": ("CEMSolver", in_stable_worldmodel),
}


def play(host: str, ours: bool, decisions: int, seed: int) -> float:
    torch.manual_seed(seed)
    return HOSTS[host][1](ours, seed, decisions)


def table(returns: dict[str, list[list[float]]]) -> list[list[str]]:
    """From each host's returns: its own planner's, then those of CMCGS on the same seeds."""
    lines = [["Host", "Its planner", "Its return [95%]", "CMCGS's [95%]", "Paired difference"]]
    for host, (theirs, ours) in returns.items():
        columns = ((theirs, ".0f"), (ours, ".0f"), (np.subtract(ours, theirs).tolist(), "+.0f"))
        lines.append([host, HOSTS[host][0], *(interval(estimate(x), spec) for x, spec in columns)])
    return lines


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--hosts", nargs="+", choices=HOSTS, default=list(HOSTS))
    parser.add_argument("--episodes", type=int, default=20, help="default: 20")
    parser.add_argument("--seed", type=int, default=100, help="of the first episode (default: 100)")
    parser.add_argument("--decisions", type=int, default=100, help="per episode (default: 100)")
    parser.add_argument("--json", type=Path, help="a file for each episode's return")
    options = parser.parse_args()
    machine.set_up_process(1)
    for host in options.hosts:  # one that does not load should not cost the others' episodes
        play(host, True, 1, options.seed)
    seeds = range(options.seed, options.seed + options.episodes)
    returns = {
        host: [[*map(partial(play, host, x, options.decisions), seeds)] for x in (False, True)]
        for host in options.hosts
    }
    hardware = machine.hardware("cpu")
    print(as_markdown(table(returns)))
    print(f"\n{len(seeds)} episodes at {STEPS:,} steps a decision, on {hardware}")
    if options.json:
        record = {"returns": returns, "seeds": list(seeds), "decisions": options.decisions}
        write_json(options.json, record | {"hardware": hardware})


if __name__ == "__main__":
    main()

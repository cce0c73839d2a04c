"""A small learner around the planner: a model, a value and a policy, trained while it acts.

python examples/online.py Pendulum-v1 --out runs/pendulum

The model sees states, and the value and the policy learn from the planner's targets, which
reanalysis keeps fresh. Run the same command again to go on after a kill.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from cmcgs_torch import CMCGS, MPPI, CMCGSConfig, MPPIConfig
from cmcgs_torch.envs import DMCEnv

DISCOUNT, BUDGET = 0.95, 3000
RANDOM_EPISODES, BATCH, UPDATES = 2, 256, 4  # updates for each step in the environment
REANALYSE_EVERY, REANALYSED = 25, 8
PLANNERS = {
    "cmcgs-auto": (CMCGS, CMCGSConfig.auto(budget=BUDGET, discount=DISCOUNT)),
    "td-mpc2": (MPPI, MPPIConfig.tdmpc2(budget=BUDGET, discount=DISCOUNT)),
}


def network(inputs: int, outputs: int, width: int = 64) -> nn.Module:
    hidden = [nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


class Agent(nn.Module):
    """Its networks work in units that `measure` takes from the first episodes."""

    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        self.dynamics = network(states + actions, states + 1)
        self.critic, self.actor = network(states, 1), network(states, actions)
        self.state_unit = nn.Buffer(torch.ones(states))
        self.change_unit = nn.Buffer(torch.ones(states + 1))  # of the state, and of the reward
        self.reward_range = nn.Buffer(torch.zeros(2))

    def measure(self, states: Tensor, changes: Tensor) -> None:
        self.state_unit[:] = states.square().mean(0).sqrt().clamp(min=1)
        self.change_unit[:] = changes.square().mean(0).sqrt().clamp(min=0.01)

    def change(self, state: Tensor, action: Tensor) -> Tensor:
        return self.change_unit * self.dynamics(torch.cat([state / self.state_unit, action], dim=1))

    def model(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        change = self.change(state, action)
        return state + change[:, :-1], change[:, -1]

    def value(self, state: Tensor) -> Tensor:
        """It stays within what rewards can add up to, or a search would feed on its errors."""
        low, high = self.reward_range / (1 - DISCOUNT)
        return low + (high - low) * self.critic(state / self.state_unit)[:, 0].sigmoid()

    def policy(self, state: Tensor) -> Tensor:
        return self.actor(state / self.state_unit).tanh()

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        state, planned = batch["state"], batch["planned"]
        model = (self.change(state, batch["action"]) - batch["change"]) / self.change_unit
        value = (self.value(state) - batch["value"]) * (1 - DISCOUNT) / self.change_unit[-1]
        policy = (self.policy(state) - batch["mean"]).square().mean(1)
        return model.square().mean() + (planned * (value.square() + policy)).mean()


class Learner:
    def __init__(self, task: str, planner: str, seed: int) -> None:
        torch.manual_seed(seed)
        env: Any = (
            gymnasium.make(task) if task in gymnasium.registry else DMCEnv(task, pixels=False)
        )
        self.env = gymnasium.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
        self.seed = seed
        (states,), (self.actions,) = env.observation_space.shape, env.action_space.shape
        agent = self.agent = Agent(states, self.actions)
        self.optimiser = torch.optim.Adam(agent.parameters(), 2e-3, fused=True)
        self.replay: dict[str, Tensor] = {}
        self.curve: list[dict[str, float]] = []

        (kind, config), high = PLANNERS[planner], torch.ones(self.actions)
        heads = {"value": agent.value, "policy": agent.policy}
        self.planner = kind(agent.model, -high, high, config=config, seed=seed, **heads)

    def episode(self) -> None:
        """Play one, learning after each step, and add it to the curve."""
        began, total, over = time.perf_counter(), 0.0, False
        observation, _ = self.env.reset(seed=1000 * self.seed + len(self.curve))
        plans = len(self.curve) >= RANDOM_EPISODES
        self.planner.reset()
        while not over:
            state = torch.tensor(observation, dtype=torch.float32)[None]
            action, value = 2 * torch.rand(1, self.actions) - 1, torch.zeros(1)
            mean = action
            if plans:
                plan = self.planner.plan(state, explore=True)
                action, mean, value = plan.action, plan.root.mean, plan.root.value
            observation, reward, terminated, truncated, _ = self.env.step(action[0].numpy())
            total, over = total + float(reward), terminated or truncated
            change = torch.tensor([[*(observation - state[0].numpy()), reward]]).float()
            planned = torch.tensor([float(plans)])
            self.store(
                state=state, action=action, change=change, mean=mean, value=value, planned=planned
            )
            if plans:
                self.learn(UPDATES)
                if len(self.replay["state"]) % REANALYSE_EVERY == 0:
                    self.reanalyse()
        if len(self.curve) + 1 == RANDOM_EPISODES:
            self.agent.measure(self.replay["state"], self.replay["change"])
            self.learn(UPDATES * len(self.replay["state"]))
        seconds = time.perf_counter() - began + (self.curve[-1]["seconds"] if self.curve else 0)
        self.curve.append({"steps": len(self.replay["state"]), "return": total, "seconds": seconds})

    def store(self, **row: Tensor) -> None:
        self.replay = {key: torch.cat([self.replay.get(key, x[:0]), x]) for key, x in row.items()}

    def learn(self, updates: int) -> None:
        self.agent.reward_range[:] = torch.stack(self.replay["change"][:, -1].aminmax())
        for rows in torch.randint(len(self.replay["state"]), (updates, BATCH)):
            self.optimiser.zero_grad()
            self.agent.loss({key: x[rows] for key, x in self.replay.items()}).backward()
            self.optimiser.step()

    def reanalyse(self) -> None:
        """Plan again from stored states, without touching the episode under way."""
        rows = torch.randint(len(self.replay["state"]), (REANALYSED,))
        root = self.planner.plan(self.replay["state"][rows], carry=False).root
        for key, target in {"mean": root.mean, "value": root.value, "planned": 1}.items():
            self.replay[key][rows] = target

    def state_dict(self) -> dict[str, Any]:
        parts = {x: getattr(self, x).state_dict() for x in ("agent", "optimiser", "planner")}
        return parts | {"replay": self.replay, "curve": self.curve, "rng": torch.get_rng_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in ("agent", "optimiser", "planner"):
            getattr(self, name).load_state_dict(state[name])
        self.replay, self.curve = state["replay"], state["curve"]
        torch.set_rng_state(state["rng"])


def plot(curve: list[dict[str, float]], path: Path) -> None:
    axes = (figure := Figure(figsize=(5, 3), layout="constrained")).add_subplot()
    axes.plot([x["steps"] for x in curve], [x["return"] for x in curve], marker="o")
    axes.set(xlabel="steps in the environment", ylabel="return")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", help="a Gymnasium id, or a DeepMind Control task")
    parser.add_argument("--planner", choices=PLANNERS, default="cmcgs-auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("runs/online"))
    given = parser.parse_args()
    torch.set_num_threads(1)  # networks this small gain nothing from more
    learner = Learner(given.task, given.planner, given.seed)
    stem = given.out / f"{given.task.replace('/', '-')}_{given.planner}_{given.seed}"
    saved, unfinished, curve, picture = (Path(f"{stem}.{x}") for x in ("pt", "tmp", "json", "png"))
    if saved.exists():
        learner.load_state_dict(torch.load(saved, weights_only=True))
    elif other := next((x for x in (curve, picture) if x.exists()), None):
        parser.error(f"{other} is of a run whose state is gone; choose another --out")
    given.out.mkdir(parents=True, exist_ok=True)
    while len(learner.curve) < given.episodes:
        learner.episode()
        torch.save(learner.state_dict(), unfinished)
        unfinished.replace(saved)
        curve.write_text(json.dumps(learner.curve))
        plot(learner.curve, picture)
        print(
            "{steps:6} steps, {seconds:4.0f} s: return {return:.0f}".format(**learner.curve[-1]),
            flush=True,
        )


if __name__ == "__main__":
    main()

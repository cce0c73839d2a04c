"""A model of your own: five small networks, fitted to random steps of Reacher-v5.

python examples/ensemble.py
cmcgs compare examples/ensemble.py:task --planners cmcgs-auto mppi --budget 1000
"""

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from cmcgs_torch import Particles, Task

ENV, MEMBERS, WEIGHTS = "Reacher-v5", 5, "ensemble.pt"
STATE, ACTION = 10, 2


class Ensemble(nn.Module):
    """From a state and an action to the state's change and the reward."""

    def __init__(self) -> None:
        super().__init__()
        sizes = [(STATE + ACTION, 64), (64, 64), (64, STATE + 1)]
        self.weights = nn.ParameterList(torch.randn(MEMBERS, n, m) / n**0.5 for n, m in sizes)
        self.biases = nn.ParameterList(torch.zeros(MEMBERS, 1, m) for _, m in sizes)
        self.input_unit = nn.Buffer(torch.ones(STATE + ACTION))
        self.output_unit = nn.Buffer(torch.ones(STATE + 1))

    def forward(self, x: Tensor) -> Tensor:  # [members, N, inputs]
        x = x / self.input_unit
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = torch.baddbmm(bias, nn.functional.silu(x) if layer else x, weight)
        return x * self.output_unit

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Each member gets one block of the rows."""
        found = self(torch.cat([state, action], 1).unflatten(0, (MEMBERS, -1))).flatten(0, 1)
        return state + found[:, :-1], found[:, -1]


def task() -> Task:
    ensemble = Ensemble()
    ensemble.load_state_dict(torch.load(WEIGHTS))
    model = Particles(ensemble.step, MEMBERS)
    return Task(ENV, model, observe=lambda _, __, seen: model.spread(seen), features=model.features)


def random_steps(episodes: int) -> tuple[Tensor, Tensor]:
    env, inputs, outputs = gymnasium.make(ENV), [], []
    env.action_space.seed(0)
    for seed in range(1000, 1000 + episodes):
        state, _ = env.reset(seed=seed)
        for _ in range(50):
            action = env.action_space.sample() * (seed % 4 + 1) / 4  # gentle episodes too
            after, reward, *_ = env.step(action)
            inputs.append([*state, *action])
            outputs.append([*(after - state), reward])
            state = after
    return torch.tensor(np.array(inputs)).float(), torch.tensor(np.array(outputs)).float()


if __name__ == "__main__":
    torch.manual_seed(0)
    (x, y), ensemble = random_steps(400), Ensemble()
    ensemble.input_unit[:], ensemble.output_unit[:] = x.std(0), y.std(0).clamp(min=1e-4)
    optimiser = torch.optim.Adam(ensemble.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates := 3000)
    for _ in range(updates):
        rows = torch.randint(len(x), (MEMBERS, 128))
        optimiser.zero_grad()
        ((ensemble(x[rows]) - y[rows]) / ensemble.output_unit).square().mean().backward()
        optimiser.step()
        schedule.step()
    torch.save(ensemble.state_dict(), WEIGHTS)

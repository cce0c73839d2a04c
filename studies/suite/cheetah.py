"""An ensemble of small networks that has learned HalfCheetah-v5 from its states, as PETS does.

`python studies/suite/cheetah.py` trains it anew, in about ten minutes on one core. iCEM collects
the data, so the model's errors are least where that planner goes.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import gymnasium
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from cmcgs_torch import ICEM, ICEMConfig, Task

ENV, WEIGHTS = "HalfCheetah-v5", Path(__file__).with_suffix(".safetensors")
STATE, ACTION, HIDDEN, MEMBERS = 17, 6, 128, 5
PITCH = 1  # the feature that grows without bound when the cheetah tumbles
PLAYED = 300  # steps. Whether the cheetah runs or flips is settled in the first 50
ROUNDS, EPISODES, STEPS, UPDATES = 16, 16, 200, 2000


class Ensemble(nn.Module):
    """Predicts the state's change and the reward."""

    def __init__(self) -> None:
        super().__init__()
        inputs, outputs = STATE + 1 + ACTION, STATE + 1
        sizes = [(inputs, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, outputs)]
        self.weights = nn.ParameterList(torch.randn(MEMBERS, n, m) / n**0.5 for n, m in sizes)
        self.biases = nn.ParameterList(torch.zeros(MEMBERS, 1, m) for _, m in sizes)
        self.input_unit = nn.Buffer(torch.ones(inputs))
        self.output_unit = nn.Buffer(torch.ones(outputs))

    def forward(self, x: Tensor) -> Tensor:  # [members, N, inputs]
        x = x / self.input_unit
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = torch.baddbmm(bias, nn.functional.silu(x) if layer else x, weight)
        return x * self.output_unit

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Give each row to a random member, anew at every step."""
        rows = len(state)
        places = torch.randperm(-(-rows // MEMBERS) * MEMBERS)
        x = encode(state, action)[places.clamp(max=rows - 1)]
        predicted = self(x.unflatten(0, (MEMBERS, -1))).flatten(0, 1)[places.argsort()[:rows]]
        return state + predicted[:, :-1], predicted[:, -1]

    def upright(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Step with a cost on tumbling, without which the data would show it only on its back."""
        state, reward = self.step(state, action)
        return state, reward - 10 * (state[:, PITCH].abs() - 0.5).clamp(min=0)


def encode(state: Tensor, action: Tensor) -> Tensor:
    """Join a state and an action, with the pitch as its sine and cosine."""
    height, pitch, rest = state.tensor_split([PITCH, PITCH + 1], dim=1)
    return torch.cat([height, pitch.sin(), pitch.cos(), rest, action], dim=1)


def ensemble() -> Task:
    """Pair the environment with the trained model."""
    model = Ensemble()
    model.load_state_dict(load_file(WEIGHTS))
    return Task(partial(gymnasium.make, ENV, max_episode_steps=PLAYED), model.step)


def collect(act: Callable[[Tensor], Tensor], seed: int) -> tuple[Tensor, Tensor]:
    """Play some short episodes, and return the networks' inputs and targets."""
    envs, inputs, targets = gymnasium.make_vec(ENV, EPISODES, "sync"), [], []
    state = torch.from_numpy(envs.reset(seed=2**30 + EPISODES * seed)[0]).float()
    for _ in range(STEPS):
        action = act(state)
        after, reward = (torch.from_numpy(x).float() for x in envs.step(action.numpy())[:2])
        inputs.append(encode(state, action))
        targets.append(torch.cat([after - state, reward[:, None]], dim=1))
        state = after
    return torch.cat(inputs), torch.cat(targets)


def fit(model: Ensemble, inputs: Tensor, targets: Tensor) -> None:
    """Train each member on batches of its own."""
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    for _ in range(UPDATES):
        rows = torch.randint(len(inputs), (MEMBERS, 192))
        errors = (model(inputs[rows]) - targets[rows]) / model.output_unit
        optimiser.zero_grad()
        nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=0.1).backward()
        optimiser.step()
        schedule.step()


if __name__ == "__main__":
    torch.manual_seed(0)
    model = Ensemble()
    inputs, targets = collect(lambda state: 2 * torch.rand(len(state), ACTION) - 1, seed=0)
    model.input_unit[:], model.output_unit[:] = inputs.std(0).clamp(min=0.3), targets.std(0)
    bounds, config = ([-1] * ACTION, [1] * ACTION), ICEMConfig.fast(budget=2000)
    for number in range(1, ROUNDS + 1):
        fit(model, inputs, targets)
        step = model.upright if number % 4 else model.step
        new = collect(ICEM(step, *bounds, config=config, seed=number), number)
        inputs, targets = torch.cat([inputs, new[0]]), torch.cat([targets, new[1]])
        print(f"round {number}: {new[1][:, -1].mean():.2f} a step", flush=True)
    fit(model, inputs, targets)
    save_file({name: x.half() for name, x in model.state_dict().items()}, WEIGHTS)

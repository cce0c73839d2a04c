"""A small DDPG on the true state. It puts good behaviour into the data, and values states."""

import copy

import torch
from torch import Tensor, nn

from planet.training.episodes import Episodes
from planet.training.recipe import Recipe

_WIDTH, _BATCH = 160, 128


def _network(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Linear(inputs, _WIDTH), nn.LayerNorm(_WIDTH), nn.ReLU()),
        *(nn.Linear(_WIDTH, _WIDTH), nn.LayerNorm(_WIDTH), nn.ReLU()),
        nn.Linear(_WIDTH, outputs),
    )


class Teacher(nn.Module):
    """Runs on the CPU, beside the simulators."""

    def __init__(self, state_size: int, action_size: int, recipe: Recipe) -> None:
        super().__init__()
        self.steps, self.discount = recipe.teacher_steps, recipe.discount
        self.mean = nn.Buffer(torch.zeros(state_size))
        self.std = nn.Buffer(torch.ones(state_size))
        self.actor = _network(state_size, action_size).append(nn.Tanh())
        self.critic = _network(state_size + action_size, 1)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        weights = [*self.actor.parameters(), *self.critic.parameters()]
        self.optimiser = torch.optim.Adam(weights, 1e-3, fused=True)

    def calibrate(self, episodes: Episodes) -> None:
        states = self._state(episodes).flatten(0, 1)
        self.mean.copy_(states.mean(0))
        self.std.copy_(states.std(0).clamp(min=1e-3))

    @torch.no_grad()
    def forward(self, row: Episodes) -> Tensor:
        return self.actor(self._state(row))

    @torch.no_grad()
    def outlook(self, episodes: Episodes) -> Tensor:
        """The discounted mean reward per control step [E, T] that it expects after each row."""
        values = [
            self.target(torch.cat([states, self.actor(states)], dim=-1))[..., 0]
            for states in self._state(episodes).split(256)
        ]
        return (1 - self.discount) * torch.cat(values)

    def learn(self, episodes: Episodes, updates: int, action_repeat: int) -> None:
        states, (count, rows) = self._state(episodes), episodes["reward"].shape
        ahead = torch.arange(1, self.steps + 1)
        weights = self.discount ** (ahead - 1) / action_repeat
        for update in range(updates):
            e, t = torch.randint(count, (_BATCH,)), torch.randint(rows - self.steps, (_BATCH,))
            state, action, later = (
                states[e, t],
                episodes["action"][e, t + 1],
                states[e, t + self.steps],
            )
            with torch.no_grad():
                choice = (self.actor(later) + 0.2 * torch.randn_like(action)).clamp(-1, 1)
                target = episodes["reward"][e[:, None], t[:, None] + ahead] @ weights
                target += (
                    self.discount**self.steps * self.target(torch.cat([later, choice], 1))[:, 0]
                )
            self.optimiser.zero_grad()
            (self.critic(torch.cat([state, action], 1))[:, 0] - target).square().mean().backward()
            if update % 2:
                raw = self.actor[:-1](state)
                # The penalty keeps tanh out of saturation, where the actor would stop learning.
                value = self.critic(torch.cat([state, raw.tanh()], 1))
                loss = 1e-3 * raw.square().mean() - value.mean()
                loss.backward(inputs=list(self.actor.parameters()))
                for slow, fast in zip(
                    self.target.parameters(), self.critic.parameters(), strict=True
                ):
                    slow.lerp_(fast.detach(), 0.03)
            self.optimiser.step()

    def _state(self, rows: Episodes) -> Tensor:
        return (torch.cat([rows["pose"], rows["velocity"]], dim=-1) - self.mean) / self.std

import pytest
import torch
from fakes import drift

from cmcgs_torch import CEM, CEMConfig


@pytest.mark.parametrize("clip_samples", [False, True])
def test_cem_equals_a_plain_one_on_the_same_numbers(clip_samples):
    root = torch.tensor([[0.3, -0.1]], dtype=torch.float64)
    generator = torch.Generator().manual_seed(5)
    mean, std = torch.zeros(4, 1, 2, dtype=torch.float64), 1
    for _ in range(3):
        actions = mean + std * torch.randn(4, 50, 2, generator=generator)
        actions = actions.clamp(-1, 1) if clip_samples else actions
        state, returns = root.repeat(50, 1), 0
        for action in actions:
            state, reward = drift(state, action.clamp(-1, 1))
            returns = returns + reward
        elites = actions[:, returns.argsort()[-5:]]
        mean, std = elites.mean(1, keepdim=True), elites.std(1, keepdim=True, correction=0)

    config = CEMConfig(budget=600, horizon=4, iterations=3, clip_samples=clip_samples)
    action = CEM(drift, [-1, -1], [1, 1], config=config, seed=5)(root)
    torch.testing.assert_close(action, mean[0].clamp(-1, 1))


@pytest.mark.parametrize(
    ("budget", "shape"),
    [(120_000, (10, 1000)), (240_000, (10, 2000)), (12_000, (7, 142)), (12, (1, 1))],
)
def test_the_budget_sets_iterations_and_population(budget, shape):
    config = CEMConfig(budget=budget)
    assert (config.num_iterations, config.population) == shape

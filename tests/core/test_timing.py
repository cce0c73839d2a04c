"""A controller that plans slower or faster than its model steps, or whose command is overridden."""

import math

import pytest
import torch

from cmcgs_torch import CMCGS, ICEM, MPPI, CMCGSConfig, ICEMConfig, MPPIConfig

KINDS = [(CMCGS, CMCGSConfig.auto), (MPPI, MPPIConfig.fast), (ICEM, ICEMConfig.fast)]


def sine(clock, action):
    return clock + 1, -(action[:, 0] - (0.35 * clock[:, 0]).sin()).square()


@pytest.mark.parametrize("period", [0.5, 3])
@pytest.mark.parametrize(("kind", "preset"), KINDS)
def test_a_sine_is_tracked_at_any_rate(kind, preset, period):
    def error(elapsed):
        planner = kind(sine, [-2], [2], config=preset(initial_std=0.15), seed=0)
        times = [period * step for step in range(30)]
        plans = (planner(torch.full((4, 1), float(t)), elapsed=elapsed) for t in times)
        return (
            torch.stack([x - math.sin(0.35 * t) for x, t in zip(plans, times, strict=True)])[15:]
            .abs()
            .mean()
        )

    assert error(period) < min(0.1, error(1))


@pytest.mark.parametrize("elapsed", [0, 1, 2, 1.25, 99])
def test_the_warm_start_moves_on_by_what_has_elapsed(elapsed):
    config = MPPIConfig(budget=60, horizon=6, initial_std=1e-6, tryout="never")
    planner, ramp = MPPI(sine, [-9], [9], config=config, seed=0), torch.arange(6.0)
    planner.plan(torch.zeros(1, 1), start=ramp[None, :, None])
    found = planner.plan(torch.zeros(1, 1), elapsed=elapsed).sequence.flatten()
    torch.testing.assert_close(found, (ramp + elapsed).clamp(max=5), atol=1e-3, rtol=0)


@pytest.mark.parametrize("elapsed", [-1, math.nan, math.inf, "1"])
def test_time_that_cannot_have_passed_is_refused(elapsed):
    with pytest.raises(ValueError, match="elapsed"):
        MPPI(sine, [-1], [1])(torch.zeros(1, 1), elapsed=elapsed)


@pytest.mark.parametrize(("kind", "preset"), KINDS)
def test_a_change_is_charged_from_what_was_really_played(kind, preset):
    planner = kind(
        lambda x, u: (x, 0 * u[:, 0]),
        [-1],
        [1],
        config=preset(action_rate_cost=1, horizon=1),
        seed=0,
    )
    state, played = torch.zeros(2, 1), torch.tensor([[0.6], [-0.4]])
    planner(state)
    torch.testing.assert_close(planner(state, previous_action=played), played, atol=0.1, rtol=0)
    with pytest.raises(ValueError, match=r"previous_action is \[1\]"):
        planner(state, previous_action=[0.6])


def test_only_the_model_is_doubted_and_not_an_override():
    def model(x, u):
        return x + 0.1 * u, -x.square().sum(1)

    planner, state = CMCGS(model, [-1], [1], config=CMCGSConfig.auto(), seed=0), torch.ones(2, 1)
    played = planner(state)
    played[0] = 1
    planner(model(state, played)[0] + torch.tensor([[0], [0.2]]), previous_action=played)
    assert planner._episode.adaptation.doubt.recent[:, 0].tolist() == [0, 1]


def test_a_rollout_gives_the_models_states_until_it_ends():
    def model(state, u):
        x = state["x"].add_(u)
        return {"x": x}, x[:, 0].clone(), x[:, 0] > 1.5

    root, sequence = {"x": torch.zeros(2, 1)}, torch.tensor([[1.0] * 3, [-1.0] * 3])[..., None]
    states, rewards = MPPI(model, [-1], [1]).rollout(root, sequence)
    assert states["x"][..., 0].tolist() == [[1, 2, 2], [-1, -2, -3]]
    assert rewards.tolist() == [[1, 2, 0], [-1, -2, -3]]
    assert not root["x"].any()
    with pytest.raises(ValueError, match="sequence has shape"):
        MPPI(model, [-1], [1]).rollout(root, sequence[0])

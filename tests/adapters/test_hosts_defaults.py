"""Each adapter plays the guarded action, obeys its host's horizon, and forgets an episode."""

import math

import gymnasium
import numpy as np
import pytest
import torch

from cmcgs_torch import CMCGSConfig, MPCPlanner
from cmcgs_torch.adapters.pytorch_mppi import Controller


@pytest.mark.parametrize("horizon", [2, 10])
def test_the_controller_does_not_average_two_ways_into_an_obstacle(horizon):
    def cost(x, u):
        return torch.where(x[:, 0].abs() < 0.3, math.inf, x[:, 0].abs())

    options = {"horizon": horizon, "u_max": torch.ones(1)}
    controllers = (
        Controller(torch.add, cost, 1, torch.eye(1), seed=x, **options) for x in range(8)
    )
    assert min(float(x.command(torch.zeros(1)).abs()) for x in controllers) >= 0.3


def transition(state, actions, belief):
    """Only the first action counts, and the belief is the step."""
    return (belief + 1)[None], (state + (belief == 0) * actions[0])[None]


@pytest.mark.parametrize("config", [None, CMCGSConfig.auto()])
@pytest.mark.parametrize(("horizon", "paid_at", "sign"), [(25, 25, 1), (5, 5, 1), (5, 6, -1)])
def test_the_drop_in_looks_exactly_as_far_as_its_horizon(horizon, paid_at, sign, config):
    def reward(belief, state):
        return torch.where(belief[:, 0] == paid_at, 10, -0.1) * state[:, 0]

    planner = MPCPlanner(1, horizon, 4, 100, 10, transition, reward, -1, 1, config=config)
    assert sign * planner(torch.zeros(4, 1), torch.zeros(4, 1)).mean() > 0.5


def test_the_drop_in_carries_its_plan_within_an_episode_only():
    def first_action(earlier, belief):
        config, state = CMCGSConfig.fast(action_rate_cost=1.0), torch.zeros(1, 1)
        planner = MPCPlanner(
            1, 4, 4, 100, 10, transition, lambda _, x: earlier * x[:, 0], -1, 1, config=config
        )
        planner(state, state)
        planner.search.seed(0)
        planner.reward_model = lambda _, x: 0 * x[:, 0]
        return planner(state + belief, state)

    assert first_action(9, belief=0) == first_action(-9, belief=0)
    assert first_action(9, belief=1) > first_action(-9, belief=1)


@pytest.mark.hosts
@pytest.mark.parametrize("tracked", [True, False])
@pytest.mark.parametrize(
    "config", [CMCGSConfig(budget=500, action_rate_cost=1.0), CMCGSConfig.fast(budget=500)]
)
def test_torchrl_carries_nothing_into_another_episode(config, tracked):
    envs = pytest.importorskip("torchrl.envs")
    from cmcgs_torch.adapters.torchrl import CMCGSPlanner

    def first_torque(earlier_angle):
        policy = CMCGSPlanner(envs.PendulumEnv(), config=config, seed=0)
        for angle, steps in ((earlier_angle, 3), (0.0, 1)):
            env = envs.PendulumEnv()
            env = envs.TransformedEnv(env, envs.InitTracker()) if tracked else env
            start = env.reset()
            start["th"], start["thdot"] = torch.tensor(angle), torch.tensor(0.0)
            policy.search.seed(0)
            rollout = env.rollout(steps, policy, tensordict=start, auto_reset=False)
        return float(rollout["action"][0])

    assert first_torque(0.3) == first_torque(-0.3)


def test_normalised_actions_reach_the_environments_whole_range(swm):
    from sklearn.preprocessing import StandardScaler

    from cmcgs_torch.adapters.stable_worldmodel import Solver

    class Reach:
        def get_cost(self, info, sequences):
            return (0.2 * sequences.sum(2) - info["goal"][:, :, -1]).square().sum(2)

    solver, scaler = Solver(Reach(), num_samples=100, n_steps=10, topk=10), StandardScaler()
    process = {"action": scaler.fit([[-0.2], [0.2]])}
    policy = swm.policy.WorldModelPolicy(
        solver, swm.PlanConfig(horizon=1, receding_horizon=1), process=process
    )
    policy.set_env(gymnasium.make_vec("MountainCarContinuous-v0", 2))
    action = policy.get_action({"goal": torch.tensor([[[0.6]], [[-0.6]]])})
    assert np.ravel(action).tolist() == pytest.approx([0.6, -0.6], abs=0.1)

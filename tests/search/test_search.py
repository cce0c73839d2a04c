"""What is particular to CMCGS."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far, reach

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig, RandomShooting, RandomShootingConfig
from cmcgs_torch.envs import ToyEnv


def fork_policies(seed, **overrides):
    """Chance sends each trajectory left or right, where opposite actions pay.

    Gives the mean action of the last iteration on each side.
    """
    chance, last = torch.Generator().manual_seed(seed), {}

    def model(side, action):
        if side.any():
            last.update(side=side[:, 0].sign(), action=action[:, 0])
            return side, -(action - 0.7 * side.sign()).square()[:, 0]
        noise = torch.randn(side.shape, generator=chance)
        return 3 * noise.sign() + 0.1 * noise, side[:, 0]

    config = CMCGSConfig(budget=3000, initial_depth=2, max_depth=2, rollout_length=0, **overrides)
    CMCGS(model, [-1], [1], config=config, seed=seed)(torch.zeros(1, 1))
    return [last["action"][last["side"] == side].mean().item() for side in (-1, 1)]


@pytest.mark.parametrize("seed", range(3))
def test_each_side_of_a_fork_learns_its_own_action_only_with_clusters(seed):
    own = pytest.approx([-0.7, 0.7], abs=0.2)
    assert fork_policies(seed) == own
    left, right = fork_policies(seed, max_nodes=1)
    assert [left, right] != own
    assert abs(left - right) < 0.4


def test_the_default_decision_is_the_papers():
    calls = []
    model = lambda state, action: calls.append(len(state)) or drift(state, action)  # noqa: E731
    plan = CMCGS(model, [-1, -1], [1, 1], seed=0).plan(torch.zeros(1, 2))
    assert calls == [400] * 287
    assert plan.model_steps.tolist() == [114_800]
    assert plan.graph.num_nodes.shape == (1, 10)
    assert plan.graph.num_nodes[0, 0] == 1


@pytest.mark.parametrize(
    ("overrides", "width"),
    [
        ({"budget": 12_000}, 98),  # ten iterations take 8 + 9 + … + 15 + 15 + 15 = 122 steps each
        ({"budget": 12_000, "num_trajectories": 400}, 400),
        ({"budget": 800, "num_trajectories": 400}, 100),
        ({"budget": 8}, 1),
    ],
)
def test_width(overrides, width):
    calls = set()
    config = CMCGSConfig(max_nodes=1, **overrides)
    CMCGS(lambda s, a: calls.add(len(s)) or reach(s, a), [0], [1], config=config)(torch.ones(1, 1))
    assert calls == {width}


def test_rows_that_have_ended_cost_nothing():
    calls = []

    def model(state, action):
        calls.append(1)
        return state, action[:, 0], torch.ones(len(state), dtype=torch.bool)

    config = CMCGSConfig(budget=400, num_trajectories=10)
    steps = CMCGS(model, [-1], [1], config=config).plan(torch.zeros(1, 1)).model_steps
    assert steps.item() == 330  # until 10 × 8 steps could overshoot
    assert len(calls) == 33


def test_a_sample_is_stored_unclipped_so_that_a_bound_is_reached():
    planner = CMCGS(reach, [-1], [1], config=CMCGSConfig(budget=6000, rollout_length=0), seed=0)
    plan = planner.plan(torch.full((1, 1), 5.0))
    assert plan.action.item() == 1
    assert plan.graph.action_mean[0, 0, 0] > 1


def test_identical_nodes_share_the_trajectories(path):
    config = CMCGSConfig(budget=6000, max_depth=3, max_nodes=2, rollout_length=0)
    planner = CMCGS(lambda s, a: (s, a[:, 0]), [-1], [1], config=config, seed=0)
    graph = planner.plan(torch.full((1, 2), 0.1)).graph
    assert graph.num_nodes.tolist() == [[1, 2, 2]]
    assert (graph.counts[0, 1:] - 250).abs().max() < 50


@pytest.mark.parametrize("seed", range(40))
def test_any_valid_config_gives_a_finite_action_within_bounds_and_budget(seed, path):
    extremes = {
        "budget": [9, 60, 300],
        "num_trajectories": [None, 1, 7, 10**6],
        "buffer_size": [1, 2, 40],
        "expansion_threshold": [1, 2, 10**6],
        "epsilon": [0, 0.5, 1],
        "num_top": [1, 10**6],
        "top_noise": [0, 100],
        "initial_depth": [1, 3],
        "max_depth": [3, None],
        "rollout_length": [0, 6],
        "max_nodes": [None, 1, 10**6],
        "alpha": [1.0001, 1e9],
        "beta": [1e-12, 1e9],
        "elite_ratio": [1e-9, 1],
        "final_action": ["best", "mean_top"],
        "initial_std": [None, 1e-9, 1e6],
        "discount": [0, 1],
    }
    random = np.random.default_rng(seed)
    config = CMCGSConfig(**{k: v[random.integers(len(v))] for k, v in extremes.items()})
    model = drift_until_far if seed % 2 else drift
    plan = CMCGS(model, [-1, 0.5], [1, 0.5], config=config, seed=seed).plan(torch.zeros(2, 2))
    assert (plan.action[:, 0].abs() <= 1).all()
    assert (plan.action[:, 1] == 0.5).all()
    assert plan.model_steps.max() <= config.budget
    assert plan.sequence.isfinite().all()


def test_the_presets_are_the_papers_table():
    names = "num_trajectories buffer_size expansion_threshold epsilon num_top initial_depth"
    names += " max_depth rollout_length max_nodes alpha beta elite_ratio top_noise final_action"

    def column(config):
        return [getattr(config, name) for name in names.split()]

    assert column(CMCGSConfig.toy()) == [
        800,
        1000,
        100,
        0.5,
        50,
        5,
        5,
        0,
        2,
        5,
        2,
        0.1,
        0.1,
        "best",
    ]
    assert column(CMCGSConfig.control()) == [
        1,
        500,
        50,
        0.7,
        3,
        3,
        None,
        5,
        None,
        5,
        2,
        0.1,
        0.1,
        "best",
    ]
    assert column(CMCGSConfig.planet()) == [
        None,
        500,
        50,
        1,
        20,
        3,
        10,
        5,
        None,
        5,
        2,
        0.1,
        0.1,
        "mean_top",
    ]
    assert column(CMCGSConfig.control(budget=500))[1:3] == [100, 25]
    assert column(CMCGSConfig.control(budget=5000))[1:3] == [1000, 100]
    with pytest.raises(dataclasses.FrozenInstanceError):
        CMCGSConfig().budget = 1


@pytest.mark.parametrize(
    "bad",
    [
        *({"budget": value} for value in (0, 7, 1e4, True, None, "9")),
        *({"epsilon": value} for value in (-0.1, 1.1, float("nan"))),
        *({name: 0} for name in ("num_trajectories", "buffer_size", "expansion_threshold")),
        *({name: 0} for name in ("num_top", "initial_depth", "max_nodes", "beta", "elite_ratio")),
        *({name: -1} for name in ("top_noise", "rollout_length", "initial_std", "discount")),
        {"max_depth": 2},
        {"alpha": 1},
        {"final_action": "mean"},
        {"compile": "yes"},
    ],
    ids=str,
)
def test_a_value_out_of_range_is_named(bad):
    [(name, value)] = bad.items()
    with pytest.raises(ValueError, match=f"{name} is {value!r}; expected"):
        CMCGSConfig(**bad)


def test_features_of_a_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"features returned shape \[1\]"):
        CMCGS(reach, [0], [1], features=lambda state: state[:, 0])(torch.zeros(1, 1))


def test_the_toy_task_orders_the_planners_as_the_paper_does():
    def mean_return(planner, config):
        planner, state = planner(ToyEnv.model, [-5], [5], config=config, seed=0), torch.zeros(60, 3)
        for _ in range(5):
            state, reward = ToyEnv.model(state, planner(state))
        return reward.mean()

    cmcgs = mean_return(CMCGS, CMCGSConfig.toy(max_nodes=1))  # clusters only cost time here
    assert cmcgs >= 0.98
    assert cmcgs > mean_return(RandomShooting, RandomShootingConfig.toy()) > 0.85
    assert 0.85 > mean_return(CEM, CEMConfig.toy()) > 0.45


def test_importing_loads_nothing_and_planning_only_torch_and_numba():
    code = """
import sys, cmcgs_torch.cli.main
assert "torch" not in sys.modules
assert "numba" not in sys.modules
import torch, numba.typed, numba.np.linalg
numba.njit("int64()")(lambda: 1)
before = {name.partition(".")[0] for name in sys.modules}
from cmcgs_torch import *
CMCGS(lambda s, a: (s + a, a[:, 0]), [0], [1], config=CMCGSConfig(budget=3000))(torch.ones(1, 1))
added = {name.partition(".")[0] for name in sys.modules} - before - sys.stdlib_module_names
assert added <= {"cmcgs_jit"}, added
"""
    subprocess.run([sys.executable, "-c", code], check=True)

"""Warm starts, coloured noise, heads and time limits."""

from pkgutil import resolve_name
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far, reach
from scipy.signal import periodogram

import cmcgs_torch
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.core import deadline
from cmcgs_torch.core.noise import colour
from cmcgs_torch.core.runtime import checker
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config

GUIDED = ["cmcgs", "cmcgs-fast", "icem", "mppi"]
SEARCHES = [name for name, entry in PLANNERS.items() if entry.searches]


def make(name, model, heads=None, bounds=1, **overrides):
    config = make_config(name, "planet", {"value_weight": 1, "policy_share": 0.3, **overrides})
    planner = resolve_name(PLANNERS[name].planner)
    return planner(model, [-bounds] * 2, [bounds] * 2, config=config, seed=0, **heads or {})


def follow(time, action):
    """Each moment has its own best action, so only a plan that is moved on in time helps."""
    wanted = torch.cat([torch.sin(2 * time), torch.cos(3 * time)], dim=1).sign()
    return time + 1, -(action - wanted).square().sum(1)


@pytest.mark.parametrize("name", GUIDED)
def test_a_warm_start_tracks_better_than_a_cold_one(name):
    def cost(warm_start):
        planner, time = make(name, follow, budget=900, warm_start=warm_start), torch.zeros(24, 1)
        rewards = []
        for _ in range(10):
            time, reward = follow(time, planner(time))
            rewards.append(reward)
        return -torch.stack(rewards[4:]).mean()

    assert cost(True) < 0.85 * cost(False)


@pytest.mark.parametrize("name", GUIDED)
def test_a_clip_margin_keeps_the_search_from_sticking_to_a_bound(name):
    def stuck(margin):
        """The share of the last iteration's actions that are on the bound."""
        played = []

        def push(state, action):
            played.append(action)
            return state, action.sum(1)

        short = {"horizon": 1, "initial_depth": 1, "max_depth": 1, "rollout_length": 0}
        sizes = {"budget": 2000, "iterations": 10, "num_trajectories": 200, "population_decay": 1}
        own = {"clip_margin": margin, "tryout": "never"}
        make(name, push, bounds=3, **own, **short, **sizes)(torch.zeros(16, 1))
        return (played[-1] == 3).float().mean()

    # A Gaussian whose mean is within the bounds has at most half of its mass beyond one.
    assert stuck(None) > 0.75
    if name != "icem":  # whose deviation falls to zero once all elites are equal
        assert 0.3 < stuck(0) < 0.53 < stuck(0.25) < stuck(None)


@pytest.mark.parametrize("margin", [0, 0.5])
def test_the_clip_margin_is_in_half_ranges_and_an_open_side_has_none(margin):
    config = CMCGSConfig.fast(clip_margin=margin, initial_std=50)
    planner = CMCGS(drift, [2, 0], [6, torch.inf], config=config, seed=0)
    graph = planner.plan(torch.zeros(1, 2)).graph
    actions = graph.sample_actions[graph.sample_node >= 0]
    assert actions.amin(0).tolist() == pytest.approx([2 - 2 * margin, -margin], abs=1e-5)
    assert actions[:, 0].max() == 6 + 2 * margin
    assert actions[:, 1].max() > 5


@pytest.mark.parametrize("name", GUIDED)
def test_reset_forgets_the_masked_roots_only(name):
    def second(mask):
        planner = make(name, follow, budget=900, warm_start=True)
        planner(torch.zeros(2, 1))
        planner.reset(mask)
        planner.seed(1)
        return planner(torch.ones(2, 1))

    warm, cold, mixed = second([False, False]), second(None), second(np.array([True, False]))
    torch.testing.assert_close(mixed, torch.stack([cold[0], warm[1]]))
    assert (warm != cold).any(1).all()
    for mask in ([0, 1], [True]):
        with pytest.raises(ValueError, match="one boolean for each of the 2 roots"):
            second(mask)


@pytest.mark.parametrize("name", GUIDED)
def test_one_step_horizons_and_changing_roots_work_warm_and_coloured(name):
    short = {"horizon": 1, "initial_depth": 1, "max_depth": 1, "rollout_length": 0}
    planner = make(name, reach, budget=600, warm_start=True, noise_exponent=2, **short)
    for roots in (2, 2, 3):
        action = planner(torch.full((roots, 2), 0.3))
        torch.testing.assert_close(action, torch.full((roots, 2), 0.3), atol=0.2, rtol=0)


@pytest.mark.parametrize("exponent", [0, 0.5, 1, 2])
def test_coloured_noise_has_its_power_law_and_unit_variance(exponent):
    white = torch.randn(64, 4000, generator=torch.Generator().manual_seed(0))
    frequency, power = periodogram(colour(white, exponent).T, window="hann")
    slope = np.polyfit(np.log(frequency[4:-1]), np.log(power.mean(0)[4:-1]), 1)[0]
    assert slope == pytest.approx(-exponent, abs=0.1)
    for steps in (1, 2, 64):
        np.testing.assert_allclose(colour(white[:steps], exponent).std(1), 1, atol=0.05)


def test_the_correlation_runs_on_from_the_graph_into_the_rollout():
    actions = []
    config = {"budget": 8000, "num_trajectories": 1000, "noise_exponent": 3}
    make("cmcgs", lambda s, a: actions.append(a[:, 0]) or drift(s, a), **config)(torch.zeros(1, 2))
    assert torch.stack(actions).corrcoef().diagonal(1).min() > 0.5
    assert actions[-1].std() == pytest.approx(3**-0.5, abs=0.03)  # still uniform


def remember(state, action):
    """No reward; the state keeps the time and the first action."""
    first = state[:, :1] == 0
    return torch.cat([state[:, :1] + 1, torch.where(first, action, state[:, 1:])], 1), 0 * state[
        :, 0
    ]


@pytest.mark.parametrize("name", [*GUIDED, "cem"])
def test_the_value_alone_steers_the_search(name, path):
    heads = {"value": lambda state: -(state[:, 1:] - 0.4).square().sum(1)}
    sharp = {"temperature": 0.2, "noise_scale": 0.7}
    action = make(name, remember, heads, budget=6000, **sharp)(torch.zeros(2, 3))
    torch.testing.assert_close(action, torch.full((2, 2), 0.4), atol=0.15, rtol=0)


def test_the_value_is_discounted_and_added_only_to_unfinished_trajectories(path):
    def model(state, action):
        return state + 1, torch.ones(len(state)), (state[:, 1] == 1) & (state[:, 0] > 5)

    # The second root's value is that of an exact critic, so all its depths have one return.
    heads = {"value": lambda state: torch.where(state[:, 0] > 5000, 2.0, state[:, 1] * 0 + 100)}
    config = {"budget": 800, "num_trajectories": 20, "discount": 0.5, "rollout_length": 1}
    roots = torch.tensor([[9.0, 0], [9000, 5]])
    graph = make("cmcgs", model, heads, **config).plan(roots).graph
    returns = [set(graph.sample_returns[b][graph.sample_node[b] >= 0].tolist()) for b in (0, 1)]
    assert returns == [{1.5}, {2.0}]
    assert graph.num_nodes[1].count_nonzero() > 4

    config |= {"max_depth": 3}
    graph = make("cmcgs", model, heads, **config).plan(torch.tensor([[0.0, 5]])).graph
    assert graph.sample_returns.max() == 1.875 + 100 / 16


@pytest.mark.parametrize("name", GUIDED)
def test_a_policys_proposals_find_what_no_noise_would(name, path):
    shares = []

    def needle(state, action):
        shares.append(((action - state).abs().amax(1) < 0.1).float().mean())
        return -state, (-100 * (action - state).square().sum(1)).exp()

    state, heads = torch.tensor([[2.0, -2.0]]).repeat(16, 1), {"policy": lambda s: s}
    action = make(name, needle, heads, bounds=3, budget=3000, policy_noise=0.005)(state)
    torch.testing.assert_close(action, state, atol=0.1, rtol=0)
    assert shares[0] == pytest.approx(0.3, abs=0.06)
    assert shares[2] == pytest.approx(0.3, abs=0.06)
    assert name != "cmcgs" or shares[3] == 1  # in the rollout
    shares.clear()
    make(name, needle, heads, bounds=3, budget=3000, policy_share=0)(state)
    assert shares[0] < 0.02


@pytest.mark.parametrize("name", GUIDED)
def test_faulty_heads(name):
    state = torch.zeros(1, 2)
    with pytest.raises(ValueError, match=r"value of shape \[(\d+), 2\]; expected .* \[\1\]"):
        make(name, drift, {"value": lambda s: s}, budget=500)(state)
    with pytest.raises(ValueError, match=r"policy returned \[(\d+)\]; expected a tensor \[\1, 2\]"):
        make(name, drift, {"policy": lambda s: s[:, 0]}, budget=500)(state)
    heads = {"policy": lambda s: s / 0, "value": lambda s: s[:, 0].log()}
    assert make(name, drift, heads, budget=500)(state).isfinite().all()


class Slow:
    """A model on a clock that nothing else moves."""

    def __init__(self, monkeypatch, per_call, per_row, model=drift):
        self.time, self.rows, self.costs, self.model = 0.0, [], (per_call, per_row), model
        monkeypatch.setattr(deadline, "now", lambda: self.time)
        monkeypatch.setattr(checker, "time", SimpleNamespace(perf_counter=lambda: 0.0))

    def __call__(self, state, action):
        self.time += self.costs[0] + self.costs[1] * len(state)
        self.rows.append(len(state))
        return self.model(state, action)


@pytest.mark.parametrize("costs", [(0.01, 0), (0.002, 0.0002), (0.004, 0.00001)], ids=str)
@pytest.mark.parametrize("name", SEARCHES)
def test_every_decision_uses_its_time_and_no_more(name, costs, monkeypatch):
    model, own = Slow(monkeypatch, *costs), {"horizon": 12} if name == "td-mpc2" else {}
    planner = make(name, model, time_limit=0.5, budget=120_000, **own)
    for _ in range(3):
        model.time, model.rows = 0.0, []
        plan = planner.plan(torch.zeros(1, 2))
        assert 0.6 * 0.5 <= model.time <= 1.05 * 0.5
        assert plan.model_steps.item() == sum(model.rows)


@pytest.mark.parametrize("name", ["cmcgs", "cem", "icem", "mppi", "random"])
def test_where_rows_are_free_the_calls_get_wide(name, monkeypatch):
    model = Slow(monkeypatch, 0.01, 0)
    own = (
        {"iterations": 5, "tryout": "never"} if name == "icem" else {}
    )  # the last call gets what the others leave
    planner = make(name, model, time_limit=0.8, budget=120_000, **own)
    for _ in range(2):
        planner(torch.zeros(1, 2))
    assert model.rows[-1 - 12 * (name == "mppi")] >= 200  # before its tryout


@pytest.mark.parametrize("name", SEARCHES)
def test_a_limit_too_short_for_an_iteration_gives_a_valid_action(name, monkeypatch):
    model = Slow(monkeypatch, 0.01, 0, drift_until_far)
    planner = make(name, model, time_limit=1e-6, budget=3000)
    with pytest.warns(RuntimeWarning, match="its action is a guess"):
        plans = [planner.plan(torch.zeros(4, 2)) for _ in range(2)]
    assert all(plan.action.abs().max() <= 1 and plan.model_steps.min() > 0 for plan in plans)
    assert len(model.rows) == 2


@pytest.mark.parametrize("name", SEARCHES)
def test_the_budget_still_holds_under_a_long_limit(name, monkeypatch):
    model = Slow(monkeypatch, 1e-6, 0, reach)
    plan = make(name, model, time_limit=100, budget=3000).plan(torch.full((1, 2), 0.5))
    assert 2000 < plan.model_steps.item() == sum(model.rows) <= 3000


def test_clustering_is_left_out_where_it_would_overrun(monkeypatch):
    model, calls = Slow(monkeypatch, 0.002, 0.00001), []

    def cluster(*problem):
        calls.append(model.time)
        model.time += 0.2
        return cmcgs_torch.ward_cluster(*problem)

    config = CMCGSConfig(time_limit=0.5)
    planner = CMCGS(model, [-1, -1], [1, 1], config=config, cluster=cluster, seed=0)
    for _ in range(3):
        model.time = 0.0
        planner(torch.zeros(1, 2))
        assert 0.3 <= model.time <= 0.525
    assert calls


def test_the_fast_preset_takes_any_budget_and_scales_with_it():
    small, large = (CMCGSConfig.fast(budget=budget) for budget in (750, 48_000))
    assert small.num_trajectories < large.num_trajectories
    assert small.buffer_size < large.buffer_size
    # Without it, the cheetah's controls stick to the bounds after some eight iterations.
    assert small.clip_margin == large.clip_margin == 0.5
    for budget in (1, 7, 40):
        plan = make("cmcgs-fast", drift, budget=budget).plan(torch.zeros(1, 2))
        assert 0 < plan.model_steps.item() <= budget

"""The rules of `CMCGSConfig.auto`: branching, the tryout, splitting, and what it learns."""

import copy
import pickle

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far, reach

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.core.states import leaves
from cmcgs_torch.search.adaptive import measures as adapt
from cmcgs_torch.search.phases import split

STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4]])


def make(model, size=2, options=None, **overrides):
    config = CMCGSConfig.auto(**overrides)
    return CMCGS(model, [-1] * size, [1] * size, config=config, seed=0, **options or {})


def measured(planner):
    return planner._episode.adaptation.measured


def shaken(luck):
    """An unstable state in the wind, which only feedback holds."""

    def model(state, action):
        state = 1.2 * state + 0.5 * action + 0.15 * torch.randn(state.shape, generator=luck)
        return state, -state.square().sum(1).clamp(max=25)

    return model


def test_the_first_gain_is_scikit_learns_ridge_regression(path):
    planner = make(drift, feedback_ridge=0.3)
    graph = planner.plan(STATE[:1]).graph
    x, y, returns = (
        part[0].double().numpy()
        for part in (graph.sample_features, graph.sample_actions, graph.sample_returns)
    )
    weights = np.exp((returns - returns.max(1)[:, None]) / returns.std(1)[:, None] / 0.45)
    weights *= np.linspace(1, 1 / len(x), len(x))[:, None] / weights.sum(1)[:, None]
    x, y, weights = x.reshape(-1, 2), y.reshape(-1, 2).clip(-1, 1), weights.ravel()
    std = np.cov(x.T, aweights=weights, bias=True).diagonal() ** 0.5
    ridge = pytest.importorskip("sklearn.linear_model").Ridge
    fitted = ridge(alpha=0.3 * (weights.sum() + 40)).fit(x / std, y, sample_weight=weights)
    found = planner._episode.adaptation.regression.gain[0]
    np.testing.assert_allclose(found, (fitted.coef_ / std).T, rtol=1e-3, atol=1e-6)


def test_feedback_holds_an_unstable_state_in_its_rollouts(path):
    def expected(feedback):
        model = shaken(torch.Generator().manual_seed(0))
        planner, state = make(model, 1, budget=1000, feedback=feedback), torch.zeros(4, 1)
        for _ in range(25):
            plan = planner.plan(state, trace=True)
            state = model(state, plan.action)[0]
        assert not feedback or (planner._episode.adaptation.regression.gain < -0.3).all()
        return plan.trace[-1].mean_return.mean()

    assert expected(feedback=False) < 3 * expected(feedback=True) < 0


@pytest.mark.parametrize("model", [drift, drift_until_far, reach])
def test_the_stand_in_plans_as_torch_does(model, monkeypatch):
    def episode(**overrides):
        planner = make(model, budget=400, max_depth=4, **overrides)
        plans = [planner.plan(STATE + step / 10) for step in range(3)]
        return leaves([(x.sequence, x.expected_return) for x in plans]), planner._episode.adaptation

    monkeypatch.setenv("CMCGS_KERNELS", "0")
    expected = episode()
    with as_on_a_gpu(lambda *_: 1):
        torch.testing.assert_close(episode(compile=True), expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("seed", range(8))
def test_every_call_of_a_cpu_kernel_equals_torch(seed):
    luck, size = torch.Generator().manual_seed(seed), 1 + seed % 3
    wind = 0.02 * (seed % 4 == 1)  # which brings some doubt

    def model(state, action):
        state = state + 0.2 * action + wind * torch.randn(state.shape, generator=luck)
        reward = -(state - 0.4).abs().sum(1) - 9 * (state[:, 0] < -0.3)
        return state, reward, *[state[:, 0] > 0.7] * (seed % 2)

    options = {"constraint": lambda s, a: a[:, -1] - 0.5} if seed > 4 else {}
    options |= {"policy": lambda s: 0.4 - s} if seed % 3 == 2 else {}
    planner = make(model, size, options, budget=600 + 150 * seed, horizon=3 + seed)
    state = torch.zeros(3, size)
    planner._runtime().checker.thorough = True
    for _ in range(8):
        state = model(state, planner(state))[0]
    checks = planner._cache.checker.checks
    assert not planner._cache.checker.refused
    assert min(checks[name] for name in ("branching", "noise", "adaptation", "refit")) >= 12


def corridor(state, action):
    """Gates, each of which lets through about one action in five."""
    crash = (action[:, 0] - 0.6 * (3 * state[:, 0]).sin()).abs() > 0.25
    return state + 1, 1.0 - crash.float(), crash


def test_branching_finds_a_way_through_many_gates(path):
    def longest(branching):
        plan = make(corridor, 1, horizon=12, branching=branching).plan(torch.zeros(8, 1))
        state, passed, going = torch.zeros(8, 1), 0, True
        for action in plan.sequence.unbind(1):
            state, reward, crash = corridor(state, action)
            passed, going = passed + reward * going, going & ~crash
        assert torch.equal(passed, plan.expected_return)
        return passed.mean()

    assert longest(branching=False) < 10.5 < 11.5 < longest(branching=True)


def test_each_stored_trajectory_is_one_that_the_model_would_give(path):
    def model(state, action):
        state = state + 0.3 * action
        return state, -state.abs().sum(1) - 20 * (state[:, 0] > 0.5)

    planner = make(model, max_nodes=1)
    graph = planner.plan(model(STATE, planner(STATE))[0]).graph
    states, actions = graph.sample_features, graph.sample_actions.clamp(-1, 1)
    assert len(actions[0, 0].unique(dim=0)) < 0.9 * actions.shape[2]  # so some have branched
    torch.testing.assert_close(states[:, 1:], (states + 0.3 * actions)[:, :-1])


def test_a_bad_start_that_pays_in_the_end_is_seen_through(path):
    def toll(x, action):
        x = x + 0.25 * action
        return x, -50.0 * ((x[:, 0] > 0.1) & (x[:, 0] < 0.45)) + 30 * (x[:, 0] > 0.9)

    planner, x = make(toll, 1), torch.zeros(8, 1)
    for _ in range(8):
        x = toll(x, planner(x))[0]
    assert (x > 0.9).all()


def test_an_ending_at_a_goal_is_sought(path):
    def model(place, action):
        place = place + 0.15 * action
        return place, -torch.ones(len(place)), (place - 0.6).norm(dim=1) < 0.25

    assert (make(model).plan(torch.zeros(8, 2)).expected_return >= -4).all()


@pytest.mark.parametrize(("goals", "splits"), [([-1.0, 1.0], True), ([0.3], False)])
def test_a_layer_splits_only_where_the_good_rows_fall_into_groups(path, goals, splits):
    def model(x, action):
        x = x + 0.3 * action
        return x, -(x - torch.tensor(goals)).square().amin(1)

    graph = make(model, 1, horizon=8, branching=False).plan(torch.zeros(16, 1)).graph
    assert ((graph.num_nodes[:, 4:] == 2).float().mean() > 0.5) == splits


def test_good_rows_with_one_past_are_not_split(monkeypatch):
    """Branching leaves them in one state, from which their mean differs by rounding."""
    apply_groups, added = split.apply_groups, []

    def watched(graph, slots, points, labels):
        after = apply_groups(graph, slots, points, labels)
        alike = (points == points[:, :, :1]).flatten(2).all(2) & (labels >= 0).any(2)
        added.extend((after.layers.num_nodes - graph.layers.num_nodes)[alike].tolist())
        return after

    monkeypatch.setattr(split, "apply_groups", watched)
    make(drift)(torch.randn(16, 2, generator=torch.Generator().manual_seed(0)))
    assert len(added) > 10
    assert not any(added)


def test_the_noise_shrinks_near_a_limit_while_the_mean_keeps_it(path):
    """The best action is the limit itself, so that half of all steps break it."""
    limit = {"constraint": lambda s, a: a[:, 0] - 0.3}
    planner, clock = make(lambda s, a: (s + 1, a[:, 0]), 1, limit), torch.zeros(16, 1)
    actions = torch.stack([planner(clock + step) for step in range(24)])
    assert actions.max() <= 0.3
    assert actions[12:].mean() > 0.275


@pytest.mark.parametrize(("wind", "stored"), [(0, 66), (0.05, 40)])
def test_a_new_root_keeps_no_shaped_noise_from_a_model_that_shows_chance(path, wind, stored):
    luck = torch.Generator().manual_seed(0)

    def model(state, action):
        state = state + 0.1 * action + wind * torch.randn(state.shape, generator=luck)
        return state, -state.square().sum(1)

    one_iteration = {"budget": 1100, "num_trajectories": 68, "horizon": 14}
    planner = make(model, max_nodes=1, **one_iteration)
    assert planner.plan(STATE).graph.counts[:, 0, 0].tolist() == [stored] * 2


def test_rewards_alone_make_no_row_branch_in_full_doubt(path):
    """The second root is not where its action has led."""

    def model(state, action):
        state = state + 0.3 * action
        return state, -state.abs().sum(1) - 20 * (state[:, 0] > 0.5)

    planner, state = make(model, max_nodes=1), torch.zeros(2, 2)
    state = model(state, planner(state))[0] - torch.tensor([[0], [0.4]])
    first_actions = planner.plan(state).graph.sample_actions[:, 0]
    exact, doubted = (len(x.unique(dim=0)) for x in first_actions)
    assert exact < doubted == first_actions.shape[1]


def test_doubt_follows_each_roots_own_error(path):
    planner, state = make(lambda s, a: (s + 0.1 * a, -s.square().sum(1))), torch.zeros(3, 2)
    for _ in range(5):
        state = state + 0.1 * planner(state) + torch.tensor([[0], [0.01], [0.3]])
    learned = planner._episode.adaptation
    # Three times the error, over the 0.085 that a deviation of the noise moves the state.
    assert learned.doubt.usual[:, 0].tolist() == pytest.approx([0, 3 * 0.01 / 0.085, 1], abs=0.1)
    assert learned.log_scale[0].exp().max() < 0.1 < learned.log_scale[2].exp().min()


def test_each_dimension_finds_its_own_noise(path):
    def model(clock, action):
        return clock + 1, -1e4 * action[:, 0] ** 2 - (action[:, 1] - (0.2 * clock[:, 0]).sin()) ** 2

    planner = make(model)
    for step in range(15):
        planner(torch.full((4, 1), float(step)))
    stiff, soft = planner._episode.adaptation.log_scale.mean(0).exp()
    assert 5 * stiff < soft


def test_the_noise_widens_at_once_when_the_goal_jumps(path):
    def model(state, action):
        state = state + 0.1 * action
        return state, -(state - goal).square().sum(1) - 0.01 * action.square().sum(1)

    planner, state, goal = make(model), torch.zeros(4, 2), torch.zeros(2)
    for step in range(18):
        goal += torch.tensor([1.0, -1.0]) * (step == 15)
        state = model(state, planner(state))[0]
    assert (state - goal).norm(dim=1).max() < goal.norm() - 0.33  # of 0.42 at full speed


def test_a_reference_that_moves_with_time_is_tracked(path):
    planner = make(lambda t, a: (t + 1, -((a - (0.35 * t).sin()) ** 2).sum(1)), 1, initial_std=0.2)
    errors = [planner(torch.full((1, 1), float(t))) - np.sin(0.35 * t) for t in range(60)]
    assert torch.cat(errors[20:]).abs().mean() < 0.015


def test_the_graph_shows_the_deviation_that_was_sampled(path):
    planner = make(reach, max_nodes=1)
    graph = [planner.plan(STATE).graph for _ in range(5)][-1]
    torch.testing.assert_close(graph.action_std[:, :, 0], graph.sample_actions.std(2, correction=0))


def test_a_decision_reads_a_gpu_once():
    with as_on_a_gpu(lambda *_: 1) as counter:
        planner = make(drift, budget=300, max_depth=4, compile=True)
        planner.warm_up(STATE)
        before = counter.reads, counter.calls
        planner(STATE), planner(STATE)
        assert counter.reads == before[0] + 2
        assert counter.calls < before[1] + 2 * 300  # only the adaptation runs outside a graph


def test_the_discount_follows_how_long_an_action_matters(path):
    def discount(memory):
        def model(state, action):
            state = memory * state + action
            return state, state[:, 0]

        planner = make(model, 1, feedback=False, adaptive_noise=False, num_trajectories=64)
        for _ in range(10):
            planner.plan(torch.zeros(1, 1), start=torch.zeros(1, 1, 1), budget=1000)
        return adapt.discount(planner.config.foresight, measured(planner)).item()

    # Of t + 1 equal actions, the first explains 1 / (t + 1) of their sum.
    shares = 1 / np.arange(1, 14)
    lasting = CMCGSConfig.auto().foresight * (shares[4:].mean() / shares[:4].mean()) ** (2 / 13)
    assert discount(memory=1.0) == pytest.approx(lasting, abs=0.06)
    assert discount(memory=0.0) < 0.75


def test_the_floor_of_the_noise_falls_only_while_its_size_is_what_costs(path):
    planner = make(lambda s, a: (s, s[:, 0] * a[:, 0] - s[:, 1] * a.square().sum(1)), 4)
    for _ in range(30):
        action = planner(torch.tensor([[0.0, 1.0], [1.0, 0.0]]))
    shrunk, kept = measured(planner).log_noise.exp().flatten()
    assert shrunk < 0.4 < 0.9 < kept
    assert action[0].abs().max() < 0.2


def test_what_is_learned_belongs_to_one_root(path):
    planner = make(drift, budget=600)
    for step in range(3):
        planner(torch.cat([STATE, -STATE]) + step / 10)
    known = leaves(planner._episode.adaptation)
    copies = [copy.deepcopy(planner), pickle.loads(pickle.dumps(planner))]
    for each in (planner, *copies):
        each.reset([False, True, False, False])
        each.keep_roots([False, True, True, False])
        each.seed(1)
    for before, kept in zip(known, leaves(planner._episode.adaptation), strict=True):
        assert not kept[0].any()
        assert torch.equal(kept[1], before[2])
    action, fresh = planner(STATE), make(drift, budget=600)
    assert all(torch.equal(each(STATE), action) for each in copies)
    fresh.seed(1)
    new = fresh(STATE)
    torch.testing.assert_close(action[0], new[0])
    assert not torch.allclose(action[1], new[1])


ODD = {
    "wide": lambda s: s.repeat(1, 5000),
    "constant": lambda s: torch.full_like(s, 1e6 + 0.1),
    "not finite": lambda s: torch.cat([s, s * torch.nan, s / 0, (s - 0.3).log()], 1),
    "huge": lambda s: s * 1e30,
    "far from zero": lambda s: s + 1e4,
}


@pytest.mark.parametrize("features", ODD)
def test_odd_features_cost_little_and_ruin_no_plan(features, path):
    def model(state, action):
        return state + 0.1 * action, -(state + 0.1 * action - 0.5).square().sum(1)

    planner, state = make(model, options={"features": ODD[features]}, budget=600), STATE[:1]
    for _ in range(15):
        state = model(state, planner(state))[0]
    assert (state - 0.5).abs().max() < 0.15
    memory = leaves(planner._episode.adaptation)
    assert sum(x.numel() for x in memory) < 60_000
    assert all(x.isfinite().all() for x in memory)


def test_any_budget_and_any_other_rule_gives_a_plan():
    for budget in (1, 7, 40, 120_000):
        planner = make(reach, budget=budget)
        steps = [planner.plan(STATE).model_steps.max() for _ in range(2)]
        assert budget / 2 < min(steps) <= max(steps) <= budget
    for other in ({"bandit": "gaussian"}, {"warm_start": False}, {"final_action": "mean_top"}):
        planner = make(reach, **other)
        actions = [planner(STATE.clamp(-1, 1)) for _ in range(30)]
        assert (actions[-1] - STATE.clamp(-1, 1)).abs().max() < 0.5
    with pytest.raises(ValueError, match="set warm_start"):
        CMCGSConfig(feedback=True)

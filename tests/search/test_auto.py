"""The rules of `CMCGSConfig.auto`: softmax, feedback, and the measured discount and noise."""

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


@pytest.mark.parametrize("model", [drift, drift_until_far])
@pytest.mark.parametrize("nodes", [1, 3])
def test_the_kernels_and_the_stand_in_plan_as_torch_does(model, nodes, monkeypatch):
    def episode(kernels, **overrides):
        monkeypatch.setenv("CMCGS_KERNELS", kernels)
        planner = make(model, budget=400, max_depth=4, max_nodes=nodes, **overrides)
        plans = [planner.plan(STATE + step / 10) for step in range(3)]
        assert (plans[-1].graph.num_nodes.max() > 1) == (nodes > 1)
        return leaves([(x.sequence, x.expected_return) for x in plans]), planner._episode.adaptation

    expected = episode("0")
    torch.testing.assert_close(episode("1"), expected, atol=2e-3, rtol=2e-3)
    with as_on_a_gpu(lambda *_: 1):
        torch.testing.assert_close(episode("0", compile=True), expected, atol=2e-3, rtol=2e-3)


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

        planner = make(model, 1, feedback=False, adaptive_noise=False)
        for _ in range(10):
            planner.plan(torch.zeros(1, 1), start=torch.zeros(1, 1, 1), budget=1000)
        return adapt.discount(planner.config.foresight, measured(planner)).item()

    # Of t + 1 equal actions, the first explains 1 / (t + 1) of their sum.
    shares = 1 / np.arange(1, 14)
    lasting = CMCGSConfig.auto().foresight * (shares[4:].mean() / shares[:4].mean()) ** (2 / 13)
    assert discount(memory=1.0) == pytest.approx(lasting, abs=0.06)
    assert discount(memory=0.0) < 0.75


def test_the_noise_shrinks_only_while_its_size_is_what_costs(path):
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
    assert sum(x.numel() for x in memory) < 40_000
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

"""`plan(state, budget=, start=, trace=)`. `make` is each planner, on each path."""

import copy

import pytest
import torch
from fakes import drift, drift_until_far, reach

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.core.states import leaves

STATE = torch.tensor([[0.1, -0.3], [0.6, 0.4]])


def test_a_budget_holds_for_one_call(make):
    planner = make(drift, budget=400, trees=400)
    assert (planner.plan(STATE, budget=200).model_steps > 100).all()
    assert (planner.plan(STATE, budget=200).model_steps <= 200).all()
    assert planner.config.budget == 400
    assert (planner.plan(STATE).model_steps > 200).all()


def test_the_search_begins_around_the_start_and_then_forgets_it(make):
    def model(state, action):
        first.append(action.view(2, -1, 2).mean(1))
        return reach(state, action)

    first, start = [], torch.tensor([[[4.0, 6.0]] * 3, [[8.0, 3.0]] * 3])
    planner = make(model, (0, 0), (10, 10), initial_std=0.01, **{"warm_start": False})
    if make.is_tree:
        with pytest.raises(ValueError, match="no use for a start"):
            planner.plan(STATE, start=start)
        return
    planner.plan(STATE, start=start.tolist())
    torch.testing.assert_close(first[0], start[:, 0], atol=0.05, rtol=0)
    first.clear()
    planner.plan(STATE)
    torch.testing.assert_close(first[0], torch.full((2, 2), 5.0), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget is 0"),
        ({"budget": -2}, "budget is -2; expected an integer of at least"),
        ({"budget": 1e3}, "budget is 1000.0"),
        ({"start": torch.zeros(2, 2)}, r"start has shape \[2, 2\]; expected \[2, H, 2\]"),
        ({"start": torch.zeros(1, 4, 2)}, r"\[1, 4, 2\]; expected \[2, H, 2\]"),
        ({"start": torch.zeros(2, 0, 2)}, "at least one action"),
        ({"start": torch.full((2, 4, 2), torch.nan)}, "NaN"),
        ({"start": "zeros"}, "start is 'zeros'"),
        ({"trace": "yes"}, "trace is 'yes'"),
    ],
)
def test_a_bad_call_changes_nothing_that_is_carried(options, message):
    planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig.fast(budget=300), seed=0)
    planner(STATE)
    twin = copy.deepcopy(planner)
    with pytest.raises(ValueError, match=message):
        planner.plan(STATE, **options)
    assert torch.equal(planner(STATE), twin(STATE))


def test_a_trace_has_each_iterations_returns_and_changes_no_action(make):
    def model(state, action):
        reward = reach(state, action)[1].masked_fill(action[:, 0] > 0.9, torch.nan)
        rewards.append(reward.view(2, -1))
        return state, reward

    rewards, options = [], {} if make.is_tree else {"discount": 1.0}
    options |= {"branching": False} if getattr(make(model).config, "branching", 0) else {}
    plan = make(model, **options).plan(STATE, trace=True)
    if make.is_tree:
        assert plan.trace == []
        return
    record, config = plan.trace[0], make(model).config
    steps = getattr(config, "horizon", None) or config.initial_depth + config.rollout_length
    returns = sum(rewards[:steps])
    expected = (
        returns.nan_to_num(-torch.inf).amax(1),
        returns.nanmean(1),
        returns.isnan().float().mean(1),
    )
    torch.testing.assert_close(record[:3], expected)
    assert (record.num_nodes is None) == (plan.graph is None)
    if plan.graph is not None:
        assert torch.equal(
            plan.trace[-1].num_nodes[:, : plan.sequence.shape[1]], plan.graph.num_nodes
        )
    plain = make(model, **options).plan(STATE)
    assert plain.trace is None
    assert torch.equal(plain.action, plan.action)


def test_sequences_that_were_not_paid_for_are_not_infeasible():
    planner = CEM(drift_until_far, [-1, -1], [1, 1], config=CEMConfig(budget=3000), seed=0)
    assert not any(x.infeasible.any() for x in planner.plan(STATE + 1, trace=True).trace)


@pytest.mark.parametrize("model", [drift, drift_until_far])
@pytest.mark.parametrize(("kind", "config"), [(CMCGS, CMCGSConfig.fast), (CEM, CEMConfig)])
def test_replays_follow_the_budget_the_start_and_the_trace(kind, config, model):
    def calls(compile):
        short = {"max_depth": 3} if kind is CMCGS else {"horizon": 3, "iterations": 3}
        sizes = config(budget=90, compile=compile, **short)
        planner = kind(model, [-1, -1], [1, 1], config=sizes, seed=0)
        starts = ({"start": torch.full((2, 3, 2), x)} for x in (0.5, -0.5))
        options = [{}, {"budget": 45}, *starts, {"trace": True}, {"trace": True}, {}]
        return leaves([planner.plan(STATE, **x) for x in options])

    with as_on_a_gpu(lambda *_: 1), pytest.MonkeyPatch.context() as patch:
        replayed = calls(True)
        patch.setattr("cmcgs_torch.core.runtime.graphs.serves", lambda device: False)
        torch.testing.assert_close(replayed, calls(True), equal_nan=True)

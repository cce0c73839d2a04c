"""What every planner promises."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far, reach

from cmcgs_torch import CEM, CMAES, CMCGS, ICEM, MCTSPW, MPPI, VOOT, RandomShooting
from cmcgs_torch.core.states import leaves

Pair = namedtuple("Pair", "position count")


def first_step_counts(state, action):
    target, fresh = state
    return (target, fresh * 0), reach(target, action)[1] * fresh


def test_finds_each_roots_own_optimum(make, device):
    targets = torch.tensor([[0.5, -0.3], [-0.6, 0.1], [3.0, 0.0]], device=device)
    # The tuned weights of MPPI and of cmcgs-auto are too soft to find an exact optimum at once.
    sharp = {"temperature": 0.05, "bandit_temperature": 0.05}
    planner = make(first_step_counts, budget=9000, trees=9000, **sharp)
    action = planner((targets, torch.ones(3, device=device)))
    assert action.device == targets.device
    torch.testing.assert_close(action, targets.clamp(-1, 1), atol=0.15, rtol=0)


def test_the_model_gets_all_rows_by_root_inside_the_bounds_and_the_budget(make, device):
    low, high = torch.tensor([[0.1, -3.0], [0.7, -3.0]], device=device)
    calls = []

    def model(state, action):
        calls.append(len(state))
        assert torch.equal(state, roots.repeat_interleave(len(state) // 2, dim=0))
        assert ((low <= action) & (action <= high)).all()
        return reach(state, action)

    roots = torch.tensor([[1.0, 2.0], [3.0, 4.0]], device=device)
    plan = make(model, low, high, trees=1200).plan(roots)
    assert plan.model_steps.tolist() == [sum(calls) // 2] * 2
    assert plan.model_rows.tolist() == plan.model_steps.tolist()
    assert 1000 < sum(calls) // 2 <= 1200
    assert ((low <= plan.action) & (plan.action <= high)).all()


def test_nothing_after_done_counts(make, device):
    def model(time, action):
        reward = torch.where(
            time == 0, -(action[:, 0] - 0.5).abs(), -100 * action[:, 0] / (time < 3)
        )
        return time + 1, reward, time == 0

    planner = make(model, [-1], [1], trees=400, bandit_temperature=0.05)
    plan = planner.plan(torch.zeros(1, device=device))
    assert plan.action.item() == pytest.approx(0.5, abs=0.15)
    assert 0 < plan.model_steps.item() <= 1200


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_a_seed_repeats_and_the_global_rng_is_left_alone(make, model, device):
    state, before = torch.zeros(2, 2, device=device), torch.get_rng_state()
    planner = make(model, seed=3, budget=500)

    def drawn():  # a plan may be the exact optimum, on the bounds
        plan = planner.plan(state)
        return plan.sequence if plan.graph is None else plan.graph.sample_actions

    first, second = drawn(), drawn()
    planner.reset()
    planner.seed(3)
    assert torch.equal(drawn(), first)
    assert not torch.equal(first, second)
    fresh = (make(reach, (-9, -9), (9, 9), seed=None, budget=500)(state + 1) for _ in range(2))
    assert not torch.equal(*fresh)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "pack",
    [
        lambda x, n: (x, n),
        Pair,
        lambda x, n: {"x": x, "n": n},
        lambda x, n: {"n": (n,), "x": {"inner": x}},
    ],
)
def test_states_are_opaque_and_never_changed(make, pack):
    def model(state, action):
        assert type(state) is type(root)
        for leaf in leaves(state):
            leaf += 1
        return state, action[:, 0]

    position, count = torch.zeros(2, 3, 2), torch.zeros(2, dtype=torch.long)
    root = pack(position, count)
    assert make(model, budget=200)(root).shape == (2, 2)
    assert not position.any()
    assert not count.any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_the_dtype_follows_the_state(make, dtype):
    def model(state, action):
        assert action.dtype == dtype
        assert action.double().abs().max() <= 0.3
        return reach(state, action)

    action = make(model, np.full(2, -0.3), np.full(2, 0.3))(torch.ones(1, 2, dtype=dtype))
    assert action.dtype == dtype


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_every_tensor_follows_the_inputs_device(make, model):
    state = torch.zeros(2, 2)
    expected = make(model, budget=2000)(state)
    with torch.device("meta"):  # where a tensor made without a device would land
        assert torch.equal(make(model, budget=2000)(state), expected)


def test_a_model_may_reuse_its_output(make):
    buffers = {}

    def thrifty(state, action):
        results = drift(state, action)
        kept = buffers.setdefault(len(state), results)
        return tuple(old.copy_(new) for old, new in zip(kept, results, strict=True))

    assert torch.equal(make(thrifty)(torch.zeros(1, 2)), make(drift)(torch.zeros(1, 2)))


def test_no_gradient_is_recorded(make):
    weight = torch.ones(2, requires_grad=True)
    action = make(lambda s, a: drift(s * weight, a), budget=200)(weight[None] * 2)
    assert not action.requires_grad


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e5, 0), (1, 50), (3, -50)])
def test_the_units_of_rewards_actions_and_states_do_not_matter(make, scale, shift):
    if make.name == "td-mpc2":
        pytest.skip("its temperature is in the rewards' own unit")

    def rescaled(state, action):
        after, reward = drift((state - shift) / scale, (action - shift) / scale)
        return after * scale + shift, reward * scale + shift

    state = torch.tensor([[0.3, -0.2]], dtype=torch.float64)
    sizes = {"budget": 3000, "trees": 200}
    planner = make(rescaled, [shift - scale] * 2, [shift + scale] * 2, **sizes)
    action = planner(state * scale + shift)
    torch.testing.assert_close((action - shift) / scale, make(drift, **sizes)(state))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("where", ["reward", "state"])
def test_trajectories_that_are_not_finite_lose(make, poison, where):
    def model(time, action):
        first = time == 0
        bad = first & (action[:, 0] > 0.2)  # just where the reward is best
        reward, after = action[:, 0] * first - 10, time.nan_to_num(1, 1, 1) + 1
        if where == "reward":
            return after, reward.masked_fill(bad, poison)
        return after.masked_fill(bad, poison), reward

    planner = make(model, [-1], [1], budget=3000, trees=300)
    assert -0.2 < planner(torch.zeros(1)).item() <= 0.2


def test_a_model_that_changes_its_answer_later_is_refused(make):
    def changing(later):
        calls = []
        return lambda s, a: calls.append(1) or (reach if len(calls) < 3 else later)(s, a)

    with pytest.raises(ValueError, match="`done` in some calls only"):
        make(changing(drift_until_far))(torch.zeros(2, 2))
    with pytest.raises(ValueError, match=r"reward of shape \[1\]"):
        make(changing(lambda s, a: (s, s[:1, 0])))(torch.zeros(2, 2))


@pytest.mark.parametrize("name", ["value", "policy", "constraint"])
@pytest.mark.parametrize("kind", [CMCGS, CEM, ICEM, MPPI, CMAES, RandomShooting, MCTSPW, VOOT])
def test_a_function_is_called_or_refused_as_the_docstring_says(kind, name):
    def function(state, action=None):
        calls.append(1)
        return state if name == "policy" else 0 * state[:, 0]

    calls = []
    if f" {name}: " in kind.__doc__:
        kind(reach, [-1, -1], [1, 1], **{name: function}).plan(torch.zeros(1, 2), budget=600)
        assert calls
    else:
        with pytest.raises(ValueError, match=f"{kind.__name__} has no use for a {name}"):
            kind(reach, [-1, -1], [1, 1], **{name: function})


def test_no_finite_return_is_an_error_that_names_the_root(make):
    with pytest.raises(ValueError, match=r"root \[1\] had a finite return"):
        make(reach)(torch.tensor([[0.0, 0.0], [torch.nan, 0.0]]))


def test_equal_returns_and_identical_states_give_no_bias(make):
    planner = make(lambda s, a: (s, s[:, 0] + 0.1), [2, -1], [4, 1], budget=1000)
    offsets = planner(torch.zeros(150, 1)) - torch.tensor([3, 0])
    assert offsets.abs().max() <= 1
    assert (offsets.mean(0).abs() < 1e-6 + 4 * offsets.std(0) / 150**0.5).all()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda s: (s, s), r"reward of shape \[\d+, 2\].*shape \[\d+\]"),
        (lambda s: (s, s.sum()), r"reward of shape \[\]"),
        (lambda s: (s, s[:, 0].numpy()), "ndarray"),
        (lambda s: (s[:1], s[:, 0]), r"state of shape \[1, 2\]; expected \[\d+, 2\]"),
        (lambda s: ((s, s), s[:, 0]), "next state"),
        (lambda s: (s, s[:, 0], s > 0), r"done of shape \[\d+, 2\]"),
        (lambda s: s, r"expected \(next_state, reward\)"),
    ],
)
def test_a_wrong_shape_is_refused_on_the_first_call(make, result, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        make(lambda s, a: calls.append(1) or result(s))(torch.zeros(2, 2))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        ([1, 0], [0, 1], "low ≤ high"),
        ([0, torch.nan], [1, 1], "low ≤ high"),
        ([0], [1, 1], "1 values and action_high 2"),
        (-1, 1, "one number per action"),
        ([], [], "one number per action"),
    ],
)
def test_bad_bounds(make, low, high, message):
    with pytest.raises(ValueError, match=message):
        make(reach, low, high)


@pytest.mark.parametrize(
    "state",
    [np.zeros((1, 2)), torch.zeros(0, 2), torch.tensor(1.0), (torch.ones(1), torch.ones(2))],
)
def test_bad_states(make, state):
    with pytest.raises(ValueError, match="share a first axis"):
        make(reach)(state)


def test_a_request_that_cannot_fit_is_refused_with_estimate_and_limit(make):
    with pytest.raises(ValueError, match=r"about [\d,.]+ GB .* limit is the [\d,.]+ GB"):
        make(reach, budget=120_000, trees=120_000)(torch.zeros(1, 2).expand(10**9, 2))

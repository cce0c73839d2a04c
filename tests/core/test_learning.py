"""What a learner needs of a planner: targets, exploration, reanalysis and a state to save."""

import copy
import io
import pickle
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from gymnasium import spaces
from scipy.linalg import solve_discrete_are

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.core.states import leaves
from planet.networks import Networks

KINDS = {
    "auto": (CMCGS, CMCGSConfig.auto),
    "paper": (CMCGS, CMCGSConfig.planet),
    "cem": (CEM, CEMConfig),
    "icem": (ICEM, ICEMConfig),
    "mppi": (MPPI, MPPIConfig.fast),
    "td-mpc2": (MPPI, MPPIConfig.tdmpc2),
}
COST = float(solve_discrete_are([[1]], [[0.5]], [[1]], [[0.5]])[0, 0])
GAIN = 0.5 * COST / (0.5 + 0.25 * COST)
STATE = torch.tensor([[1.0], [-0.5], [0.0]])


def lqr(x, u):
    return x + 0.5 * u, -(x.square() + 0.5 * u.square()).sum(1)


def value(x):
    return -COST * x[:, 0].square()


@pytest.fixture(params=[*KINDS, "auto captured", "cem captured"])
def build(request):
    name, _, captured = request.param.partition(" ")
    kind, preset = KINDS[name]

    def build(model=lqr, heads=None, seed=0, **settings):
        config = preset(**{"budget": 1200, "horizon": 2, "compile": bool(captured)} | settings)
        return kind(model, [-3], [3], config=config, seed=seed, **heads or {})

    with as_on_a_gpu(lambda *_: 1) if captured else nullcontext():
        yield build


def test_the_targets_are_those_of_an_lqr(build):
    settings = {"value_weight": 1, "discount": 1, "budget": 6000, "horizon": 1}
    planner = build(heads={"value": value}, **settings)
    plan = planner.plan(STATE)
    root = plan.root
    torch.testing.assert_close(root.mean, -GAIN * STATE, atol=0.15, rtol=0)
    torch.testing.assert_close(root.weights.sum(1), torch.ones(3))
    centre = (root.weights[..., None] * root.actions).sum(1)
    torch.testing.assert_close(centre, root.mean, atol=0.4, rtol=0)
    after, reward = lqr(STATE, plan.action)
    torch.testing.assert_close(root.value, reward + value(after), atol=1e-5, rtol=1e-5)
    assert (root.value <= value(STATE) + 1e-5).all()
    assert root.actions.abs().max() <= 3
    assert 0 <= root.std.min() <= root.std.max() <= 3


def test_targets_have_no_gradient_and_outlast_later_decisions(build):
    weight, state = torch.ones(1, requires_grad=True), STATE.clone()
    first, second = (build(lambda x, u: lqr(x, weight * u)) for _ in range(2))
    expected, plan = first.plan(state).root, second.plan(state)
    second.plan(state.mul_(-2))
    torch.testing.assert_close(plan.root, expected)
    assert not any(x.requires_grad for x in plan.root)
    torch.testing.assert_close(
        pickle.loads(pickle.dumps(second.plan(state))).root.std.shape, (3, 1)
    )


def test_exploration_draws_from_the_root_and_keeps_the_constraint(build):
    planner = build(heads={"constraint": lambda x, u: -0.4 - u[:, 0]})
    plan = planner.plan(torch.ones(64, 1), explore=True)
    root = plan.root
    assert plan.action.min() >= -0.4
    assert ((root.actions == plan.action[:, None])[..., 0] & (root.weights > 0)).any(1).all()
    assert plan.action.equal(plan.sequence[:, 0])
    assert len(plan.action.unique()) > 32


def test_an_exploring_draw_is_no_error_of_the_model():
    planner, state = CMCGS(lqr, [-3], [3], config=CMCGSConfig.auto(), seed=0), STATE
    for _ in range(4):
        state = lqr(state, planner(state, explore=True))[0]
    assert planner._episode.adaptation.doubt.recent.max() < 0.01


def test_the_chances_of_a_discrete_action_are_its_mean():
    def model(x, move):
        return x, (move == 2).float()

    config = CMCGSConfig.auto(horizon=1)
    plan = CMCGS.for_space(model, spaces.Discrete(3), config=config, seed=0).plan(
        STATE, explore=True
    )
    torch.testing.assert_close(plan.root.mean.sum(1), torch.ones(3))
    assert plan.root.mean[:, 2].min() > 0.8
    assert plan.action.dtype == torch.long


def test_reanalysis_leaves_the_acting_planner_as_it_was(build):
    undisturbed, planner = build(horizon=4), build(horizon=4)
    for step in range(4):
        state = STATE / (1 + step)
        torch.testing.assert_close(planner(state), undisturbed(state), atol=0, rtol=0)
        compiled = planner._cache
        assert planner.plan(torch.ones(5 + step, 1), carry=False).action.max() < 0
        assert planner._cache is compiled
    fresh, used = build(), build()
    used(STATE)
    assert used(STATE, carry=False).equal(fresh(STATE, carry=False))


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_saved_state_resumes_exactly(build):
    def go_on(planner):
        plans = [planner.plan(STATE / x, explore=True) for x in (2, 3)]
        return leaves(plans), planner(STATE, carry=False)

    first, second = (build(seed=x, horizon=4, action_rate_cost=0.1) for x in (None, 5))
    first(STATE), first(STATE, carry=False), second(-STATE)
    saved = first.state_dict()
    expected = go_on(first)
    second.load_state_dict(through_a_file(saved))
    torch.testing.assert_close(go_on(second), expected, atol=0, rtol=0)


def test_a_state_resumes_in_the_middle_of_sweeping():
    def model(x, u):
        x = 1.1 * x + 0.1 * u
        return x, torch.ones(len(x)), x[:, 0].abs() > 0.5

    config, state = CMCGSConfig.auto(sweep_depth=50), torch.tensor([[0.1]])
    first, second = (CMCGS(model, [-1], [1], config=config, seed=x) for x in range(2))
    for _ in range(3):
        state = model(state, first(state))[0]
    second.load_state_dict(through_a_file(first.state_dict()))
    assert second._episode.refuge.length > 0
    assert second.plan(state).sequence.equal(first.plan(state).sequence)


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    planner = CMCGS(lqr, [-3], [3], config=CMCGSConfig.auto(), seed=0)
    planner(STATE)
    twin, saved = copy.deepcopy(planner), planner.state_dict()
    others = {
        "action size is 2": CMCGS(lqr, [-3] * 2, [3] * 2, config=planner.config).state_dict(),
        "horizon is 5": CMCGS(lqr, [-3], [3], config=CMCGSConfig.auto(horizon=5)).state_dict(),
        "class is MPPI": MPPI(lqr, [-3], [3]).state_dict(),
        "version 3": saved | {"format": 3},
        "damaged": saved | {"generators": {"cpu": torch.zeros(3, dtype=torch.uint8)}},
        "no planner's state": {"weight": torch.ones(1)},
    }
    for words, state in others.items():
        with pytest.raises(ValueError, match=words):
            planner.load_state_dict(state)
    assert planner(STATE).equal(twin(STATE))


def test_an_optimisers_step_takes_effect_with_no_new_compile(build):
    goal = torch.nn.Parameter(torch.ones(1))
    planner = build(lambda x, u: (x, -(u - goal).square().sum(1)), horizon=1)
    for _ in range(3):
        assert planner(STATE).min() > 0.3
    seconds, goal.grad = planner.compile_seconds, torch.full((1,), 2.0)
    torch.optim.SGD([goal], lr=1).step()
    assert planner(STATE).max() < -0.3
    assert planner.compile_seconds < seconds + 0.02


def small_networks():
    sizes = {"belief_size": 16, "state_size": 5, "hidden_size": 16, "reward_size": 16}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Networks(planet.Spec(action_size=1, observation_size=1, embedding_size=1, **sizes))


@pytest.mark.parametrize("precision", ["fp32", "bf16", "int8"])
@pytest.mark.parametrize("edit", ["optimiser", "data"])
def test_a_world_plans_with_the_weights_of_now(precision, edit):
    world = planet.World(small_networks(), precision=precision, seed=0)
    config = CEMConfig(budget=200, horizon=4)
    planner = CEM(lambda x, u: world.imagine(x, u), [-1], [1], config=config, seed=0)
    before = planner.plan(world.initial()).expected_return
    bias = world.networks.reward_model.layers[-1].bias
    if edit == "data":
        bias.data += 10
    else:
        bias.grad = torch.full_like(bias, -10)
        torch.optim.SGD([bias], lr=1).step()
    assert planner.plan(world.initial()).expected_return - before == pytest.approx(40, abs=1)


def test_the_fused_rollouts_weights_change_in_place(monkeypatch):
    monkeypatch.setattr(gpu, "serves", lambda device: True)
    world = planet.World(networks := small_networks(), precision="fp16")
    bound = world._step._tensors()
    with torch.no_grad():
        for weight in networks.parameters():
            weight.mul_(1.5)
    world.refresh_weights()
    fresh = planet.World(networks, precision="fp16")
    assert world._step.packed.cuda
    torch.testing.assert_close(bound, fresh._step._tensors(), atol=0, rtol=0)
    assert all(x is y for x, y in zip(bound, world._step._tensors(), strict=True))


def test_a_copy_of_a_plan_with_other_fields_says_why_it_has_no_root():
    plan = CEM(lqr, [-3], [3], config=CEMConfig(budget=120)).plan(STATE)
    with pytest.raises(AttributeError, match="returned"):
        _ = replace(plan, action=None).root

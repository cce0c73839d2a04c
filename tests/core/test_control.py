"""The contract for controlling a real system: safe actions, constraints, deadlines and spaces."""

import itertools
import pickle
from contextlib import nullcontext
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fakes import ROOT, drift, reach
from gymnasium import spaces
from torch.distributions import Categorical, Normal, TanhTransform, TransformedDistribution

import planet
from cmcgs_torch import CEM, CMCGS, MCTSPW, MPPI, CEMConfig, CMCGSConfig, MPPIConfig, Particles
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.core import deadline, weights, weights_cpu
from cmcgs_torch.core.constraints import ranked
from cmcgs_torch.core.rollout import safe_action as guard
from cmcgs_torch.core.runtime import checker
from cmcgs_torch.core.weights import standardised
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config

pytestmark = pytest.mark.filterwarnings("error:could not")

FOUR = ["cmcgs", "cmcgs-fast", "cmcgs-auto", "cem", "icem", "mppi"]
CHOOSING = FOUR[:4]
LINE = spaces.Box(-1, 1, (1,))


@pytest.fixture(params=["kernels", "torch", "stand-in"])
def build(request, monkeypatch):
    """Builds a planner on each path. `build.gpu` is the stand-in's counter."""
    monkeypatch.setenv("CMCGS_KERNELS", str(int(request.param == "kernels")))
    captured = request.param == "stand-in"

    def build(name, model, space=LINE, heads=None, **overrides):
        small = {"num_trajectories": 60, "buffer_size": 120, "max_depth": 4, "rollout_length": 0}
        small |= {"initial_depth": 4, "horizon": 4, "iterations": 3, "expansion_threshold": 30}
        config = make_config(
            name, "planet", {"budget": 720, "compile": captured} | small | overrides
        )
        kind = resolve_name(PLANNERS[name].planner)
        return kind.for_space(model, space, config=config, seed=0, **heads or {})

    with as_on_a_gpu(lambda *_: 1) if captured else nullcontext() as build.gpu:
        yield build


def timed(time, action):
    """Wants its first action at 0, and does not mind the others."""
    return time + 1, -action[:, 0].square() * (time[:, 0] == 0)


@pytest.mark.parametrize("cost", [torch.inf, 1e4, "done", "later"])
@pytest.mark.parametrize("name", FOUR)
def test_the_action_does_not_lie_between_two_ways_round_a_post(build, name, cost):
    def model(state, action):
        time, side = state[:, :1], torch.where(state[:, 0] == 0, action[:, 0], state[:, 1])
        hit = (side.abs() < 0.3) & (time[:, 0] == 2 * (cost == "later"))
        after, reward = torch.cat([time + 1, side[:, None]], 1), 5 + timed(time, action)[1]
        if cost == "done":
            return after, reward, hit
        return after, reward - torch.where(hit, 1e4 if cost == 1e4 else torch.inf, 0)

    plan = build(name, model).plan(torch.zeros(12, 2))
    assert plan.action.abs().min() >= 0.3
    assert plan.action.abs().median() < 0.45
    assert plan.feasible.all()
    assert plan.model_steps.max() <= 720


@pytest.mark.parametrize("name", FOUR)
def test_allowed_trajectories_rank_first_and_a_trapped_root_finds_its_way_out(build, name):
    def model(place, action):  # the reward pulls to the right, and is huge
        return place + 0.2 * action, 1e9 * place[:, 0] + 1e9 * action[:, 0]

    def wall(place, action):
        return torch.cat([place - 1, -torch.ones_like(place)], 1)

    roots = torch.tensor([[0.95], [3.0], [torch.nan], [-5.0]])
    planner = build(name, model, heads={"constraint": wall})
    plan = planner.plan(roots, trace=True)
    assert plan.feasible.tolist() == [True, False, False, True]
    assert torch.equal(plan.feasible, (wall(*model(roots, plan.action)[:1], None) <= 0).all(1))
    assert plan.action[1] < -0.5 < 0.5 < plan.action[3]
    assert plan.action.isfinite().all()
    assert plan.expected_return[1] == -torch.inf < plan.expected_return[3] < 0
    assert plan.trace[-1].infeasible[[1, 3]].tolist() == [1, 0]
    if build.gpu:
        planner(roots), planner(roots)  # which record their graphs
        before = build.gpu.reads
        planner(roots.nan_to_num(3))  # a root of NaN costs a second look at the state
        assert build.gpu.reads == before + 1 + (name == "cmcgs-auto")  # which asks whether to sweep


@pytest.mark.parametrize("name", FOUR)
def test_under_a_constraint_the_model_has_seen_the_very_action(name):
    seen = []

    def model(time, action):
        seen.append(action[time[:, 0] == 0])
        return time + 1, -(action - 0.3).square().sum(1)

    config = make_config(name, "planet", {"budget": 3000})
    kind = resolve_name(PLANNERS[name].planner)
    free = {"constraint": lambda s, a: -s[:, 0], "seed": 0}
    plan = kind(model, [-1] * 6, [1] * 6, config=config, **free).plan(torch.zeros(1, 1))
    assert (torch.cat(seen) - plan.action).abs().amax(1).min() < 1e-6


def test_a_root_with_no_finite_return_gets_its_least_violation(build):
    def model(place, action):
        return place + action, torch.where(place[:, 0] > 10, -torch.inf, 0.0)

    planner = build("cmcgs-fast", model, heads={"constraint": lambda place, _: place[:, 0] - 5})
    plan = planner.plan(torch.tensor([[20.0], [0.0]]))
    assert plan.feasible.tolist() == [False, True]
    assert plan.action[0] < -0.5


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda s, a: s[:, 0] > 0, "booleans"),
        (lambda s, a: s[0], r"constraint returned \[2\]; expected a tensor \[\d+\]"),
        (3, "constraint is 3"),
    ],
)
def test_a_bad_constraint_is_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        CEM(drift, [-1, -1], [1, 1], constraint=constraint)(torch.zeros(1, 2))


def test_weights_are_those_of_the_returns_without_their_huge_costs():
    returns = torch.randn(3, 100, generator=torch.Generator().manual_seed(0))
    expected = (returns - returns.amax(1, True)) / returns.std(1, correction=0, keepdim=True)
    torch.testing.assert_close(standardised(returns), expected)
    costly = torch.cat([returns, torch.tensor([-1e4, -1e30, -torch.inf]).repeat(3, 10)], 1)
    torch.testing.assert_close(standardised(costly)[:, :100], expected)
    assert standardised(torch.ones(1, 5)).tolist() == [[0] * 5]


@pytest.mark.parametrize("name", FOUR)
def test_the_rate_cost_counts_from_the_last_action_played(build, name):
    def model(state, action):
        return state, -(action[:, 0] - state[:, 0]).square()

    one_step = {"horizon": 1, "initial_depth": 1, "max_depth": 1, "budget": 240}
    one_step |= {"temperature": 0.05, "bandit_temperature": 0.05}
    planner = build(name, model, spaces.Box(-4, 4, (1,)), action_rate_cost=3.0, **one_step)
    first = planner(torch.full((3, 1), 2.0))
    assert first.flatten().tolist() == pytest.approx([2] * 3, abs=0.35)
    planner.reset([False, True, False])
    planner.keep_roots([True, True, False])
    # (a + 2)² + 3 (a - 2)² is least at 1, and a root that was reset has no last action.
    second = planner(torch.full((2, 1), -2.0))
    assert second.flatten().tolist() == pytest.approx([1, -2], abs=0.4)


@pytest.mark.parametrize(("pay", "ends"), [(1, True), (-1, False)])
@pytest.mark.parametrize("name", FOUR)
def test_ties_break_towards_the_first_state_where_steps_pay_and_else_away(build, name, pay, ends):
    def model(place, action):
        return place + action / 8, pay + 0 * place[:, 0], *[place[:, 0] > 99] * ends

    planner = build(name, model, tie_break=0.5)
    planner(torch.tensor([[4.0], [6.0], [0.0]]))
    planner.reset([False, False, True])
    planner(torch.tensor([[5.0], [5.0], [6.0]]))
    for _ in range(4):
        plan = planner.plan(torch.full((3, 1), 5.0))
    assert plan.sequence.sum((1, 2)).sign().tolist() == [-pay, pay, pay]
    assert ((4 * pay - plan.expected_return - 0.25).abs() < 0.25).all()


@pytest.mark.parametrize("name", FOUR)
def test_a_chance_of_ending_discounts_all_that_follows(build, name):
    def model(time, action):
        return time + 1, torch.ones(len(time)), 0.25 + 0 * time[:, 0]

    heads = {"value": lambda time: 8 + 0 * time[:, 0]}
    plan = build(name, model, heads=heads, value_weight=1.0).plan(torch.zeros(2, 1))
    expected = sum(0.75**step for step in range(4)) + 8 * 0.75**4
    assert plan.expected_return.tolist() == pytest.approx([expected] * 2)


def test_a_chance_is_refused_where_it_cannot_be_used():
    def model(chance):
        return lambda s, a: (s, s[:, 0], torch.full((len(s),), chance))

    state = torch.zeros(1, 1)
    with pytest.raises(ValueError, match="its sigmoid"):
        CEM(model(-2.0), [-1], [1])(state)
    with pytest.raises(ValueError, match="a tree search cannot use a chance"):
        MCTSPW(model(0.5), [-1], [1])(state)
    with pytest.raises(ValueError, match="Particles cannot use a chance"):
        CEM(swarm := Particles(model(0.5), 2), [-1], [1])(swarm.spread(state))


@pytest.mark.parametrize("name", ["cmcgs-fast", "icem", "mppi"])
def test_a_policys_distribution_is_sampled_with_the_planners_seed(build, name):
    def policy(state):
        normal = Normal(0.8 + 0 * state, 0.1 + 0 * state, validate_args=False)
        return TransformedDistribution(normal, [TanhTransform()], validate_args=False)

    def model(state, action):  # only samples well above the distribution's mode earn
        return state, ((action[:, 0] - 0.73).abs() < 0.02).float()

    def plan():
        options = {"policy_share": 1.0, "policy_noise": 0.0}
        return build(name, model, heads={"policy": policy}, **options).plan(torch.zeros(2, 1))

    before = torch.get_rng_state()
    first, second = plan(), plan()
    assert torch.equal(first.sequence, second.sequence)
    assert torch.equal(torch.get_rng_state(), before)
    assert first.expected_return.min() > 0.5


MIXED = spaces.Dict(
    gear=spaces.Discrete(7, start=-3),
    rest=spaces.Tuple([spaces.MultiDiscrete([2, 5]), spaces.Box(0, 4, (1, 1))]),
)


def wanting(state, action):
    """No neighbour of the best gear is any good, so a rounded Gaussian would miss it."""
    gear, (switches, pedal) = action["gear"], action["rest"]
    assert gear.dtype == switches.dtype == torch.int64
    assert (gear.shape, switches.shape, pedal.shape) == tuple(
        (len(state), *shape) for shape in ((), (2,), (1, 1))
    )
    reward = 2.0 * (gear == 3) + 1.5 * (gear == -3) + (switches[:, 0] == 1) + (switches[:, 1] == 2)
    return state + gear[:, None], reward - (pedal[:, 0, 0] - 3).square() / 4


@pytest.mark.parametrize("name", CHOOSING)
def test_discrete_and_mixed_actions(build, name):
    sizes = {"budget": 2400, "horizon": 2, "initial_depth": 2, "max_depth": 2, "iterations": 4}
    sizes |= {"num_trajectories": 300, "buffer_size": 200, "bandit_temperature": 0.1}
    plan = build(name, wanting, MIXED, **sizes).plan(torch.zeros(2, 1))
    gear, (switches, pedal) = plan.action.values()
    assert (gear.tolist(), switches.tolist()) == ([3, 3], [[1, 2], [1, 2]])
    assert pedal.flatten().tolist() == pytest.approx([3, 3], abs=0.6)
    assert plan.sequence["rest"][0].shape == (2, 2, 2)
    assert name != "cmcgs" or plan.graph.num_nodes.max() > 1

    heads = {"constraint": lambda state, action: action["gear"] - 2}
    plan = build(name, wanting, MIXED, heads, **sizes).plan(torch.zeros(2, 1))
    assert plan.action["gear"].tolist() == [-3, -3]
    assert plan.feasible.all()


@pytest.mark.parametrize("kind", [CMCGS, CEM])
def test_choices_start_uniform_or_from_a_start(kind):
    seen = []

    def model(state, action):
        seen.append(action)
        return state, (action == 2).float()

    config = CEMConfig(iterations=1, horizon=1, budget=4000, tryout="never")
    if kind is CMCGS:
        config = CMCGSConfig.fast(budget=4000, horizon=1, num_trajectories=4000, tryout="never")
    planner = kind.for_space(model, spaces.Discrete(4), config=config, seed=0)
    planner.plan(torch.zeros(1))
    planner.plan(torch.zeros(1), start=torch.tensor([[3]]))
    uniform, started = (x.bincount() / 4000 for x in seen)
    assert uniform.tolist() == pytest.approx([0.25] * 4, abs=0.03)
    assert started.tolist() == pytest.approx(np.array([0.025, 0.025, 0.025, 1.025]) / 1.1, abs=0.02)


def guess_the_time(time, action):
    return time + 1, (action == time % 5).float()


def test_a_warm_start_and_a_policy_carry_choices():
    config, five = CMCGSConfig.fast(max_depth=4), spaces.Discrete(5)
    planner = CMCGS.for_space(guess_the_time, five, config=config, seed=0)
    planner(torch.zeros(1))
    plan = pickle.loads(pickle.dumps(planner)).plan(torch.ones(1), trace=True)
    assert plan.trace[0].mean_return > 2  # and 0.8 from a cold start

    def policy(time):
        return Categorical(logits=9.0 * (time[:, None] % 5 == torch.arange(5)))

    guided = CMCGS.for_space(guess_the_time, five, config=config, policy=policy, seed=0)
    assert guided.plan(torch.zeros(1), trace=True).trace[0].mean_return > 1.4


@pytest.mark.parametrize(
    ("kind", "space", "message"),
    [
        (MPPI, MIXED, "MPPI plans continuous actions only.*CMCGS or CEM"),
        (CEM, spaces.MultiBinary(3), r"MultiBinary\(3\); expected a Box of floats"),
        (CEM, spaces.Box(0, 3, (2,), np.int64), "int64"),
        (CEM, spaces.Tuple([]), "expected a Box"),
        (CEM, spaces.Discrete(10**9), "limit is 10,000"),
    ],
)
def test_other_planners_and_spaces_are_refused(kind, space, message):
    with pytest.raises(ValueError, match=message):
        kind.for_space(reach, space)


def test_any_planner_takes_boxes_of_any_shape():
    space = spaces.Tuple([spaces.Box(-1, 1, (2, 2)), spaces.Box(5, 6, ())])
    planner = MPPI.for_space(lambda s, a: (s, a[0][:, 1, 0] - a[1]), space, seed=0)
    square, number = planner.plan(torch.zeros(1), budget=6000).action
    assert space.contains((square[0].numpy(), number[0].numpy()))
    assert square[0, 1, 0] > 0


@pytest.mark.parametrize("name", FOUR)
def test_a_warm_up_changes_no_later_action(build, name, weights):
    short = {"budget": 240, "horizon": 2, "initial_depth": 2, "max_depth": 2, "iterations": 2}

    def actions(warm):
        world = planet.load(weights, seed=0, precision="fp32")
        planner, found = build(name, world.imagine, action_rate_cost=0.1, **short), []
        for _ in range(2):
            planner.warm_up(world.initial(2)) if warm else None
            found.append(planner(world.initial(2)))
        return torch.stack(found)

    assert torch.equal(actions(warm=True), actions(warm=False))


@pytest.mark.parametrize("name", ["cmcgs-fast", "mppi"])
def test_the_margin_follows_the_jitter(name, monkeypatch):
    def spent(jitter):
        time, luck = [0.0], np.random.default_rng(0)

        def model(state, action):
            time[0] += 0.0005 + 1e-6 * len(state) + luck.uniform(0, jitter) * (luck.random() < 0.1)
            return state, action[:, 0]

        monkeypatch.setattr(deadline, "now", lambda: time[0])
        monkeypatch.setattr(checker, "time", SimpleNamespace(perf_counter=deadline.now))
        config = make_config(name, "planet", {"time_limit": 0.02, "horizon": 4, "max_depth": 4})
        planner = resolve_name(PLANNERS[name].planner)(model, [-1], [1], config=config, seed=0)
        planner.warm_up(torch.zeros(1))
        for _ in range(100):
            time[0] = 0
            planner(torch.zeros(1))
            yield time[0] / 0.02

    steady, shaky = list(spent(0)), list(spent(0.004))
    assert 0.9 <= np.median(steady) <= max(steady) <= 1
    assert np.median(shaky) >= 0.7
    assert np.mean(np.greater(shaky, 1)) <= 0.01


def test_the_tdmpc2_preset_is_that_planner():
    """Each iteration's samples must come from the Gaussian that a restatement fits to the last."""
    calls = []

    def model(state, action):
        calls.append(action.clone())
        return drift(state, action)

    def value(state):
        return 3 * state[:, 0].cos()

    def policy(state):
        return Normal(state.sin(), 0.2)

    config, root = MPPIConfig.tdmpc2(episode_length=200), torch.tensor([[0.3, -0.5]])
    planner = MPPI(model, [-1, -1], [1, 1], config=config, value=value, policy=policy, seed=3)
    luck, mean = torch.Generator().manual_seed(3), torch.zeros(3, 1, 2)
    for _ in range(2):
        calls.clear()
        plan, std = planner.plan(root), 2
        assert torch.stack(calls).shape == (6 * 3, 512, 2)
        for number, actions in enumerate(torch.stack(calls).split(3)):
            noise = torch.randn(3, 512, 2, generator=luck)
            torch.testing.assert_close(actions[:, :-24], (mean + std * noise)[:, :-24].clamp(-1, 1))
            assert torch.equal(actions[:, -24:], torch.stack(calls[:3])[:, -24:])
            state, returns = root.expand(512, 2), 0
            for step, action in enumerate(actions):
                if number == 0:
                    sampled = state.sin() + 0.2 * torch.randn(512, 2, generator=luck)
                    torch.testing.assert_close(action[-24:], sampled[-24:].clamp(-1, 1))
                    torch.randn(24, 2, generator=luck)  # the noise on them, whose size is 0
                state, reward = drift(state, action)
                returns = returns + 0.975**step * reward
            best, rows = (returns + 0.975**3 * value(state)).topk(64)
            weights, elites = (0.5 * (best - best[0])).softmax(0)[:, None], actions[:, rows]
            mean = (weights * elites).sum(1, keepdim=True)
            std = (weights * (elites - mean).square()).sum(1, keepdim=True).sqrt().clamp(0.05, 2)
        drawn = (weights[:, 0] / -torch.rand(64, generator=luck).log()).argmax()
        torch.testing.assert_close(plan.action[0], elites[0, drawn])
        mean = torch.cat([mean[1:], torch.zeros(1, 1, 2)])
    large = MPPIConfig.tdmpc2(action_size=20, episode_length=10)
    assert (large.populations, large.discount) == ([512] * 8, 0.95)
    assert MPPIConfig.tdmpc2(episode_length=10_000).discount == 0.995


@pytest.mark.slow
def test_the_example_arrives_among_its_obstacles(script, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(deadline, "now", lambda: next(ticks) * 1e-4)  # whatever the machine's load
    monkeypatch.setattr("gc.freeze", lambda: None)
    status, said, _ = script(f"{ROOT}/examples/obstacles.py 5")
    assert (status, said.endswith("0 collide and 5 arrive\n")) == (0, True)
    assert Path("obstacles.png").stat().st_size > 5000


@pytest.mark.parametrize("seed", range(20))
def test_the_kernel_of_the_soft_weights_equals_its_twin(seed):
    generator = torch.Generator().manual_seed(seed)
    returns = torch.randn(6, 1 + 3 * seed, generator=generator).round(decimals=seed % 3)
    some = torch.rand(returns.shape, generator=generator) < 0.3
    returns[1] -= 1e6 * some[1]  # huge costs
    returns[2, some[2]], returns[3] = -torch.inf, -torch.inf
    returns[4:] = ranked(returns[4:], torch.stack([some[4], 1 + returns[5].abs()]), returns[4:])
    found, expected = (x.softmax_weights(returns, 0.3) for x in (weights_cpu, weights))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-3, equal_nan=True)


def test_the_guards_quick_look_passes_only_what_its_judgement_would():
    generator, looks = torch.Generator().manual_seed(0), []
    for spread in torch.logspace(-2, 2, 60):
        returns, first = torch.randn(2, 2, 50, generator=generator)
        length = torch.randint(1, 300, (2, 50), generator=generator)
        tried = guard.Candidates(None, returns, length, spread * first)
        looks.append(guard._all_alike(tried))
        assert not (looks[-1] and guard._judged(tried, False)[1].any())
    assert 15 < sum(looks) < 45

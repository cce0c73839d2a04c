"""Under default settings, every planner plays the right action on problems with a known answer."""

import math
import time
from dataclasses import replace

import pytest
import torch
from gymnasium import spaces

import planet
from cmcgs_torch import (
    CEM,
    CMCGS,
    ICEM,
    MCTSPW,
    MPPI,
    CEMConfig,
    CMCGSConfig,
    ICEMConfig,
    MPPIConfig,
    Plan,
    Planner,
)
from cmcgs_torch.core import constraints

PLANNERS = {
    "auto": (CMCGS, CMCGSConfig.auto),
    "fast": (CMCGS, CMCGSConfig.fast),
    "paper": (CMCGS, CMCGSConfig.planet),
    "cem": (CEM, CEMConfig),
    "icem": (ICEM, ICEMConfig),
    "icem-fast": (ICEM, ICEMConfig.fast),
    "mppi": (MPPI, MPPIConfig),
    "mppi-fast": (MPPI, MPPIConfig.fast),
}
WARM = [name for name in PLANNERS if name not in ("paper", "cem")]
PRESETS = ["auto", "fast", "icem-fast", "mppi-fast"]
every = pytest.mark.parametrize("name", PLANNERS)


def make(name, model, low=(-1,), high=(1,), config=None, **options):
    kind, preset = PLANNERS[name]
    config = preset(**{"budget": 3000} | (config or {}))
    return kind(model, low, high, config=config, seed=0, **options)


def episode(planner, model, state, steps):
    """The states [steps, B, F] that follow."""
    states = []
    for _ in range(steps):
        state = model(state, planner(state))[0]
        states.append(state)
    return torch.stack(states)


def point(state, action):
    state = state + 0.1 * action
    return state, -state.square().sum(1)


def servo(_, action):
    return action.clone(), -(action - 4).square().sum(1)


# Means that no trajectory has played


@every
@pytest.mark.parametrize(("ahead", "width", "cost"), [(3, 0.5, 100), (5, 0.6, 5)])
def test_it_steers_round_a_post_with_a_finite_cost(name, ahead, width, cost):
    def hit(state):
        return (state[..., 0] == ahead) & (state[..., 1].abs() < width)

    def car(state, action):
        x, y, speed = state.unbind(1)
        speed = speed + 0.1 * action[:, 0]
        state = torch.stack([x + 1, y + speed, speed], 1)
        return state, -cost * hit(state).float() - 0.01 * state[:, 1] ** 2

    # MPPI's one iteration of small white noise needs more to find a way at all.
    planner = make(name, car, config={"budget": 30_000} if name == "mppi" else {})
    assert hit(episode(planner, car, torch.zeros(16, 3), ahead)).sum() <= 1


@every
@pytest.mark.parametrize(("low", "high", "best"), [(-1, 1, 0.7), (0, 40, 9)])
def test_it_settles_on_a_best_action_inside_the_bounds(name, low, high, best):
    config = {"tryout": "always", "budget": 12_000} if name in ("paper", "cem") else {}
    planner = make(name, lambda t, a: (t + 1, -((a[:, 0] - best) ** 2)), [low], [high], config)
    actions = torch.cat([planner(torch.full((8, 1), float(t))) for t in range(16)][8:])
    assert float(actions.mean()) == pytest.approx(best, abs=0.07 * (high - low))


def test_auto_settles_inside_the_bounds_on_a_model_that_it_doubts():
    luck = torch.Generator().manual_seed(0)

    def model(state, action):
        noise = torch.randn(state.shape, generator=luck)
        return 0.1 * action + noise, -((action[:, 0] - 0.7) ** 2)

    planner = make("auto", model)
    actions = torch.cat([planner(torch.randn(8, 1, generator=luck)) for _ in range(16)][8:])
    assert planner._episode.adaptation.doubt.recent.min() > 0.7
    assert float(actions.mean()) == pytest.approx(0.7, abs=0.12)


@every
def test_it_takes_one_way_at_a_fork(name):
    def model(x, action):
        x = x + 0.1 * action
        return x, -((x[:, 0].abs() - 1) ** 2)

    assert episode(make(name, model), model, torch.zeros(4, 1), 16)[-1].abs().min() > 0.7


@every
def test_a_start_that_is_exact_is_played(name):
    best = torch.tensor([0.3, 2.4, -1.8, 1.0])
    planner = make(name, lambda x, action: (x, -(action - best).square().sum(1)), [-3] * 4, [3] * 4)
    plan = planner.plan(torch.zeros(2, 1), start=best.repeat(2, 1, 1))
    torch.testing.assert_close(plan.sequence, best.expand_as(plan.sequence), atol=1e-5, rtol=0)
    assert plan.model_steps.max() <= 3000


@every
def test_a_poor_start_is_improved(name):
    plan = make(name, point).plan(torch.ones(4, 1), start=torch.full((4, 3, 1), 0.3))
    assert plan.action.mean() < 0


# Warm starts and the nominal action


@pytest.mark.parametrize("name", WARM)
def test_a_held_optimum_outlasts_the_horizon(name):
    planner = make(name, servo, [-6], [6], {"initial_std": 0.1})
    state = planner.plan(torch.zeros(1, 1), start=torch.full((1, 1, 1), 4.0)).action
    assert (episode(planner, servo, state, 20) - 4).abs().max() < 0.3


@every
@pytest.mark.parametrize("given", ["list", "function", "model"])
def test_a_search_starts_from_the_nominal_action(name, given):
    class Servo:
        nominal = (4.0, 4.0) if given == "model" else (-5.0, -5.0)

        def step(self, state, action):
            return servo(state, action)

    nominal = {"list": [4, 4], "function": lambda state: state + 1, "model": None}[given]
    planner = make(name, Servo().step, [-6, -6], [6, 6], {"initial_std": 0.05}, nominal=nominal)
    state = torch.full((2, 2), 3.0)
    assert (planner(state) - 4).abs().max() < 0.2
    planner.reset([True, False])
    assert (planner.plan(state).sequence - 4).abs().max() < 0.4


@every
def test_nothing_worse_than_the_nominal_action_is_played(name):
    planner = make(name, servo, [-6] * 5, [6] * 5, nominal=[4] * 5)
    assert (episode(planner, servo, torch.zeros(2, 5), 3) - 4).abs().max() < 1e-4


@pytest.mark.parametrize("nominal", [[0, 0], [math.nan], "home", lambda state: state[:, 0]])
def test_a_bad_nominal_is_named(nominal):
    with pytest.raises(ValueError, match="nominal"):
        make("auto", point, nominal=nominal)(torch.zeros(2, 1))


def test_a_tree_search_refuses_a_nominal():
    with pytest.raises(ValueError, match="no use for a nominal"):
        MCTSPW(point, [-1], [1], nominal=[0])


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.filterwarnings("ignore:time_limit")
def test_missed_deadlines_play_the_nominal_action_and_keep_the_plan(name):
    def model(position, action):
        time.sleep(0.25 * stalled)
        return servo(position, action)

    config, state = {"initial_std": 0.1, "time_limit": 0.2}, torch.zeros(1, 1)
    planner, played = make(name, model, [-6], [6], config, nominal=[4]), []
    for stalled in (True, False, True, True, False):  # noqa: B007
        played.append(planner(state).item())
    assert played == pytest.approx([4] * 5, abs=0.3)


# Settings


@every
def test_each_dimension_takes_its_own_initial_std(name):
    seen = []

    def model(state, action):
        seen.append(action)
        return state, state[:, 0]

    make(name, model, [-9, -9], [9, 9], {"initial_std": [0.01, 1]})(torch.zeros(1, 1))
    narrow, wide = seen[0].std(0)
    assert 50 < wide / narrow < 200
    with pytest.raises(ValueError, match="one for each of the 1 action"):
        make(name, model, config={"initial_std": torch.ones(2)})


@pytest.mark.parametrize("preset", ["auto", "fast", "discrete", "planet", "control", "toy"])
@pytest.mark.parametrize("horizon", [2, 23])
def test_every_preset_looks_as_far_as_its_horizon(preset, horizon):
    def model(clock, action):
        latest.append(int(clock.max()))
        return clock + 1, action[:, 0]

    latest, preset = [], getattr(CMCGSConfig, preset)
    CMCGS(model, [-1], [1], config=preset(horizon=horizon, budget=500))(torch.zeros(1, 1))
    assert max(latest) + 1 == horizon
    with pytest.raises(ValueError, match="horizon sets max_depth"):
        preset(horizon=horizon, max_depth=4)


@every
def test_a_value_that_is_passed_in_counts_in_full(name):
    planner = make(name, lambda x, a: (x + a, -0.1 * a[:, 0]), value=lambda x: x[:, 0])
    assert planner(torch.zeros(8, 1)).mean() > 0.2


def test_the_shipped_value_brings_its_own_weight():
    world = planet.load("cartpole-swingup", precision="fp32")

    def expected(**weight):
        world.seed(0)
        planner = make("auto", world.imagine, config=weight, value=world.value)
        return planner.plan(world.initial(1)).expected_return

    assert expected() == expected(value_weight=0.03) != expected(value_weight=1)


@every
@pytest.mark.parametrize("high", [1e6, 5e9])
def test_a_large_range_is_searched(name, high):
    planner = make(name, lambda x, a: (x, -((a[:, 0] / high - 0.6) ** 2)), [0], [high])
    assert float(planner(torch.zeros(8, 1)).mean()) == pytest.approx(0.6 * high, rel=0.3)


def test_a_range_that_may_be_a_placeholder_needs_an_initial_std():
    with pytest.raises(ValueError, match="set initial_std"):
        make("auto", point, [-1e6], [1e6])
    assert make("auto", point, [-1e6], [1e6], {"initial_std": 1})(torch.ones(1, 1)) < -0.5


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("overrides", [{}, {"horizon": 5, "discount": 0.9}])
@pytest.mark.parametrize("budget", [100, 3000])
def test_a_smaller_budget_in_a_call_plans_as_the_preset_of_that_budget(name, overrides, budget):
    large, small = (make(name, point, config=overrides | {"budget": x}) for x in (120_000, budget))
    large.config = replace(large.config)
    assert torch.equal(large.plan(torch.ones(4, 1), budget=budget).action, small(torch.ones(4, 1)))


@pytest.mark.parametrize(("kind", "config"), [(CMCGS, CMCGSConfig), (CEM, CEMConfig)])
@pytest.mark.parametrize(("bonus", "gain"), [(1, 0.01), (-20, 0.01), (5, 0.001)])
def test_a_constant_in_every_reward_does_not_stop_progress(kind, config, bonus, gain):
    def model(place, move):
        step = move[:, None] - 1.0
        return place + step, bonus + gain * step[:, 0]

    planner = kind.for_space(model, spaces.Discrete(3), config=config.discrete(), seed=0)
    plain = kind.for_space(model, spaces.Discrete(3), config=config.discrete(tie_break=0), seed=0)
    ours, theirs = (episode(x, model, torch.zeros(8, 1), 10)[-1].mean() for x in (planner, plain))
    assert ours > max(theirs - 1.5, 3)


# Constraints


def drive(state, command):
    """The state is the speeds, and those before them. The command is the next speeds."""
    speeds = state[:, : command.shape[1]]
    return torch.cat([command, speeds], dim=1), -(command - 0.8).abs().sum(1)


def gentle(state, _=None):
    return torch.sub(*state.chunk(2, dim=-1)).abs() - 0.2


@pytest.mark.parametrize(("name", "size"), [*((x, 1) for x in PLANNERS), *((x, 3) for x in WARM)])
def test_a_robot_under_an_acceleration_limit_leaves_rest(name, size):
    config = {} if name in WARM else {"budget": 12_000}  # each decision must find the speed anew
    planner = make(name, drive, [-1] * size, [1] * size, config, constraint=gentle)
    states = episode(planner, drive, torch.zeros(4, 2 * size), 12)
    assert gentle(states).max() <= 1e-6
    assert states[-1].mean() > 0.5


@every
@pytest.mark.parametrize("speed", [0.6, -0.9])
def test_a_new_planner_on_a_moving_robot_keeps_the_limit(name, speed):
    plan = make(name, drive, constraint=gentle).plan(torch.full((16, 2), speed))
    assert (plan.action - speed).abs().max() <= 0.2 + 1e-6
    assert plan.feasible.all()


@pytest.mark.parametrize("name", ["auto", "fast", "paper", "cem"])
@pytest.mark.parametrize("legal", [1, 3])
def test_a_legal_move_is_played(name, legal):
    def illegal(turn, move):
        return ((move + turn[:, 0].long()) % 9 >= legal).float()

    (kind, preset), turns = PLANNERS[name], torch.arange(18.0)[:, None]
    options = {"config": preset(budget=3000), "constraint": illegal, "seed": 0}
    planner = kind.for_space(lambda turn, move: (turn + 1, move / 9), spaces.Discrete(9), **options)
    assert illegal(turns + 1, planner(turns)).sum() == 0


def test_ranking_orders_by_first_step_then_violation_then_return():
    inf = math.inf
    returns = torch.tensor([5, -1e13, -1e14, -1.1e14, -1e38, 9, 9, inf, 9, 9, math.nan])
    violation = torch.tensor([0, 0, 0, 0, 0, 1e-9, 1e20, 1, 1e-9, 5, 1])
    first = torch.tensor([0] * 8 + [-inf] * 3)
    ranked = constraints.ranked(returns, violation, first)
    assert (ranked.diff() < 0).all()
    torch.testing.assert_close(
        constraints.unranked(ranked, True)[:5], returns[:5], rtol=1e-4, atol=0
    )


@every
def test_a_slack_constraint_leaves_huge_costs_in_order(name):
    def model(x, action):
        return x + 0.1 * action, -1e15 * (x + 0.1 * action)[:, 0] ** 2

    plan = make(name, model, constraint=lambda x, _: x - 5).plan(torch.ones(8, 1))
    assert plan.action.mean() < -0.3
    assert plan.expected_return.max() < -1e15


@every
@pytest.mark.parametrize("lost", ["reward", "state"])
def test_a_model_of_nothing_but_nan_is_an_error_under_a_constraint_too(name, lost):
    def model(x, action):
        return x + action * (math.nan if lost == "state" else 1), x[:, 0] * math.nan

    with pytest.raises(ValueError, match="NaN"):
        make(name, model, constraint=lambda x, _: x - 99)(torch.zeros(1, 1))


@every
def test_a_missed_deadline_plays_an_allowed_first_step(name):
    def slow(x, action):
        time.sleep(0.02)
        return x + 0.2 * action, x[:, 0]

    planner = make(name, slow, [0], [1], {"time_limit": 0.05}, constraint=lambda x, _: x - 1)
    with pytest.warns(RuntimeWarning, match="time_limit"):
        plan = planner.plan(torch.tensor([[0.92]]))
    assert plan.action <= 0.4 + 1e-6
    assert plan.feasible.all()


def test_a_planner_that_ignores_the_constraint_is_told_by_its_plan():
    class FullThrottle(Planner[CEMConfig]):
        def _plan(self, decision):
            return Plan(torch.ones(2, 1), torch.zeros(2, dtype=torch.long))

    planner = FullThrottle(
        lambda x, a: (x + a, x[:, 0]), [-1], [1], constraint=lambda x, _: x - 0.5
    )
    assert planner.plan(torch.tensor([[0.0], [-1]])).feasible.tolist() == [False, True]

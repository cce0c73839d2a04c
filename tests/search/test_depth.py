"""`auto` looks deep where trajectories fall, and nowhere else."""

import time

import pytest
import torch

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.search.depth import motors, regulator

LIMIT = 0.6


def lean(state, push):
    """A slow pendulum with a weak motor is paid for leaning. Beyond 0.25 it cannot come back."""
    speed = state[:, 1] + 0.03 * (4 * state[:, 0].sin() + push[:, 0])
    angle = state[:, 0] + 0.03 * speed
    return torch.stack([angle, speed], 1), 1 + angle


def ending(state, push):
    state, reward = lean(state, push)
    return state, reward, state[:, 0].abs() > LIMIT


def chance_of_ending(state, push):
    state, reward = lean(state, push)
    return state, reward, (60 * (state[:, 0].abs() - LIMIT)).sigmoid().clamp(max=0.9)


def nearly_ending(state, push):
    """A jolt at full torque ends it too, so that a short search meets an ending at once."""
    after, reward, done = ending(state, push)
    return after, reward, done | (after[:, 1] < -0.3)


def make(model=nearly_ending, constraint=None, **settings):
    config = CMCGSConfig.auto(**{"sweep_depth": 70} | settings)
    return CMCGS(model, [-1], [1], config=config, constraint=constraint, seed=0)


def angles(planner, decisions=70, state=None, step=lean):
    """The largest of each root."""
    state = torch.zeros(2, 2) if state is None else state
    most = state[:, 0].abs()
    for _ in range(decisions):
        plan = planner.plan(state)
        assert plan.model_steps.max() <= planner.config.budget
        state = step(state, plan.action)[0]
        most = most.maximum(state[:, 0].abs())
    return most


def test_a_pendulum_stays_up_where_the_search_alone_falls():
    assert (angles(make(sweep_depth=0)) > LIMIT).all()
    found = angles(make())
    assert (found > 0.1).all()  # it still earns by leaning
    assert (found < 0.3).all()


def test_a_constraint_and_a_chance_of_ending_count_as_falls():
    def upright(state, _):
        return torch.stack([state[:, 0].abs() - LIMIT, -0.3 - state[:, 1]], 1)

    def uncertain(state, push):
        after, reward, done = chance_of_ending(state, push)
        return after, reward, done.maximum(0.8 * (after[:, 1] < -0.3))

    for planner in (make(lean, upright), make(uncertain)):
        assert (angles(planner, 55) < 0.3).all()


@pytest.mark.parametrize("pay", ["a cost for each step", "a prize", "progress and a prize"])
def test_an_ending_at_a_goal_is_sought_beside_a_pit(pay):
    def model(place, action):
        after = place + 0.1 * action
        goal, pit = after[:, 0] > 1.2, after[:, 1].abs() > 0.3
        reward = {
            "a cost for each step": -1.0 + 0 * after[:, 0],
            "a prize": 1.0 * goal,
            "progress and a prize": after[:, 0] - place[:, 0] + goal,
        }[pay]
        return after, reward - 100.0 * pit, goal | pit

    planner = CMCGS(model, [-1, -1], [1, 1], config=CMCGSConfig.auto(), seed=0)
    place = torch.tensor([[0.4, 0.0]])
    for _ in range(16):
        place, _, done = model(place, planner(place))
        if done:
            break
    assert place[0, 0] > 1.2


def test_a_goal_beyond_the_horizon_is_preferred_to_lasting():
    """Not every search finds a soft landing from this height, and hovering never ends."""

    def lander(state, thrust):
        speed = state[:, 1] + 0.2 * (4 * thrust[:, 0] - 1.6)
        height = state[:, 0] + 0.2 * speed
        down = height <= 0
        prize = down * torch.where(speed > -0.5, 10, -10)
        return torch.stack([height, speed], 1), prize - 0.2 - 0.1 * thrust[:, 0], down

    def landings(**settings):
        config, state = CMCGSConfig.auto(**settings), torch.tensor([[2, -0.5]]).repeat(64, 1)
        planner, flying, soft = CMCGS(lander, [0], [1], config=config, nominal=[0], seed=0), True, 0
        for _ in range(30):
            state, reward, down = lander(state, planner(state))
            soft, flying = soft + (flying & (reward > 0)).sum(), flying & ~down
        return soft

    assert landings(sweep_depth=0) <= 48
    assert landings() >= 55


@pytest.mark.parametrize("seed", range(3))
def test_each_step_of_a_sweep_on_the_kernels_equals_torch(seed):
    """One root is doomed, and one has a goal near."""

    def model(state, action):
        after, reward, done = nearly_ending(state, action.mean(1, keepdim=True))
        goal = (after[:, 0] < -0.1) & (after[:, 0] > -0.12)
        return after, reward + 100 * goal, done | goal

    options = {"constraint": lambda _, action: action[:, 0] - 0.9} if seed else {}
    config = CMCGSConfig.auto(budget=1500, sweep_depth=45)
    planner = CMCGS(model, [-1] * (1 + seed), [2] * (1 + seed), config=config, seed=seed, **options)
    (checker := planner._runtime().checker).thorough = True
    state = torch.tensor([[0, 0], [0.2, 0.1], [0.3, 0.2], [-0.02, -0.1]])
    for _ in range(5):
        state = model(state, planner(state))[0]
    assert not checker.refused
    assert checker.checks["sweep's choice"] == checker.checks["sweep's branching"] > 100


def test_sweeps_that_die_out_are_tried_again_at_once_and_then_ever_more_seldom():
    """Every row ends about 20 steps from its root, which is too early for a plan to count."""

    def model(state, action):
        return (
            state + 1,
            2 - action[:, 0].square(),
            (state[:, 0] > 19 + 4 * action[:, 0]) | (action[:, 0] > 0.9),
        )

    planner, swept = make(model, doubt=False), []
    for _ in range(30):
        planner(torch.zeros(1, 1))
        swept.append(planner._episode.watch.is_due)
    assert all(swept[:4])
    assert 2 <= sum(swept[15:]) <= 5


def test_where_nothing_ends_plans_and_calls_are_those_of_the_search_alone():
    def run(**settings):
        calls = []

        def model(state, push):
            calls.append(len(push))
            return *lean(state, push), torch.zeros(len(push), dtype=torch.bool)

        planner = make(model, **settings)
        return [planner.plan(torch.zeros(2, 2)).sequence for _ in range(4)], calls

    torch.testing.assert_close(run(), run(sweep_depth=0), atol=0, rtol=0)


def test_among_obstacles_the_steps_go_back_into_width():
    calls = []

    def model(place, action):
        calls[-1] += 1
        place = place + 0.1 * action
        hit = place[:, 0] > 0.3
        return place, -place.square().sum(1) - 50.0 * hit, hit

    planner, place = make(model), torch.zeros(1, 1)
    for _ in range(20):
        calls.append(0)
        place = place + 0.1 * planner(place)
    assert 0 < sum(x > 80 for x in calls) <= 3


def test_each_root_keeps_its_own_watch_and_a_reset_clears_it():
    def model(state, push):
        after, reward, done = nearly_ending(state[:, :2], push)
        return torch.cat([after, state[:, 2:]], 1), reward, done & (state[:, 2] > 0)

    planner = make(model)
    angles(planner, 6, torch.tensor([[0.0, 0, 1], [0, 0, 0], [0, 0, 1]]), model)
    assert (planner._episode.watch.layers > 0).tolist() == [True, False, True]
    planner.reset([True, False, False])
    assert (planner._episode.refuge.length > 0).tolist() == [False, False, True]
    planner.keep_roots([False, True, True])
    plan = planner.plan(torch.tensor([[0.0, 0, 0], [0.01, 0.1, 1]]))
    assert plan.model_steps.max() <= 3000


def test_a_model_that_is_wrong_is_not_followed_far():
    def shaken(state, push):
        return (lean(state, push)[0] + 0.02 * torch.randn(state.shape, generator=chance),)

    chance, planner = torch.Generator().manual_seed(0), make()
    angles(planner, 5, step=shaken)
    assert not planner._episode.watch.is_due


@pytest.mark.parametrize(("strength", "drag"), [(0.96, 0), (1, 0.03), (0.98, -0.02), (1, 0)])
def test_sweeps_learn_how_the_real_motor_takes_an_action(strength, drag):
    planner, braking = make(), -torch.ones(2, 1, 1)
    angles(planner, 30, step=lambda state, push: lean(state, strength * push + drag))
    found = motors.as_taken(braking, planner._episode.refuge.motors)
    tolerance = 0.003 * (strength != 1 or drag != 0)
    torch.testing.assert_close(found, strength * braking + drag, atol=tolerance, rtol=0)


def test_a_constraint_judges_the_action_that_is_played_by_a_weak_motor():
    def limited(state, push):
        return torch.stack([state[:, 0].abs() - LIMIT, push[:, 0].abs() - 0.9], 1)

    planner, state = make(lean, limited), torch.zeros(2, 2)
    for _ in range(30):
        push = planner(state)
        assert push.abs().max() <= 0.9
        state = lean(state, 0.96 * push)[0]
    assert planner._episode.refuge.motors.any()


def test_a_state_of_format_1_goes_on_as_it_would_have():
    planner, restored = make(), make()
    angles(planner, 4)
    state = planner.state_dict() | {"format": 1}
    del state["episode"]["refuge"]["fields"]["motors"]
    planner._episode.refuge.motors.zero_()
    restored.load_state_dict(state)
    assert restored(torch.zeros(2, 2)).equal(planner(torch.zeros(2, 2)))


def test_a_sweep_ends_with_its_deadline(monkeypatch):
    now, calls = [0.0], []

    def slow(state, push):
        now[0] += 0.001
        calls[-1] += 1
        return nearly_ending(state, push)

    monkeypatch.setattr("cmcgs_torch.core.deadline.now", lambda: now[0])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    planner, state = make(slow, time_limit=0.2, sweep_depth=400), torch.zeros(1, 2)
    for _ in range(12):
        calls.append(0)
        state = lean(state, planner(state))[0]
    assert planner._episode.refuge.length > 42
    assert max(calls) <= 200


def test_the_regulator_is_scipys_for_the_dynamics_that_it_has_seen():
    from scipy.linalg import solve_discrete_are

    a = torch.tensor([[1.0, 0.1], [0.4, 1.0]], dtype=torch.float64)
    b = torch.tensor([[0.0], [0.1]], dtype=torch.float64)
    rows = torch.randn(500, 3, generator=torch.Generator().manual_seed(0)).double()
    x, u = (rows - rows.mean(0)).split([2, 1], dim=1)
    steps = torch.cat([x, u, x @ a.T + u @ b.T], dim=1)[None]
    fit = regulator.Regulator(*(x.new_zeros(1, *y) for y in regulator.Regulator.shapes(2, 1)))
    for _ in range(100):
        fit = regulator.fit_regulator(
            fit, steps, torch.ones(1, 500), torch.zeros(1, 1, 1), torch.ones(1)
        )
    a, b, q = 0.99**0.5 * a, 0.99**0.5 * b, torch.diag(1 / x.var(0, correction=0))
    cost = torch.from_numpy(solve_discrete_are(a.numpy(), b.numpy(), q.numpy(), [[10]]))
    expected = -(b.T @ cost @ a) / (10 + b.T @ cost @ b)
    torch.testing.assert_close(fit.gain[0, :2].T, expected, atol=1e-3, rtol=1e-3)

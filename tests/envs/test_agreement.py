"""Where the planner's copy could differ from the environment: the right plan, or the cause."""

import random

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.spaces import Box

from cmcgs_torch import CEM, CEMConfig, Task, evaluate
from cmcgs_torch.envs import GymSimulator, MuJoCoSimulator
from cmcgs_torch.envs.views import view

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Cart(gymnasium.Env):
    """It is paid for standing at 1."""

    action_space = Box(-1, 1, (1,))
    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.zeros(1), 0
        return self.state.copy(), {}

    def step(self, action):
        self.steps += 1
        self.state = self.state + 0.25 * self.push(action)
        return self.state.copy(), -abs(self.state[0] - self.goal()), False, False, self.info()

    def push(self, action):
        return action

    def goal(self):
        return 1

    def info(self):
        return {}


def cart(**methods):
    return type("Cart", (Cart,), methods)()


def drive(state, action):
    state = state + 0.25 * action
    return state, -(state[:, 0] - 1).abs()


def simulator(env):
    return GymSimulator(env, lambda e: e.state, lambda e, x: setattr(e, "state", x))


def decide(env):
    env.reset(seed=0)
    model, space = simulator(env), env.action_space
    planner = CEM(model, space.low, space.high, config=CEMConfig.control(budget=500), seed=0)
    return planner(model.capture([env])).item()


@pytest.fixture
def play(monkeypatch):
    """The returns of an id that `make` is registered under."""

    def play(make, planners="cem"):
        spec = gymnasium.envs.registration.EnvSpec("Cart-v0", lambda: make(), max_episode_steps=12)
        monkeypatch.setitem(gymnasium.registry, spec.id, spec)
        return [x["return"] for x in evaluate(spec.id, planners, budget=300, episodes=1)]

    return play


class Twice(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action) and self.env.step(action)


class Counting(gymnasium.Wrapper):
    def step(self, action):
        self.count = getattr(self, "count", 0) + 1
        return self.env.step(action)


def in_place(self, action):
    action *= -1
    return action


def with_closures():
    env = Cart()
    env.parts = {"spring": lambda: env.state}
    env.push = lambda action, env=env: action - 0.1 * env.parts["spring"]()
    return env


def with_noise(draw):
    env = cart(push=lambda self, action: action + 0.1 * (draw(self) < 0.2))
    env.parts = [np.random.default_rng(0)]
    return env


SOUND = {
    "plain": Cart,
    "mirrored": lambda: wrappers.TransformAction(Cart(), lambda x: -x, Cart.action_space),
    "rescaled": lambda: wrappers.RescaleAction(Cart(), np.float32(2), np.float32(4)),
    "paid less": lambda: wrappers.TransformReward(Cart(), lambda x: x / 2),
    "watched": lambda: Counting(wrappers.RecordEpisodeStatistics(Cart())),
    "in place": lambda: cart(push=in_place),
    "closures": with_closures,
    "np_random": lambda: with_noise(lambda env: env.np_random.random()),
    "NumPy's noise": lambda: with_noise(lambda env: np.random.random()),
    "Python's noise": lambda: with_noise(lambda env: random.random()),
    "torch's noise": lambda: with_noise(lambda env: torch.rand(()).item()),
    "its own noise": lambda: with_noise(lambda env: env.parts[0].random()),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_environment_gets_the_right_plan_in_silence_and_again(name, play):
    [earned] = play(SOUND[name])
    assert earned > -4.5  # at best -1.5, and -12 for standing still
    assert play(SOUND[name]) == [earned]


def test_a_wrapper_that_the_simulator_cannot_follow_is_named(play):
    with pytest.raises(ValueError, match="step of the wrapper Twice"):
        play(lambda: Twice(Cart()))
    with pytest.raises(ValueError, match="step of the wrapper Twice"):
        simulator(Twice(Cart()))
    task = Task(lambda: wrappers.TimeLimit(Twice(Cart()), 2), simulator(Cart()))
    with pytest.raises(ValueError, match=r"disagree about the .* wrapper Twice"):
        evaluate(task, "cem", budget=100, episodes=1)


def test_a_copys_closures_read_the_copy():
    env = with_closures()
    env.reset(seed=0)
    model = simulator(env)
    model.capture([env])
    assert model(torch.tensor([[2.0]]), torch.zeros(1, 1))[0].item() == pytest.approx(1.95)


def test_an_environment_that_its_copy_moves_is_put_back():
    env = cart(push=lambda self, action: setattr(env, "state", env.state + 1) or action)
    with pytest.raises(ValueError, match="moved the real environment"):
        decide(env)
    assert env.state.tolist() == [0]


def test_state_outside_the_state_is_refused(play):
    def turning():
        return cart(goal=lambda self: 1 if self.steps < 100 else -1)

    with pytest.raises(ValueError, match="outside its state"):
        decide(turning())
    with pytest.raises(ValueError, match="outside its state"):
        play(turning)


def test_a_mujoco_simulator_is_held_to_its_environments_states_and_not_to_its_rewards():
    model = gymnasium.make("InvertedPendulum-v5").unwrapped.model

    def play(frame_skip):
        own = MuJoCoSimulator(model, lambda d, a: -d.qpos[:, 1].abs(), frame_skip=frame_skip)
        task = Task("InvertedPendulum-v5", own, features=own.features)
        return evaluate(task, "cem", budget=300, episodes=2, max_decisions=30)

    with pytest.warns(UserWarning, match="mispredicts the rewards"):
        assert min(row["decisions"] for row in play(2)) > 5
    with pytest.raises(ValueError, match=r"next state. Compare .* frame_skip"):
        play(5)


@pytest.mark.parametrize("draw", [np.random.random, random.random, lambda: torch.rand(()).item()])
def test_seeds_pair_an_environment_that_draws_global_numbers(draw):
    def step(self, action):
        return self.state, self.start + draw(), False, False, {}

    def reset(self, **options):
        self.start = 100 * draw()
        return Cart.reset(self, **options)

    def model(state, action):  # which draws too, and as often as its planner likes
        draw()
        return drive(state, action)

    task = Task(lambda: cart(step=step, reset=reset), model)
    rows = evaluate(task, ["cem", "cmcgs"], budget=300, episodes=2, max_decisions=3)
    first, second, *others = (row["return"] for row in rows)
    assert [first, second] == others != [second, first]


def test_an_environment_that_ignores_its_seed_gets_a_warning():
    def reset(self, **options):
        return Cart.reset(self)[0] + np.random.default_rng().random(), {}

    with pytest.warns(UserWarning, match="Cart ignores its seed"):
        evaluate(Task(lambda: cart(reset=reset), drive), budget=60, episodes=1, max_decisions=1)


def test_a_goal_counts_at_any_step_and_inside_a_repeat():
    def make():
        return cart(info=lambda self: {"is_success": self.steps == 3})

    def success(env, decisions):
        task = Task(env, drive)
        return evaluate(task, "cem", budget=60, episodes=1, max_decisions=decisions)[0]["success"]

    assert [success(make, n) for n in (2, 3, 6)] == [False, True, True]
    assert success(lambda: view(make, action_repeat=4, pixels=False), 1)


def test_heads_that_no_planner_uses_get_one_line():
    task = Task(Cart, drive, value=lambda x: x[:, 0], policy=torch.zeros_like)
    short = {"budget": 100, "episodes": 1, "max_decisions": 1}
    with pytest.warns(UserWarning, match="no planner") as said:
        evaluate(task, **short)
    [line] = [str(x.message) for x in said]
    assert "uses the value or policy of task; set --value-weight and --policy-share" in line
    evaluate(task, **short, value_weight=1, policy_share=0)

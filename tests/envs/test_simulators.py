"""True-dynamics models equal their environments, and leave them alone."""

import copy
import json
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.core.states import map_state
from cmcgs_torch.envs import DMCEnv, DMCSimulator, GymSimulator

PAPER = [
    *("ball_in_cup-catch", "cartpole-balance_sparse", "cartpole-swingup", "finger-spin"),
    *("reacher-hard", "cheetah-run", "walker-walk", "walker-run"),
]
OTHERS = ["cartpole-two_poles", "walker-stand", "finger-turn_hard", "point_mass-hard", "fish-swim"]


def started(task, count=3):
    envs = [DMCEnv(task, pixels=False) for _ in range(count)]
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    return envs


@pytest.mark.parametrize("task", PAPER + OTHERS)
def test_an_open_loop_rollout_equals_the_real_episodes(task):
    envs, simulator, random = started(task), DMCSimulator(task), np.random.default_rng(0)
    # Sparse rewards are rare under random actions, so start one episode where it earns some.
    data = envs[0].physics.data
    if task == "ball_in_cup-catch":
        data.qpos[:] = 0, 0, 0, 0.35
    elif task == "finger-spin":
        data.qvel[2] = -40
    elif task == "reacher-hard":
        envs[0].physics.named.model.geom_pos["target"] = envs[0].physics.named.data.geom_xpos[
            "finger"
        ]
    envs[0].physics.forward()
    state, earned = simulator.capture(envs), 0
    for _ in range(15):
        actions = np.float32(random.uniform(-1, 1, (3, *envs[0].action_space.shape)))
        state, reward = simulator(state, torch.from_numpy(actions))
        real = [env.step(action) for env, action in zip(envs, actions, strict=True)]
        np.testing.assert_allclose(state.observation, [step[0] for step in real], 1e-4, 1e-4)
        np.testing.assert_allclose(reward, [step[1] for step in real], atol=1e-5)
        earned += reward.sum()
    assert earned > 0 or task not in PAPER


def test_each_row_keeps_its_own_target_in_any_order():
    simulator = DMCSimulator("reacher-hard")
    state, action = simulator.capture(started("reacher-hard")), torch.ones(3, 2)
    forwards = simulator(state, action)[0].observation
    backwards = simulator(map_state(lambda x: x.flip(0), state), action)[0].observation
    assert torch.equal(backwards.flip(0), forwards)


@pytest.mark.parametrize("task", ["reacher-hard", "finger-turn_hard"])
def test_planning_leaves_the_real_environment_untouched(task):
    (env,), (twin,), simulator = started(task, 1), started(task, 1), DMCSimulator(task)
    planner = CMCGS(simulator, [-1, -1], [1, 1], config=CMCGSConfig.control(budget=60), seed=0)
    for _ in range(3):
        action = planner(simulator.capture([env]))[0].numpy()
        np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("task", ["cheetah-run", "hopper-hop"])
def test_a_simulation_that_diverges_loses_and_spoils_no_other(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo may write a log
    simulator, envs = DMCSimulator(task), started(task, 2)
    state, action = simulator.capture(envs), torch.zeros(2, *envs[0].action_space.shape)
    expected, broken = simulator(state, action)[1], map_state(torch.clone, state)
    broken.physics[0, 1:20] = 1e20
    reward = simulator(broken, action)[1]
    assert reward[0].isnan()
    assert reward[1] == expected[1]
    assert torch.equal(simulator(state, action)[1], expected)


def test_another_tasks_environment_is_refused():
    with pytest.raises(ValueError, match="simulates reacher-hard, and was given reacher-easy"):
        DMCSimulator("reacher-hard").capture(started("reacher-easy", 1))


def test_a_gymnasium_environment_is_its_own_model():
    env = gymnasium.make("MountainCarContinuous-v0")
    simulator = GymSimulator(env, lambda e: e.state, lambda e, x: setattr(e, "state", x))
    env.reset(seed=0)
    env.unwrapped.state = np.array([0.3, 0.025])  # rolls back, unless it is pushed
    planner = CEM(simulator, [-1], [1], config=CEMConfig.control(budget=300), seed=0)
    for _ in range(12):
        state = simulator.capture([env])
        action = planner(state)
        assert torch.equal(simulator.capture([env]), state)
        after, reward, done = simulator(state, action)
        real = env.step(action[0].numpy())
        np.testing.assert_allclose(after[0], real[0], atol=1e-6)
        assert (reward.item(), done.item()) == (pytest.approx(real[1]), real[2])
        if done:
            break
    assert done
    env.action_space = gymnasium.spaces.MultiBinary(2)
    with pytest.raises(ValueError, match=r"MultiBinary.*expected a Box"):
        GymSimulator(env, print, print)


def test_the_command_plans_on_a_simulator_with_the_control_preset(cli, refused):
    line = "reacher-hard --budget 100 --max-decisions 2 --workers 1 --episodes 2 --out out"
    assert cli(f"eval {line} --model simulator --video")[0] == 0
    header = json.loads(Path("out/settings.json").read_text())
    config = header["configs"]["reacher-hard/cmcgs"]
    assert (config["num_trajectories"], config["final_action"]) == (1, "best")
    assert header["settings"]["batch"] == 16
    assert len(list(Path("out/videos").glob("*.mp4"))) == 2
    assert "drop --checkpoint" in refused(f"eval {line} --model simulator --checkpoint x")
    assert "did you mean 2d-navigation-boxes" in refused("eval 2d-navigation-box")


def test_goals_are_counted(cli):
    line = "eval 2d-navigation-circles --planner random --budget 400 --episodes 6 --out out"
    titles, row = (text.split() for text in cli(line)[1].splitlines()[:2])
    records = [json.loads(x) for x in Path("out/episodes.jsonl").read_text().splitlines()]
    assert all(record["success"] == (record["return"] > 0.5) for record in records)
    assert titles[-3] == "goals"
    assert int(row[-3]) == sum(record["success"] for record in records) > 0


def heavier(model):
    model.body_mass[:] *= 3


def slippery(model):
    model.geom_friction[:, 0] = 0.05
    model.dof_damping[:] *= 0.5


def on_the_moon(model):
    model.opt.gravity[2] = -1.6
    model.opt.timestep /= 2


@pytest.mark.parametrize("change", [heavier, slippery, on_the_moon])
@pytest.mark.parametrize("task", ["cheetah-run", "hopper-stand"])
def test_dmc_follows_physics_that_the_user_changed(task, change):
    (env, plain), simulator = started(task, 2), DMCSimulator(task)
    action = torch.ones(1, *env.action_space.shape)
    simulator(simulator.capture([env]), action)
    change(env.physics.model)
    env.physics.forward()
    state = simulator.capture([env])
    for _ in range(10):
        state, reward = simulator(state, action)
        observation, real, *_ = env.step(action[0].numpy())
    np.testing.assert_allclose(state.observation[0], observation, atol=1e-5)
    assert reward.item() == pytest.approx(real)
    with pytest.raises(ValueError, match="these environments differ in"):
        simulator.capture([env, plain])


def test_dmc_follows_the_action_repeat_unless_it_was_given():
    env = DMCEnv("cartpole-swingup", pixels=False, action_repeat=3)
    env.reset(seed=0)
    simulators = DMCSimulator(env.task), DMCSimulator(env.task, action_repeat=5)
    for simulator in simulators:
        simulator.capture([env])
    assert [simulator.action_repeat for simulator in simulators] == [3, 5]


@pytest.mark.parametrize("clone", [lambda x: x, copy.deepcopy])
def test_each_gymnasium_root_has_its_own_physics_also_after_a_later_change(clone):
    envs = [gymnasium.make("HalfCheetah-v5").unwrapped for _ in range(3)]
    simulator = GymSimulator(
        envs[0], lambda e: e.state_vector(), lambda e, s: e.set_state(s[:9], s[9:])
    )
    for env, change in zip(envs, (heavier, slippery, on_the_moon), strict=True):
        change(env.model)
        env.reset(seed=1)
    state = simulator.capture(envs).repeat_interleave(2, dim=0)
    rewards = clone(simulator)(state, torch.ones(6, 6, dtype=torch.float64))[1]
    real = [env.step(np.ones(6))[1] for env in envs]
    np.testing.assert_allclose(rewards, np.repeat(real, 2), rtol=1e-6)
    assert len(set(real)) == 3


def test_a_simulator_does_not_foresee_the_environments_chance():
    env = gymnasium.make("Pendulum-v1").unwrapped
    env.reset(seed=0)
    simulator = GymSimulator(env, lambda e: e.state, lambda e, s: None)
    simulator.capture([env])
    assert simulator._copies[0].env.np_random.random() != env.np_random.random()
    env.connection = threading.Lock()
    with pytest.raises(ValueError, match="PendulumEnv cannot be copied with its physics"):
        simulator.capture([env])

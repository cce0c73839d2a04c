"""`simulator.planner()`, and simulators that equal `mj_step`."""

import copy
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium
import mujoco
import numpy as np
import pytest
import torch
from fakes import ROOT
from gymnasium import spaces

from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CMCGSConfig, Particles, evaluate
from cmcgs_torch.envs import GymSimulator, MuJoCoSimulator, gl

EXAMPLE = runpy.run_path(str(ROOT / "examples/robots/robots.py"))


def sliders(*actuators, head="", joint='range="-2 3"'):
    bodies = "".join(
        f'<body pos="0 {x} 0"><joint name="{x}" type="slide" axis="1 0 0" damping="5" {joint}/>'
        f'<geom size=".1" mass="1"/><site name="s{x}"/></body>'
        for x in range(len(actuators))
    )
    own = "".join(
        f"<{x.replace(' ', f' joint={chr(34)}{i}{chr(34)} ', 1)}/>" for i, x in enumerate(actuators)
    )
    return mujoco.MjModel.from_xml_string(
        f"""<mujoco>{head}<option integrator="implicitfast"/><worldbody><site name="goal"/>{bodies}
        </worldbody><actuator>{own}</actuator>
        <sensor><framepos name="tip" objtype="site" objname="s0"/></sensor></mujoco>"""
    )


def to_one(data, action):
    return -(data.qpos - 1).square().sum(1)


def test_each_kind_of_actuator_gets_its_bounds_and_its_rest():
    model = sliders(
        'position kp="50"',
        'position kp="50" gear="2" ctrlrange="-1 1"',
        'general gainprm="4" biastype="affine" biasprm="1 -8"',
        'motor ctrlrange="0 5"',
        'motor forcerange="-7 7"',
        "motor ",
        'velocity kv="5"',
        'intvelocity kp="5" actrange="-1 1" ctrlrange="-2 2"',
    )
    simulator, data = MuJoCoSimulator(model, to_one), mujoco.MjData(model)
    inf = np.inf
    assert simulator.actuators.low.tolist() == [-2, -1, -4.25, 0, -7, -inf, -inf, -2]
    assert simulator.actuators.high.tolist() == [3, 1, 5.75, 5, 7, inf, inf, 2]
    data.qpos[:3] = 0.3
    data.ctrl = simulator.nominal(simulator.capture([data]))[0]
    mujoco.mj_forward(model, data)
    assert data.actuator_force == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", [CMCGS, MPPI, ICEM, CEM])
def test_a_mix_of_unlimited_actuators_reaches_its_goal(kind):
    model = sliders('position kp="200" kv="20"', "motor ", 'velocity kv="20"', joint="")
    simulator, data = MuJoCoSimulator(model, to_one, frame_skip=40), mujoco.MjData(model)
    planner = simulator.planner(kind, budget=600, horizon=4, seed=0)
    for _ in range(25):
        simulator.step(data, planner(simulator.capture([data])))
    assert data.qpos == pytest.approx(1, abs=0.2)


def test_bounds_of_0_and_0_are_refused_by_name():
    simulator = MuJoCoSimulator(
        model := sliders('motor ctrlrange="-1 1"', 'motor name="free"'), to_one
    )
    with pytest.raises(ValueError, match="actuator free has bounds of 0 and 0"):
        CMCGS(simulator, *model.actuator_ctrlrange.T)


def test_an_id_whose_xml_file_has_no_range_is_still_driven(tmp_path):
    own = Path(gymnasium.__file__).with_name("envs") / "mujoco/assets/inverted_pendulum.xml"
    text = own.read_text().replace('ctrllimited="true" ctrlrange="-3 3"', "")
    (path := tmp_path / "free.xml").write_text(text.replace('<motor ctrlrange="-3 3"/>', ""))
    assert not gymnasium.make("InvertedPendulum-v5", xml_file=str(path)).action_space.high.any()
    options = {"budget": 600, "episodes": 1, "max_decisions": 40, "env_kwargs": {"xml_file": path}}
    assert evaluate("InvertedPendulum-v5", "cmcgs-auto", **options)[0]["return"] == 40


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize(
    "head",
    [
        "",
        '<option iterations="1"/>',
        '<option solver="CG" iterations="30"/>',
        '<size nuserdata="2"/>',
    ],
)
def test_a_rollout_equals_the_real_steps(head, interpolation):
    model = sliders('position kp="300"', head=head, joint='range="-0.2 0.2" frictionloss="3"')
    simulator = MuJoCoSimulator(model, to_one, frame_skip=7, interpolation=interpolation)
    data = mujoco.MjData(model)
    actions = torch.randn(1, 12, 1, generator=torch.Generator().manual_seed(0))
    states, _ = simulator.planner().rollout(simulator.capture([data]), actions)
    for step, action in enumerate(actions[0]):
        simulator.step(data, action)
        assert states.qpos[0, step].numpy() == pytest.approx(data.qpos, abs=1e-6)
        assert states.sensor("tip")[0, step].numpy() == pytest.approx(data.sensordata, abs=1e-6)


def test_linear_controls_ramp_from_the_last_one():
    model, seen = sliders("motor "), []
    simulator = MuJoCoSimulator(model, to_one, frame_skip=4, interpolation="linear")
    data = mujoco.MjData(model)
    data.ctrl = 1
    mujoco.set_mjcb_control(lambda _, data: seen.append(data.ctrl[0]))
    try:
        simulator.step(data, [3])
    finally:
        mujoco.set_mjcb_control(None)
    assert seen == [1.5, 2, 2.5, 3]


def test_a_reward_sees_the_control_that_a_callback_has_set():
    simulator = MuJoCoSimulator(model := sliders("motor "), lambda data, _: data.ctrl[:, 0])
    state = simulator.capture([mujoco.MjData(model)])
    mujoco.set_mjcb_control(lambda _, data: data.ctrl.fill(7))
    try:
        assert simulator(state, torch.ones(1, 1))[1] == 7
    finally:
        mujoco.set_mjcb_control(None)


def test_a_row_that_diverges_leaves_the_others_their_chance_of_ending():
    simulator = MuJoCoSimulator(
        model := sliders("motor "), lambda x, _: (x.qpos[:, 0], 0.02 + 0 * x.time)
    )
    sound, wild = mujoco.MjData(model), mujoco.MjData(model)
    wild.qvel = 1e11
    assert simulator(simulator.capture([sound, wild]), torch.zeros(2, 1))[2].tolist() == [0.02, 1]


def test_a_goal_that_has_moved_in_another_model_is_named():
    simulator = MuJoCoSimulator(model := sliders("motor "), to_one)
    other = copy.copy(model)
    other.body_mass[1] = 2
    simulator.capture([mujoco.MjData(other)])
    other.site("goal").pos[0] = 1
    with pytest.raises(ValueError, match="site_pos of goal"):
        simulator.capture([mujoco.MjData(other)])


def with_masses(*masses):
    models = [sliders('motor ctrlrange="-9 9"') for _ in masses]
    for model, mass in zip(models, masses, strict=True):
        model.body_mass[1] = mass
        mujoco.mj_setConst(model, mujoco.MjData(model))
    return models


def test_variants_each_make_their_own_steps_and_share_a_risk():
    models, real = with_masses(1, 4, 9), []
    simulator = MuJoCoSimulator(models, to_one, frame_skip=20, risk=0.5)
    roots = simulator.capture([mujoco.MjData(models[0])] * 2)
    after, reward = simulator(roots, torch.tensor([[0.0], [5.0]]))
    for model in models:
        simulator.step(data := mujoco.MjData(model), [5])
        real.append(data.qpos[0])
    assert after.copies.qpos[1, :, 0].tolist() == pytest.approx(real)
    rewards = -((np.array(real) - 1) ** 2)
    assert reward.tolist() == pytest.approx([-1, rewards.mean() - 0.5 * rewards.std()])


def test_a_constraint_on_a_sensor_holds_for_every_variant():
    simulator = MuJoCoSimulator(with_masses(1, 4), to_one, frame_skip=40)
    planner = simulator.planner(
        constraint=lambda x, _: x.sensor("tip")[:, 0] - 0.2, horizon=5, seed=0
    )
    state = simulator.capture([mujoco.MjData(simulator.model)])
    places = planner.rollout(state, planner.plan(state).sequence).states.copies.sensor("tip")
    assert 0.15 < places[..., 0].max() <= 0.2


def test_bad_requests_name_their_cause():
    model = sliders("motor ")
    simulator = MuJoCoSimulator(model, to_one)
    state = simulator.capture([mujoco.MjData(model)])
    for words, call in {
        "no sensor named 'toe'; choose from tip": lambda: state.sensor("toe"),
        "variant 1 has n": lambda: MuJoCoSimulator([model, sliders("motor ", "motor ")], to_one),
        "empty": lambda: MuJoCoSimulator([], to_one),
        "interpolation": lambda: MuJoCoSimulator(model, to_one, interpolation="cubic"),
        "list of models": lambda: MuJoCoSimulator(model, to_one, risk=1),
        "planner's class": lambda: simulator.planner("mppi"),
        "budget belongs": lambda: simulator.planner(config=CMCGSConfig.auto(), budget=99),
        "gradients": lambda: simulator.planner(refine_steps=1),
        "shape": lambda: simulator.step(mujoco.MjData(model), [1, 2]),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def pendulum(env):
    return GymSimulator(env, lambda x: x.state, lambda x, y: setattr(x, "state", y))


def test_particles_keep_each_root_on_its_own_physics():
    envs = [gymnasium.make("Pendulum-v1", g=gravity) for gravity in (2.0, 20.0, 9.0)]
    [env.reset(seed=0) for env in envs]
    swarm = Particles(simulator := pendulum(envs[0]), 2)
    after = swarm(swarm.spread(simulator.capture(envs)), torch.zeros(3, 1))[0]
    real = [[env.step(np.zeros(1, np.float32))[0][2]] * 2 for env in envs]
    assert after.copies[..., 1].numpy() == pytest.approx(np.array(real), abs=1e-5)


def test_particles_take_any_space_and_a_constraint():
    space = spaces.Dict(gear=spaces.Discrete(3), pedal=spaces.Box(0, 1, (2, 2)))

    def model(x, action):
        gain = 1 + torch.arange(2).repeat_interleave(len(x) // 2)
        return x + (gain * action["gear"] * action["pedal"].mean((1, 2)))[:, None], x[:, 0]

    swarm = Particles(model, 2)
    options = {"config": CMCGSConfig.auto(horizon=2), "constraint": swarm.head(lambda x, _: x - 1)}
    planner = CMCGS.for_space(swarm, space, seed=0, **options)
    state = swarm.spread(torch.zeros(1, 1))
    assert 0.8 < swarm(state, planner(state))[0].copies.max() <= 1


def test_a_simulated_environment_gets_actions_of_its_own_dtype():
    class Strict(gymnasium.ActionWrapper):
        def action(self, action):
            assert self.action_space.contains(action)
            return action

    (env := Strict(gymnasium.make("Pendulum-v1"))).reset(seed=0)
    simulator = pendulum(env)
    assert simulator(simulator.capture([env]), torch.ones(1, 1, dtype=torch.float64))[1].isfinite()


def play(task, **options):
    return EXAMPLE["TASKS"][task](EXAMPLE["Trial"](CMCGS, 0, budget=1500), **options)


@pytest.mark.slow
def test_the_arm_reaches_and_holds_still():
    found = play("reach", seconds=2.4)
    assert found["miss in m"] < 0.01
    assert found["change in rad"] < 0.02


@pytest.mark.slow
def test_the_hand_stays_above_the_table():
    found = play("table", seconds=1.6)
    assert 0 <= found["least height in m"] <= found["last height in m"] < 0.03


@pytest.mark.slow
def test_the_quadruped_walks():
    found = play("walk", seconds=2)
    assert found["speed in m/s"] > 0.3
    assert not found["falls"]


@pytest.mark.slow
def test_the_quadrotor_hovers_and_reaches():
    assert max(play("fly", seconds=2.4).values()) < 0.05


@pytest.mark.slow
def test_four_payloads_beat_a_wrong_one():
    four, wrong = play("payload", seconds=1.6).values()
    assert four < wrong


@pytest.mark.slow
def test_the_real_time_example_writes_its_video(tmp_path):
    gl.choose_backend()
    command = [sys.executable, ROOT / "examples/robots/realtime.py", "--seconds", "1"]
    said = subprocess.check_output([*command, "--video", tmp_path / "arm.mp4"], text=True)
    assert "cm from its goal" in said
    assert (tmp_path / "arm.mp4").stat().st_size > 1000

"""MuJoCo models as simulators, held to plain `mj_step` and to Gymnasium's own environments."""

import json
import pickle
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from fakes import ROOT

from cmcgs_torch import evaluate
from cmcgs_torch.core.states import map_state
from cmcgs_torch.envs import DMCEnv, DMCSimulator, GymSimulator, MuJoCoSimulator
from cmcgs_torch.envs.gl import any_backend
from cmcgs_torch.envs.gym_mujoco import GymMuJoCoSimulator
from cmcgs_torch.envs.gym_states import simulator_of

with any_backend():
    import mujoco

ARM = """<mujoco><option timestep="0.01"/><worldbody>
  <geom type="plane" size="2 2 0.1"/>
  <body name="target" mocap="true" pos="0.5 0 0.1"/>
  <body name="ball" pos="0 0 0.1">
    <joint name="x" type="slide" axis="1 0 0" damping="3"/><joint name="z" type="slide"/>
    <geom size="0.1" mass="1"/><site name="centre"/>
  </body></worldbody>
  <actuator>
    <general joint="x" dyntype="filter" dynprm="0.05" gainprm="10" ctrlrange="-1 1"/>
    <motor joint="z" gear="15" ctrlrange="-1 1"/>
  </actuator>
  <sensor><jointvel joint="z"/>
    <framepos name="off" objtype="site" objname="centre" reftype="xbody" refname="target"/>
  </sensor></mujoco>"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo may write a log


def near(data, action):
    return -data.sensor("off")[:, 0].abs()


def arm(reward=near, targets=(0.5, -0.5), **options):
    model = mujoco.MjModel.from_xml_string(ARM)
    datas = [mujoco.MjData(model) for _ in targets]
    for data, target in zip(datas, targets, strict=True):
        data.mocap_pos[0, 0], data.xfrc_applied[2, 0] = target, target
    return MuJoCoSimulator(model, reward, **{"frame_skip": 3, **options}), datas


@pytest.mark.parametrize(("threads", "frame_skip"), [(1, 1), (1, 3), (2, 3)])
@pytest.mark.parametrize("field", ["qpos", "act", "time", "sensordata", "site_xpos", "cfrc_ext"])
def test_a_reward_sees_what_mj_step_leaves(field, threads, frame_skip):
    seen = []

    def reward(data, action):
        seen.append(getattr(data, field))
        return near(data, action)

    simulator, datas = arm(reward, (0.5, -0.5, 0.2), threads=threads, frame_skip=frame_skip)
    state = simulator.capture(datas)
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 3, 2)):
        state, paid = simulator(state, torch.from_numpy(actions))
        for data, action in zip(datas, actions, strict=True):
            data.ctrl = action
            mujoco.mj_step(simulator.model, data, frame_skip)
            mujoco.mj_rnePostConstraint(simulator.model, data)
        np.testing.assert_allclose(seen[-1], [getattr(x, field) for x in datas], atol=1e-6)
        np.testing.assert_allclose(paid, [-abs(x.sensor("off").data[0]) for x in datas], atol=1e-6)


@pytest.mark.shared_code
def test_every_planner_takes_each_root_to_its_own_target(make):
    simulator, datas = arm(lambda d, a: (near(d, a), d.qpos[:, 1] > 5), frame_skip=10)
    planner = make(simulator, budget=300, trees=200)
    for _ in range(6):
        for data, action in zip(datas, planner(simulator.capture(datas)), strict=True):
            data.ctrl = action
            mujoco.mj_step(simulator.model, data, 10)
    assert datas[0].qpos[0] > 0 > datas[1].qpos[0]


@pytest.mark.parametrize("clone", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_change_to_the_model_counts_from_the_next_step(clone):
    simulator, (data, _) = arm(threads=2)
    state, action = simulator.capture([data]), torch.tensor([[1.0, 1.0]])
    before = simulator(state, action)[0]
    simulator.model.opt.gravity[2], simulator.model.dof_damping[0] = -1, 50
    after, data.ctrl = clone(simulator)(state, action)[0], 1
    mujoco.mj_step(simulator.model, data, 3)
    np.testing.assert_allclose(after.qvel[0], data.qvel, atol=1e-6)
    assert not torch.isclose(after.qvel, before.qvel).any()


@pytest.mark.parametrize("frame_skip", [1, 3])
@pytest.mark.parametrize("field", ["qpos", "xpos"])
def test_a_simulation_that_diverges_ends_alone(field, frame_skip):
    def reward(data, action):
        paid = getattr(data, field).flatten(1).sum(1)
        return paid, paid > 1e3

    simulator, datas = arm(reward, frame_skip=frame_skip)
    expected = simulator(simulator.capture(datas), torch.ones(2, 2))[1]
    datas[0].qvel = 1e15
    _, paid, done = simulator(simulator.capture(datas), torch.ones(2, 2))
    assert (paid.isnan().tolist(), done.tolist()) == ([True, False], [True, False])
    assert paid[1] == expected[1]


def test_bad_input_gets_one_line():
    def refusal(call, *arguments):
        with pytest.raises(ValueError, match=r"\A.*\Z") as error:
            call(*arguments)
        return str(error.value)

    def stepping(reward, action=(2, 2)):
        simulator, datas = arm(reward)
        return refusal(simulator, simulator.capture(datas), torch.zeros(action))

    Path("torn.xml").write_text(ARM[:200])
    Path("idle.xml").write_text("<mujoco/>")
    assert "gone.xml is no file" in refusal(MuJoCoSimulator, "gone.xml", near)
    assert "cannot load torn.xml" in refusal(MuJoCoSimulator, Path("torn.xml"), near)
    assert "no actuator" in refusal(MuJoCoSimulator, "idle.xml", near)
    assert "from_xml_string" in refusal(MuJoCoSimulator, ARM, near)
    other = mujoco.MjData(mujoco.MjModel.from_xml_path("idle.xml"))
    assert "nq=0 against 2" in refusal(arm()[0].capture, [other])
    assert "has 2 actuator(s)" in stepping(near, (2, 3))
    assert "reward of shape [2, 2]" in stepping(lambda data, action: data.qpos)
    assert "data.efc_force" in stepping(lambda data, action: data.efc_force)
    assert "'of'" in stepping(lambda data, action: data.sensor("of"))


CHANGED = {
    "Ant-v5": {"contact_force_range": (-2, 2), "healthy_z_range": (0.4, 0.9), "main_body": 2},
    "HalfCheetah-v5": {"ctrl_cost_weight": 1.5, "forward_reward_weight": 3, "frame_skip": 2},
    "Hopper-v5": {"healthy_state_range": (-3, 3), "healthy_reward": 4},
    "Humanoid-v5": {"contact_cost_weight": 1e-3, "terminate_when_unhealthy": False},
    "HumanoidStandup-v5": {"impact_cost_range": (0, 0.1), "uph_cost_weight": 3},
    "InvertedDoublePendulum-v5": {"healthy_reward": 3},
    "InvertedPendulum-v5": {"frame_skip": 1},
    "Pusher-v5": {"reward_near_weight": 2, "reward_control_weight": 0.5},
    "Reacher-v5": {"reward_dist_weight": 2, "reward_control_weight": 0.5},
    "Swimmer-v5": {"ctrl_cost_weight": 0.5, "forward_reward_weight": -1},
    "Walker2d-v5": {"xml_file": "walker2d.xml", "healthy_angle_range": (-0.1, 0.1)},
}


def test_each_v5_id_has_a_case():
    specs = gymnasium.registry.values()
    assert {x.id for x in specs if "mujoco" in str(x.entry_point) and x.version == 5} == {*CHANGED}


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", CHANGED)
def test_a_v5_id_is_batched_and_equals_its_environment_step_by_step(name, changed):
    envs = [gymnasium.make(name, **(CHANGED[name] if changed else {})) for _ in range(2)]
    simulator, _ = simulator_of(envs[0], threads=2)
    assert isinstance(simulator, GymMuJoCoSimulator)
    envs[1].unwrapped.model.body_mass[:] *= 1.5
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
        env.action_space.seed(seed)
    for _ in range(20):  # stretches of three steps, until well after most have fallen
        state = map_state(lambda x: x.repeat_interleave(2, 0), simulator.capture(envs))
        for _ in range(3):
            actions = np.stack([env.action_space.sample() for env in envs])
            state, reward, *done = simulator(state, torch.from_numpy(actions.repeat(2, 0)))
            real = [env.unwrapped.step(x) for env, x in zip(envs, actions, strict=True)]
            np.testing.assert_allclose(reward[1::2], [x[1] for x in real], 1e-4, 1e-4)
            assert (done[0][1::2].tolist() if done else [False] * 2) == [x[2] for x in real]


def test_what_cannot_be_batched_falls_back_and_says_why():
    patched = gymnasium.make("Hopper-v5")
    patched.unwrapped.control_cost = lambda action: 7.0
    scaled = gymnasium.wrappers.TransformReward(gymnasium.make("Hopper-v5"), lambda x: 2 * x)
    for env, cause in ((patched, "does not step as Gymnasium's"), (scaled, "TransformReward")):
        with pytest.warns(UserWarning, match=f"one row at a time.*{cause}"):
            simulator, _ = simulator_of(env)
        assert isinstance(simulator, GymSimulator)
        env.reset(seed=1)
        reward = simulator(simulator.capture([env]), torch.ones(1, 3))[1]
        assert reward.item() == pytest.approx(env.step(np.ones(3, np.float32))[1])


def test_dmc_follows_a_changed_geometry_through_dm_control():
    env, simulator = DMCEnv("reacher-easy", pixels=False), DMCSimulator("reacher-easy")
    env.physics.named.model.jnt_axis["wrist"] *= -1
    env.reset(seed=0)
    state, _ = simulator(simulator.capture([env]), torch.ones(1, 2))
    np.testing.assert_allclose(state.observation[0], env.step(np.ones(2))[0], atol=1e-6)


@pytest.mark.usefixtures("in_this_process")
def test_env_kwargs_reach_the_environment_from_everywhere_and_are_stored(cli, refused):
    short = "--budget 30 --episodes 1 --max-decisions 2 --workers 1 --planner cem"
    flags = (
        "--env-kwargs healthy_reward=50.5 terminate_when_unhealthy=False healthy_z_range=[0,inf]"
    )
    kwargs = {"healthy_reward": 50.5, "terminate_when_unhealthy": False}
    kwargs["healthy_z_range"] = [0, np.inf]
    Path("study.toml").write_text("""tasks = "Hopper-v5"\nplanners = "cem"\nbudgets = 30
        episodes = 1\nmax_decisions = 2\n[env_kwargs]\nhealthy_reward = 50.5
        terminate_when_unhealthy = false\nhealthy_z_range = [0, inf]""")
    assert cli(f"eval Hopper-v5 {short} --out runs/flags {flags}")[0] == 0
    assert cli("run study.toml")[0] == 0
    options = {"budget": 30, "episodes": 1, "max_decisions": 2}
    evaluate("Hopper-v5", "cem", **options, out="runs/python", env_kwargs=kwargs)
    for folder in map(Path, ("runs/flags", "runs/study", "runs/python")):
        assert (
            json.loads((folder / "settings.json").read_text())["settings"]["env_kwargs"] == kwargs
        )
        assert json.loads((folder / "episodes.jsonl").read_text())["return"] == pytest.approx(
            101, abs=1
        )
    assert "env_kwargs is" in refused(f"eval Hopper-v5 {short} --out runs/flags")
    assert cli(f"eval Hopper-v5 {short} --out runs/plain")[0] == 0
    assert cli("report runs/flags runs/plain --out paper")[0] == 0
    assert "with healthy_reward=50.5" in Path("paper/report.csv").read_text()
    assert len(Path("paper/report.csv").read_text().splitlines()) == 3
    assert "'helthy'" in refused("eval Hopper-v5 --env-kwargs helthy=1")
    assert "write 0.5, or [0,5]" in refused("eval Hopper-v5 --env-kwargs healthy_reward=0,5")
    assert "toy takes no env_kwargs" in refused("eval toy --env-kwargs x=1")


def test_a_folder_resumes_only_on_the_same_xml_file(cli, refused):
    xml = (files("gymnasium.envs.mujoco") / "assets/inverted_pendulum.xml").read_text()
    line = "eval InvertedPendulum-v5 --budget 30 --episodes 1 --max-decisions 1 --workers 1"
    line += " --out out --env-kwargs xml_file=./own.xml"
    assert "own.xml does not exist" in refused(line)
    Path("own.xml").write_text(xml)
    assert cli(line)[0] == cli(line)[0] == 0
    Path("own.xml").write_text(xml.replace('gear="100"', 'gear="50"'))
    assert "the hash of a file in env_kwargs" in refused(line)


@pytest.mark.slow
def test_the_example_pushes_its_box_onto_the_spot():
    text = (path := ROOT / "examples/pusher.py").read_text("utf-8")
    assert len(text.splitlines()) <= 30
    said = subprocess.check_output([sys.executable, path], text=True)
    assert np.abs(np.float32(said.partition("[")[2].strip("]\n").split())).max() < 0.1
    assert Path("pusher.mp4").stat().st_size > 5000

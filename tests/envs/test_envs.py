import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cmcgs_torch.envs import DMCEnv, ToyEnv, dmc, gl

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box observation space|symmetric and normalized)")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("toy", {}),
        ("dmc", {"task": "reacher-easy", "render_size": (64, 64)}),
        ("dmc", {"task": "walker-walk", "pixels": False}),
    ],
)
def test_gymnasiums_checker(name, options):
    with gymnasium.make(f"cmcgs/{name}-v0", **options) as env:
        check_env(env.unwrapped)


def test_an_episode_equals_dm_controls_own():
    real = dmc._suite().load("ball_in_cup", "catch", task_kwargs={"random": 3})
    step, rewards, over = real.reset(), [], False
    with DMCEnv("ball_in_cup-catch", pixels=False) as env:
        env.reset(seed=3)
        while not over:
            action, expected = np.sin([len(rewards) / 2, len(rewards) / 3]), 0
            for _ in range(6):
                if not step.last():
                    step = real.step(action)
                    expected += step.reward
            observation, reward, terminated, over, _ = env.step(action)
            assert (reward, terminated, over) == (expected, False, step.last())
            rewards.append(reward)
        np.testing.assert_allclose(observation[:4], step.observation["position"], atol=1e-6)
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(action)
    assert len(rewards) == 167


@pytest.mark.parametrize("size", [(240, 320), (64, 64)])
def test_fast_frames_are_within_a_grey_level_of_the_exact_ones(size):
    def frame(fast):
        with DMCEnv("cheetah-run", fast_render=fast, render_size=size) as env:
            return env.reset(seed=0)[0].astype(float)

    assert 0 < np.abs(frame(True) - frame(False)).mean() < 1


@pytest.mark.parametrize(
    ("actions", "reward"),
    [([2, 1.1, 3, 5, 2], 1), ([-2] * 5, 1), ([2, -2, 2, 2, 2], 0.5), ([2, 2, 1, 2, 2], 0)],
)
def test_the_toy_task_pays_as_in_the_paper(actions, reward):
    env = ToyEnv()
    env.reset()
    steps = [env.step(np.array([action]))[1:3] for action in actions]
    assert steps == [(0, False)] * 4 + [(reward, True)]


def test_bad_tasks_and_actions():
    with pytest.raises(ValueError, match=r"did you mean cheetah-run.*walker-walk"):
        DMCEnv("cheeta-run")
    with DMCEnv("cartpole-balance", pixels=False) as env:
        env.reset()
        for action in ([np.nan], [0, 0]):
            with pytest.raises(ValueError, match="expected finite values of shape"):
                env.step(action)


@pytest.mark.parametrize(
    ("wanted", "working", "result"),
    [
        ("", ["osmesa", "glfw"], "osmesa"),
        ("glfw", ["egl", "glfw"], "glfw"),
        ("glfw", ["egl"], "MUJOCO_GL=glfw cannot render.*apt-get install"),
        ("", [], "no OpenGL back end.*apt-get install"),
    ],
)
def test_choosing_a_back_end(wanted, working, result, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", wanted)
    monkeypatch.setenv("CMCGS_GL_CHECKED", "")
    monkeypatch.setattr(gl.sys, "platform", "linux")
    monkeypatch.setattr(gl, "works", working.__contains__)
    if result in working:
        assert gl.choose_backend.__wrapped__() == gl.os.environ["MUJOCO_GL"] == result
    else:
        with pytest.raises(ValueError, match=result):
            gl.choose_backend.__wrapped__()

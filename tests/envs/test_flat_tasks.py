"""The 2D tasks, against the paper's episodes and against plain loops."""

import json
from math import cos, exp, hypot, pi, sin

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

from cmcgs_torch.envs import EXACT_TASKS, NavigationEnv, ReacherEnv, navigation, reacher

FLAT_TASKS = [name for name in EXACT_TASKS if name.startswith("2d")]


@pytest.mark.parametrize("task", FLAT_TASKS)
def test_the_papers_episodes_replay(task, shared):
    env = gymnasium.make(f"cmcgs/{task}-v0")
    for episode in json.loads((shared / "vectors/2d-episodes.json").read_text())[task]:
        env.reset()
        keys = ("action", "observation", "reward", "done")
        for action, observation, reward, done in zip(*map(episode.get, keys), strict=True):
            result = env.step(np.float32(action))
            np.testing.assert_allclose(result[0], observation, atol=1e-5)
            assert result[1:3] == (pytest.approx(reward, abs=1e-6), done)


@pytest.mark.parametrize("task", FLAT_TASKS)
def test_each_is_a_gymnasium_environment_that_shows_its_state(task):
    env = gymnasium.make(f"cmcgs/{task}-v0", render_mode="rgb_array")
    check_env(env.unwrapped)
    env.reset()
    before = env.render()
    env.step(env.action_space.high)
    assert (env.render() != before).any()


def plain_flight(obstacles, step, p, v, a):
    hit = goal = False
    for k in range(1, 51):
        v = min(max(v + a / 50, -1), 1)
        p += 1.25 * v / 50
        if abs(p) >= 1 and p * v > 0:
            v = 0
        p = min(max(p, -1), 1)
        x, y = step + k / 50 + 1, 3 + 2 * p
        for cx, cy, size in navigation.SCENES[obstacles]:
            in_box = abs(x - cx) <= 0.075 and abs(y - cy) <= size / 2
            hit |= in_box if obstacles == "boxes" else hypot(x - cx, y - cy) <= size + 0.05
        if hit or (goal := hypot(x - 10, y - 4) <= 0.15):
            break
    reward = 0.02 * exp(-10 * a * a) + (-1 if hit else 0.01) + 0.97 * goal
    return [2 * (x - 1) / 9 - 1, p, v], reward, hit or goal or step == 8


@pytest.mark.parametrize("obstacles", ["circles", "boxes"])
def test_navigation_equals_fifty_plain_substeps(obstacles):
    random = np.random.default_rng(0)
    steps, (p, v, a) = random.integers(9, size=1500), random.normal(size=(3, 1500)).clip(-1, 1)
    p = p * 0.9999  # not exactly on a box's edge
    state = torch.tensor(np.stack([2 * steps / 9 - 1, p, v], axis=1))
    results = NavigationEnv(obstacles).model(state, torch.tensor(a)[:, None])
    expected = [plain_flight(obstacles, *row) for row in zip(steps, p, v, a, strict=True)]
    for ours, theirs in zip(results, zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(ours.double(), np.array(theirs, float), atol=1e-6)
    assert results[1].max() > 0.9


def plain_joints(angles):
    points, heading, length = [np.array([0.5, 0.5])], 0, 7.5 / len(angles)
    for angle in angles:
        heading += pi * angle
        points.append(points[-1] + length * np.array([cos(heading) / 19.2, sin(heading) / 10.8]))
    return points


def plain_touch(angles):
    points = plain_joints(angles)
    for link in range(len(angles)):
        start, span = points[link], points[link + 1] - points[link]
        for *centre, radius in reacher.OBSTACLES[: 3 if link else 2]:
            nearest = start + span * np.clip((centre - start) @ span / (span @ span), 0, 1)
            if np.linalg.norm(nearest - centre) < radius:
                return True
    return False


def test_the_reacher_equals_a_plain_loop_over_its_joints():
    env, generator = ReacherEnv(15), torch.Generator().manual_seed(0)
    state, held = torch.zeros(4, 30, dtype=torch.float64), 0
    for _ in range(50):
        action = (torch.randn(4, 15, generator=generator).double() + 0.3).clamp(-1, 1)
        after = env.model(state, action)[0]
        for row in range(4):
            angles, speeds = state[row].numpy().reshape(2, -1)
            speeds = (speeds + 0.05 * action[row].numpy()).clip(-1, 1)
            for joint in range(15):
                if not plain_touch(angles + 0.0375 * speeds):
                    break
                speeds[joint], held = 0, held + 1
            expected = np.concatenate([(angles + 0.0375 * speeds) % 2, speeds])
            np.testing.assert_allclose(after[row], expected, atol=1e-9)
        state = after
    assert held > 20


def test_the_reachers_goal_earns_one_and_idling_is_truncated():
    # Two equal links, bent so that the tip lies on the goal.
    env, heading = ReacherEnv(2), np.arctan2(0.2 * 10.8, 0.05 * 19.2)
    bend = np.arccos(hypot(0.2 * 10.8, 0.05 * 19.2) / 7.5)
    state = torch.tensor([[(heading + bend) / pi, 2 - 2 * bend / pi, 0, 0], [0, 0, 0, 0]])
    _, reward, done = env.model(state, torch.zeros(2, 2))
    assert (reward.tolist(), done.tolist()) == ([1, 0], [True, False])
    env.reset()
    assert [env.step(np.zeros(2))[3] for _ in range(200)] == [False] * 199 + [True]

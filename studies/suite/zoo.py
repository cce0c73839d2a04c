"""Twelve small problems, each of a kind that users bring. `cmcgs-auto` was tuned on them."""

import torch
from small import Problem
from torch import Tensor

from cmcgs_torch.envs import NavigationEnv

Step = tuple[Tensor, ...]

HOME = [-1.6, 2.4, -1.8, 1.0, -0.6, 1.5]


def _interior(clock: Tensor, action: Tensor) -> Step:
    return clock + 1, -(action - torch.tensor([0.7, -0.3, 0.5])).square().sum(1)


def _posts(place: Tensor, action: Tensor) -> Step:
    place = place + 0.15 * action
    hit = torch.cdist(place, torch.tensor([[0.7, 0], [1.4, 0.45], [1.4, -0.45]])).amin(1) < 0.33
    return place, -(place - torch.tensor([2.3, 0])).norm(dim=1) - 30.0 * hit


def _fork(place: Tensor, action: Tensor) -> Step:
    place = place + 0.1 * action
    return place, -torch.cdist(place, torch.tensor([[0.8, 0.0], [-0.8, 0]])).amin(1)


def _tracking(state: Tensor, action: Tensor) -> Step:
    x, clock = state[:, 0] + 0.4 * action[:, 0], state[:, 1] + 1
    return torch.stack([x, clock], 1), -(x - (0.3 * clock).sin()).abs()


def _servos(pose: Tensor, target: Tensor) -> Step:
    move = (0.5 * (target - pose)).clamp(-0.3, 0.3)
    pose = pose + move
    return pose, -(pose - torch.tensor(HOME) - 0.4).norm(dim=1) - 4 * move.square().sum(1)


def _drone(state: Tensor, rotors: Tensor) -> Step:
    """The state is the place, the tilt and their speeds. It hovers at 0.3."""
    push, tilt = 16.35 * rotors.sum(1), state[:, 2]
    forces = [-push * tilt.sin(), push * tilt.cos() - 9.81, 40 * (rotors[:, 0] - rotors[:, 1])]
    speed = state[:, 3:] + 0.05 * torch.stack(forces, 1)
    pose = state[:, :3] + 0.05 * speed
    cost = (pose[:, :2] - 0.5).norm(dim=1) + 0.1 * pose[:, 2] ** 2 + 0.01 * speed.square().sum(1)
    return torch.cat([pose, speed], 1), -cost.clamp(max=5)


def _to_goal(state: Tensor, action: Tensor) -> Step:
    place, goal = state[:, :2] + 0.1 * action, state[:, 2:]
    return torch.cat([place, goal], 1), -(place - goal).norm(dim=1) - 0.1 * action.square().sum(1)


def _move_goal(step: int, state: Tensor) -> Tensor:
    return state + (step == 25) * torch.tensor([0, 0, 1.0, -1.0])


def _pendulum(state: Tensor, torque: Tensor) -> Step:
    angle = torch.atan2(state[:, 1], state[:, 0])
    speed = (state[:, 2] + 0.1 * (15 * angle.sin() + 3 * torque[:, 0])).clamp(-8, 8)
    after = angle + 0.1 * speed
    return torch.stack([after.cos(), after.sin(), speed], 1), -(angle**2 + 0.1 * speed**2)


def _gentle(speed: Tensor, command: Tensor) -> Step:
    """A jump of more than 0.2 in the commanded speed ends the episode."""
    jump = (command - speed)[:, 0].abs() > 0.2
    return command.clone(), torch.where(jump, -30.0, -(command[:, 0] - 0.8).abs()), jump


def _parking(state: Tensor, action: Tensor) -> Step:
    heading = state[:, 2] + 0.3 * action[:, 0] * action[:, 1]
    place = state[:, :2] + 0.15 * action[:, :1] * torch.stack([heading.cos(), heading.sin()], 1)
    cost = (place - torch.tensor([0, 0.4])).norm(dim=1) + 0.1 * heading.abs()
    return torch.cat([place, heading[:, None]], 1), -cost


def _balance(state: Tensor, action: Tensor) -> Step:
    """A pole on a cart is paid only for staying up."""
    push, tilt = 20 * action[:, 0], state[:, 1]
    speed = state[:, 2:] + 0.05 * torch.stack([push, 30 * tilt.sin() - 3 * push * tilt.cos()], 1)
    pose = state[:, :2] + 0.05 * speed
    fell = (pose.abs() > torch.tensor([1.0, 0.2])).any(1)
    return torch.cat([pose, speed], 1), 1.0 - fell.float(), fell


interior = Problem(_interior, [0], [-1] * 3, [1] * 3, 20)
posts = Problem(_posts, [0, 0], [-1] * 2, [1] * 2, 25)
fork = Problem(_fork, [0, 0], [-1] * 2, [1] * 2, 15)
tracking = Problem(_tracking, [0, 0], [-1], [1], 40)
servos = Problem(_servos, HOME, [-6.28] * 6, [6.28] * 6, 30, nominal=HOME)
drone = Problem(_drone, [0] * 6, [0] * 2, [1] * 2, 40, nominal=[0.3] * 2)
new_goal = Problem(_to_goal, [0] * 4, [-1] * 2, [1] * 2, 45, event=_move_goal)
pendulum = Problem(_pendulum, [-1, 0, 0], [-2], [2], 50, jitter=0.02)
boxes = Problem(NavigationEnv("boxes").model, [-1, 0, 0], [-1], [1], 9)
gentle = Problem(_gentle, [0], [-1], [1], 15)
parking = Problem(_parking, [0] * 3, [-1] * 2, [1] * 2, 40)
balance = Problem(_balance, [0] * 4, [-1], [1], 60, jitter=0.03)

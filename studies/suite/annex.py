"""Ten more small problems, on which `cmcgs-auto` was tuned too."""

import torch
from small import Problem
from torch import Tensor

Step = tuple[Tensor, ...]

ARM = [0.4, 1.2, -0.9]


def _heater(state: Tensor, watts: Tensor) -> Step:
    """A radiator warms a room to 21 degrees, with a lag."""
    radiator, room = state.unbind(1)
    radiator = radiator + watts[:, 0] / 400 - 0.2 * (radiator - room)
    room = room + 0.06 * (radiator - room) - 0.05 * (room - 10)
    return torch.stack([radiator, room], 1), -(room - 21).abs() - watts[:, 0] / 1e4


def _crane(state: Tensor, push: Tensor) -> Step:
    """A trolley carries a swinging load 1.5 m."""
    swing = state[:, 1]
    forces = [2 * push[:, 0], -9.81 * swing.sin() - 2 * push[:, 0] * swing.cos()]
    speed = state[:, 2:] + 0.15 * torch.stack(forces, 1)
    pose = state[:, :2] + 0.15 * speed
    cost = (pose[:, 0] + pose[:, 1].sin() - 1.5).abs() + 0.1 * speed.square().sum(1)
    return torch.cat([pose, speed], 1), -cost


def _arm(pose: Tensor, target: Tensor) -> Step:
    """Three servos bring the tip of a planar arm to a point."""
    move = (0.6 * (target - pose)).clamp(-0.25, 0.25)
    angles = (pose + move).cumsum(1)
    tip = 0.4 * torch.stack([angles.cos().sum(1), angles.sin().sum(1)], 1)
    return pose + move, -(tip - torch.tensor([-0.3, 0.7])).norm(dim=1) - move.square().sum(1)


def _lander(state: Tensor, thrust: Tensor) -> Step:
    """Touching the ground ends the episode, with a prize if it is slow."""
    speed = state[:, 1] + 0.2 * (4 * thrust[:, 0] - 1.6)
    height = state[:, 0] + 0.2 * speed
    down = height <= 0
    reward = -0.2 - 0.1 * thrust[:, 0] + down * torch.where(speed > -0.5, 10.0, -10.0)
    return torch.stack([height, speed], 1), reward, down


def _battery(state: Tensor, power: Tensor) -> Step:
    """It buys and sells at a price that swings."""
    charge, hour = state[:, 0] + 0.25 * power[:, 0], state[:, 1] + 1
    paid = (2 + (torch.pi / 6 * hour).sin()) * power[:, 0] + 0.2 * power[:, 0] ** 2
    return torch.stack([charge, hour], 1), -paid


def _capacity(state: Tensor, _: Tensor) -> Tensor:
    return (state[:, 0] - 0.5).abs() - 0.5


def _overtake(state: Tensor, action: Tensor) -> Step:
    """A car passes a slower one. The state is its lead, its lane, and their speeds."""
    speed = state[:, 2:] * torch.tensor([0.95, 0.6]) + action * torch.tensor([0.1, 0.15])
    place = state[:, :2] + 0.5 * speed
    cost = (speed[:, 0] - 0.8).abs() + 0.3 * place[:, 1].abs() + 0.05 * action.square().sum(1)
    return torch.cat([place, speed], 1), -cost


def _road(state: Tensor, _: Tensor) -> Tensor:
    clearance = (state[:, :2] / torch.tensor([1.0, 0.5])).norm(dim=1)
    return torch.stack([1 - clearance, state[:, 1].abs() - 0.9], 1)


def _tanks(levels: Tensor, pumps: Tensor) -> Step:
    """Two pumps of very different sizes fill two tanks, and the first drains into the second."""
    outflow = 0.15 * levels.clamp(min=0).sqrt()
    inflow = pumps * torch.tensor([0.004, 0.5]) + outflow.roll(1, 1) * torch.tensor([0, 0.5])
    levels = levels + inflow - outflow
    return levels, -(levels - torch.tensor([0.5, 1.5])).abs().sum(1)


def _swarm(places: Tensor, action: Tensor) -> Step:
    """Five robots spread out from a line into a ring."""
    places, turn = places + 0.15 * action, torch.arange(5) * (2 * torch.pi / 5)
    gaps = places.unflatten(1, (5, 2)) - 0.8 * torch.stack([turn.cos(), turn.sin()], 1)
    return places, -gaps.norm(dim=2).sum(1) - 0.02 * action.square().sum(1)


def _boat(place: Tensor, action: Tensor) -> Step:
    """It holds its station in a current, and in gusts that the model draws too."""
    place = place + 0.2 * action + torch.tensor([0.08, -0.05]) + 0.02 * torch.randn_like(place)
    return place, -place.norm(dim=1) - 0.1 * action.square().sum(1)


def _delayed(state: Tensor, action: Tensor) -> Step:
    """A command takes effect three steps later."""
    x = 0.9 * state[:, :1] + 0.4 * state[:, 1:2]
    return torch.cat([x, state[:, 2:], action], 1), -(x[:, 0] - 1.5).abs()


def _knock(step: int, state: Tensor) -> Tensor:
    return state - (step == 18) * torch.tensor([2.0, 0, 0, 0])


heater = Problem(_heater, [15, 15], [0], [3000], 40)
crane = Problem(_crane, [0] * 4, [-1], [1], 35)
arm = Problem(_arm, ARM, [-3.14] * 3, [3.14] * 3, 25, nominal=ARM)
lander = Problem(_lander, [2, -0.5], [0], [1], 30, nominal=[0], jitter=0.05)
battery = Problem(_battery, [0.5, 0], [-1], [1], 36, constraint=_capacity)
overtake = Problem(_overtake, [-2.5, 0, 0, 0], [-1] * 2, [1] * 2, 30, constraint=_road)
tanks = Problem(_tanks, [0.1, 0.1], [0, 0], [100, 0.5], 30)
swarm = Problem(_swarm, [-1, 0, -0.5, 0, 0, 0, 0.5, 0, 1, 0], [-1] * 10, [1] * 10, 25)
boat = Problem(_boat, [0.6, 0.6], [-1] * 2, [1] * 2, 30)
delayed = Problem(_delayed, [0] * 4, [-1], [1], 35, event=_knock)

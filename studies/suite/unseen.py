"""Ten small problems that chose no rule or number of any planner, and should stay so."""

import torch
from small import Problem
from torch import Tensor

Step = tuple[Tensor, ...]


def _cruise(state: Tensor, pedal: Tensor) -> Step:
    """A car wants 25 m/s, behind one that slows down and speeds up."""
    gap, speed, time = state.unbind(1)
    speed, ahead = speed + 0.5 * pedal[:, 0], 21 + 5 * (0.3 * time).cos()
    cost = 0.1 * (speed - 25).abs() + 0.05 * pedal[:, 0] ** 2
    return torch.stack([gap + 0.5 * (ahead - speed), speed, time + 0.5], 1), -cost


def _headway(state: Tensor, _: Tensor) -> Tensor:
    return state[:, 1] - state[:, 0]


def _reactor(state: Tensor, valves: Tensor) -> Step:
    """Feed and cooling set the yield of a reaction that is faster when hot, and heats itself."""
    stock, heat = state.unbind(1)
    made = stock * (0.1 * ((heat - 330) / 25).exp()).clamp(max=1)
    stock = stock + 0.3 * valves[:, 0] * (1 - stock) - made
    heat = heat + 60 * made - 0.2 * valves[:, 1] * (heat - 290)
    return torch.stack([stock, heat], 1), 10 * made - 0.3 * valves.square().sum(1)


def _overheating(state: Tensor, _: Tensor) -> Tensor:
    return state[:, 1] - 355


def _insulin(state: Tensor, dose: Tensor) -> Step:
    """A dose acts slowly, and cannot be taken back. Too little sugar is worse than too much."""
    sugar, active, stored, meal = state.unbind(1)
    sugar = sugar + 0.2 * meal + 0.03 * (160 - sugar) - 4 * active
    after = [sugar, 0.7 * active + 0.3 * stored, 0.7 * stored + 0.3 * dose[:, 0], 0.8 * meal]
    return torch.stack(after, 1), -torch.maximum(sugar - 100, 4 * (100 - sugar)) / 50


def _lunch(step: int, state: Tensor) -> Tensor:
    return state + (step == 20) * torch.tensor([0, 0, 0, 80.0])


def _satellite(state: Tensor, jets: Tensor) -> Step:
    """Three jets stop a tumble and turn it home. All fuel costs the same."""
    inertia, spin = torch.tensor([1.0, 2, 3]), state[:, 3:]
    spin = spin + 0.4 * (0.5 * jets - torch.linalg.cross(spin, inertia * spin)) / inertia
    angles = state[:, :3] + 0.4 * spin
    return torch.cat([angles, spin], 1), -angles.norm(dim=1) - 0.1 * jets.abs().sum(1)


def _trailer(state: Tensor, steering: Tensor) -> Step:
    """A truck backs its trailer onto a line. Folding up ends the episode."""
    offset, heading, hitch = state.unbind(1)
    offset, heading = offset - 0.3 * heading.sin(), heading - 0.25 * hitch.sin()
    hitch = hitch + 0.25 * hitch.sin() - 0.4 * steering[:, 0].tan()
    folded = hitch.abs() > 1
    reward = (-offset.abs() - 0.3 * heading.abs()).exp() * ~folded
    return torch.stack([offset, heading, hitch], 1), reward, folded


def _plate(state: Tensor, tilting: Tensor) -> Step:
    """A ball follows a circle on a plate that tilts. The state ends with the tilts and a clock."""
    tilt, clock = (state[:, 4:6] + 0.08 * tilting).clamp(-0.3, 0.3), state[:, 6:] + 0.15
    speed = state[:, 2:4] + 0.7 * tilt.sin()
    place = state[:, :2] + 0.1 * speed
    gap = place - 0.3 * torch.cat([clock.cos(), clock.sin()], 1)
    return torch.cat([place, speed, tilt, clock], 1), -gap.norm(dim=1)


def _selling(state: Tensor, order: Tensor) -> Step:
    """Shares are sold into a price that wanders, and that each sale depresses for a while."""
    held, dent, price = state.unbind(1)
    sold = torch.minimum(order[:, 0], held)
    dent, price = 0.6 * dent + sold / 2000, price + 0.002 * torch.randn_like(price)
    return torch.stack([held - sold, dent, price], 1), sold * (price - dent) / 100


def _epidemic(state: Tensor, closure: Tensor) -> Step:
    """Closures cost, and so does each case. The state is the shares at risk, and ill."""
    at_risk, ill = state.unbind(1)
    cases = 0.9 * (1 - 0.8 * closure[:, 0]) * at_risk * ill
    return torch.stack([at_risk - cases, 0.65 * ill + cases], 1), -(closure[:, 0] ** 2) - 5 * cases


def _beds(state: Tensor, _: Tensor) -> Tensor:
    return state[:, 1] - 0.08


def _catch(state: Tensor, push: Tensor) -> Step:
    """A drone meets a target that flies by. The state is their offset and its own speed."""
    speed = 0.9 * state[:, 2:] + 0.2 * push
    offset = state[:, :2] + 0.2 * (speed - torch.tensor([0.6, 0.2]))
    caught = offset.norm(dim=1) < 0.1
    reward = 5.0 * caught - 0.1 * offset.norm(dim=1) - 0.05 * push.square().sum(1)
    return torch.cat([offset, speed], 1), reward, caught


def _sail(state: Tensor, rudder: Tensor) -> Step:
    """A boat must tack up a channel, against a wind from straight ahead."""
    across, heading, speed = state.unbind(1)
    heading = heading + rudder[:, 0]
    speed = 0.7 * speed + 0.3 * (0.9 - heading.cos()).clamp(0, 0.6)
    across = across + speed * heading.sin()
    reward = speed * heading.cos() - (across.abs() - 1.5).clamp(min=0)
    return torch.stack([across, heading, speed], 1), reward


cruise = Problem(_cruise, [35, 19, 0], [-4], [2], 40, nominal=[0], constraint=_headway)
reactor = Problem(_reactor, [0.3, 320], [0] * 2, [1] * 2, 35, constraint=_overheating)
insulin = Problem(_insulin, [160, 0, 0, 0], [0], [10], 45, nominal=[0], event=_lunch)
satellite = Problem(_satellite, [0.8, -0.5, 0.6, 0.2, 0.1, -0.15], [-1] * 3, [1] * 3, 30)
trailer = Problem(_trailer, [1, 0, 0], [-0.6], [0.6], 40, jitter=0.05)
plate = Problem(_plate, [0] * 7, [-1] * 2, [1] * 2, 40)
selling = Problem(_selling, [2000, 0, 1], [0], [1000], 20, nominal=[0])
epidemic = Problem(_epidemic, [0.98, 0.02], [0], [1], 30, nominal=[1], constraint=_beds)
catch = Problem(_catch, [-1, 1.5, 0, 0], [-1] * 2, [1] * 2, 30, jitter=0.05)
sail = Problem(_sail, [0, 0, 0], [-0.6], [0.6], 40)

import pytest
import torch
from torch import Tensor, nn

from cmcgs_torch import CMCGSConfig, MPCPlanner

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


class Transition(nn.Module):
    """The state after a first step is its action. The belief counts the steps."""

    def forward(self, state: Tensor, actions: Tensor, belief: Tensor) -> list[Tensor]:
        assert actions.shape[0] == 1
        states = torch.where(belief[:, :1] == 0, actions[0], state)[None]
        return [belief[None] + 1, states, states, torch.ones_like(states)]


class Reward(nn.Module):
    def __init__(self):
        super().__init__()
        self.target = nn.Parameter(torch.tensor([0.5, -0.5]))

    def forward(self, belief: Tensor, state: Tensor) -> Tensor:
        return -(state - self.target).square().sum(1)


def test_it_follows_torchscript_weights_that_change_between_calls(device):
    transition, reward = (torch.jit.script(m.to(device)) for m in (Transition(), Reward()))
    planner = MPCPlanner(2, 12, 5, 100, 10, transition, reward, -1, 1)
    belief, state = torch.zeros(3, 5, device=device), torch.zeros(3, 2, device=device)
    assert isinstance(planner, nn.Module)
    for _ in range(2):
        action = planner(belief, state)
        torch.testing.assert_close(action, reward.target.expand(3, 2), atol=0.1, rtol=0)
        # What the calling program does next: clamp in place, and train on it.
        action.clamp_(-1, 1)
        reward(belief, transition(state, action[None], belief)[1][0]).sum().backward()
        with torch.no_grad():
            reward.target.neg_()


def recorded_actions(*sizes, **options):
    actions = []

    def transition(state, action, belief):
        actions.append(action[0])
        return Transition()(state, action, belief)

    MPCPlanner(2, *sizes, transition, Reward(), **options)(torch.zeros(1, 5), torch.zeros(1, 2))
    return actions


def test_the_budget_is_cems_unless_the_config_lowers_it():
    def steps(**options):
        return sum(map(len, recorded_actions(10, 3, 100, 10, **options)))

    assert 2700 <= steps() <= 3000
    assert 2700 <= steps(config=CMCGSConfig(max_nodes=1)) <= 3000
    assert 900 <= steps(config=CMCGSConfig(budget=1000)) <= 1000


def test_infinite_bounds_mean_a_standard_normal_and_rollouts_in_the_unit_range():
    actions = recorded_actions(8, 1, 2000, 10, config=CMCGSConfig(num_trajectories=2000))
    graph, rollout = torch.cat(actions[:3]), torch.cat(actions[3:])
    assert (graph.mean().item(), graph.std().item()) == pytest.approx((0, 1), abs=0.05)
    assert (rollout.min().item(), rollout.max().item()) == pytest.approx((-1, 1), abs=0.01)


def test_it_follows_the_programs_seed():
    def last_actions(seed):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return recorded_actions(8, 2, 20, 2)[-1]

    assert torch.equal(last_actions(1), last_actions(1))
    assert not torch.equal(last_actions(1), last_actions(2))

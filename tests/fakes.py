"""Small models and checkpoints that the tests make for themselves."""

from pathlib import Path

import torch
from torch import nn

ROOT = Path(__file__).parents[1]


def reach(state, action):
    """Best played by the action that equals the state."""
    return state, -(action - state).square().sum(1)


def drift(state, action):
    after = 0.9 * state + torch.sin(2 * state.flip(1)) + action
    return after, torch.cos(after).sum(1) - 0.3 * (action - 0.2).square().sum(1)


def drift_until_far(state, action):
    after, reward = drift(state, action)
    return after, reward, after.abs().amax(1) > 2.2


def coarse(state, action):
    """Many equal returns and states, and some returns that are not finite."""
    after, reward = drift(state, action.round())
    return after, reward.round().masked_fill(action[:, 0] > 0.98, torch.nan)


def kaixhin_checkpoint(actions=1, embedding=1024, observations=None, sizes=(16, 4, 12), seed=0):
    belief, state, hidden = sizes
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        transition = {
            "fc_embed_state_action": nn.Linear(state + actions, belief),
            "rnn": nn.GRUCell(belief, belief),
            "fc_embed_belief_prior": nn.Linear(belief, hidden),
            "fc_state_prior": nn.Linear(hidden, 2 * state),
            "fc_embed_belief_posterior": nn.Linear(belief + embedding, hidden),
            "fc_state_posterior": nn.Linear(hidden, 2 * state),
        }
        parts = {
            "transition_model": transition,
            "reward_model": dense(belief + state, hidden, hidden, 1),
            "encoder": dense(observations, *[embedding] * 3) if observations else convs(embedding),
        }
    return {name: nn.ModuleDict(layers).state_dict() for name, layers in parts.items()}


def dense(*sizes):
    return {f"fc{i}": nn.Linear(sizes[i - 1], sizes[i]) for i in range(1, len(sizes))}


def convs(embedding):
    sizes = (3, 32, 64, 128, 256)
    layers = {f"conv{i}": nn.Conv2d(sizes[i - 1], sizes[i], 4, 2) for i in range(1, 5)}
    return layers if embedding == 1024 else {**layers, "fc": nn.Linear(1024, embedding)}

"""Refit the state distribution and the policy of every node of every layer at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.adaptive.feedback import push
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import MIN_STATE_STD, Graph, Nodes, Samples
from cmcgs_torch.search.rules import Bandit, History

MIN_ELITES = 5
MIN_ACTION_STD, MAX_ACTION_STD = 0.01, 1.0  # in half ranges
ELITE_BITS = 40  # after the point of `elite_ratio_fixed_point`
ROUNDING = 4  # returns this many roundings apart are equal


class Ranked(NamedTuple):
    """The samples of each layer, by falling return."""

    returns: Tensor
    actions: Tensor
    node: Tensor
    rewards: Tensor


def refit(config: CMCGSConfig, bandit: Bandit, graph: Graph) -> Graph:
    """Fit all nodes. One with too few samples keeps its policy, and one with none its states."""
    old, samples, slot_ties = graph.nodes, graph.samples, graph.slot_ties
    nodes = torch.arange(old.counts.shape[-1], device=slot_ties.device)[:, None]
    with full_precision(slot_ties.device):
        belongs = samples.node[:, :, None] == nodes
        count = belongs.sum(-1, keepdim=True)
        state_mean, state_std = _states(samples, belongs, count)
        if config.feedback:
            centres = state_mean.take_along_dim(samples.node.clamp(min=0)[..., None], dim=2)
            pushed = push(samples.features - centres, graph.learned.gain[:, None])
            samples = replaced(samples, actions=samples.actions - pushed)
        ranked = best_first(samples, slot_ties)
        member = ranked.node[:, :, None] == nodes  # [B, L, K, S]
        rank = member.cumsum(-1, dtype=torch.int32)
        history = _history(config, graph, ranked, member, rank)
        action_mean = bandit.mean(history, config)
        action_std = bandit.variance(history, action_mean, config).sqrt()
        action_std = action_std.clamp(MIN_ACTION_STD, MAX_ACTION_STD)

    top_actions = old.top_actions
    if num_top := top_actions.shape[3]:
        top = _slots(
            rank, torch.arange(1, num_top + 1, device=rank.device).expand(*count.shape[:3], -1)
        )
        held = torch.arange(num_top, device=rank.device) < count
        best = ranked.actions[:, :, None].take_along_dim(top[..., None], dim=3)
        top_actions = torch.where(held[..., None], best, top_actions)
    ready = 2 * count > config.expansion_threshold
    fitted = Nodes(
        counts=count[..., 0],
        state_mean=torch.where(count > 0, state_mean, old.state_mean),
        state_std=torch.where(count > 0, state_std, old.state_std),
        action_mean=torch.where(ready, action_mean, old.action_mean),
        action_std=torch.where(ready, action_std, old.action_std),
        top_actions=top_actions,
    )
    return replaced(graph, nodes=fitted)


def elite_ratio_fixed_point(config: CMCGSConfig) -> int:
    """Return the ratio as an integer, so that every backend counts the same elites.

    In floats, a product such as 0.7 × 90 would round down to 62.
    """
    return math.ceil(config.elite_ratio * 2**ELITE_BITS)


def best_first(samples: Samples, slot_ties: Tensor) -> Ranked:
    """Sort each layer's samples by falling return. Empty slots come last."""
    returns, slot = ranking(samples.returns, slot_ties)
    actions = samples.actions.take_along_dim(slot[..., None], dim=2)
    return Ranked(returns, actions, samples.node.gather(2, slot), samples.rewards.gather(2, slot))


def ranking(returns: Tensor, slot_ties: Tensor) -> tuple[Tensor, Tensor]:
    """Sort returns in falling order, and return them with their slots."""
    ranked, order = returns[..., slot_ties].sort(dim=-1, descending=True, stable=True)
    return ranked, slot_ties[order]


def tied(best: Tensor, worst: Tensor) -> Tensor:
    """Tell where the best and the worst return differ by rounding alone."""
    return best - worst <= ROUNDING * torch.finfo(best.dtype).eps * best.abs()


def _slots(rank: Tensor, places: Tensor) -> Tensor:
    """Find where each node's samples of these places, from 1, stand in the sorted layer."""
    return torch.searchsorted(rank, places.to(rank.dtype).contiguous()).clamp(
        max=rank.shape[-1] - 1
    )


def _history(
    config: CMCGSConfig,
    graph: Graph,
    ranked: Ranked,
    member: Tensor,
    rank: Tensor,
) -> History:
    """Mark each node's elites, and collect all that a bandit may read."""
    count = rank[..., -1:]
    actions, returns = ranked.actions, ranked.returns.nan_to_num(neginf=0)[:, :, None]
    ends = _slots(rank, torch.cat([torch.ones_like(count), count], dim=-1))
    best, worst = returns.take_along_dim(ends, dim=-1).chunk(2, dim=-1)
    tie = tied(best, worst)

    share = (count.long() * elite_ratio_fixed_point(config) >> ELITE_BITS).to(count.dtype)
    num_elites = torch.where(tie, count, share.clamp(min=MIN_ELITES).minimum(count))
    elite = (member & (rank <= num_elites)).to(actions.dtype)
    advantage = (returns - worst) * ~tie + tie
    steps = (returns[:, :, 0], ranked.rewards)
    previous = (graph.nodes.action_mean, graph.nodes.action_std, graph.learned.limits)
    return History(
        actions, member, elite, num_elites, advantage, graph.initial_std, *steps, *previous
    )


def _states(samples: Samples, member: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each node's mean and deviation of states, with a floor that its layer sets."""
    # Measured from one of the layer's own states: nothing cancels far from the origin, and
    # identical states give exactly identical nodes.
    origin = samples.features[:, :, :1]
    x = samples.features - origin
    weight = member.to(x.dtype)
    total, squares = weight @ x, weight @ x.square()
    mean, variance = _moments(total, squares, count)
    _, of_layer = _moments(*(part.sum(2, keepdim=True) for part in (total, squares, count)))
    floor = MIN_STATE_STD**2 * of_layer.mean(-1, keepdim=True)
    return origin + mean, variance.maximum(torch.where(floor > 0, floor, 1)).sqrt()


def _moments(total: Tensor, squares: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    mean = total / count
    return mean, squares / count - mean.square()

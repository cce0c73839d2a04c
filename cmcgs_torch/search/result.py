"""What a finished graph gives the caller: a sequence of actions, and a view of itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import map_state
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, Nodes, Samples
from cmcgs_torch.search.phases.refit import ranking, tied

_MOST_FOLLOWED = 64
_BRANCH_WIDTH = 2  # in distances that hold a quarter of the trajectories


@dataclass(frozen=True)
class GraphView:
    """The graph at the end of a decision: B roots, L layers, K nodes and S slots for samples.

    Attributes:
        num_nodes: [B, L]. Node k exists if k is below it. It is 0 in a layer without samples.
        counts: [B, L, K], each node's samples.
        state_mean, state_std: [B, L, K, F], of each node's features.
        action_mean, action_std: [B, L, K, A], of its policy. The mean may lie outside the bounds.
            With adaptive noise, the deviation is that of the node's samples.
        sample_node: [B, L, S], the node of each sample, and -1 in an empty slot.
        sample_features: [B, L, S, F].
        sample_actions: [B, L, S, A], before clipping.
        sample_returns: [B, L, S].
        sample_trajectory: [B, L, S], a number that is equal for the samples of one trajectory.
    """

    num_nodes: Tensor
    counts: Tensor
    state_mean: Tensor
    state_std: Tensor
    action_mean: Tensor
    action_std: Tensor
    sample_node: Tensor
    sample_features: Tensor
    sample_actions: Tensor
    sample_returns: Tensor
    sample_trajectory: Tensor


def final_plan(config: CMCGSConfig, graph: Graph) -> tuple[Tensor, Tensor]:
    """Choose a sequence [B, L, A] from the action to play on, and give its expected return."""
    has_best = graph.best.returns.isfinite()
    sequence, expected = graph.best.actions, graph.best.returns
    if config.final_action == "mean_top":
        root = Samples(*(part[:, :1] for part in graph.samples))
        returns, slots = (x[:, 0] for x in ranking(root.returns, graph.slot_ties))
        stored = returns.isfinite()
        worst = returns.masked_fill(~stored, torch.inf).amin(1, keepdim=True)
        top = torch.arange(config.buffer_size, device=slots.device) < config.num_top
        chosen = stored & (top | tied(returns[:, :1], worst))
        share = chosen.to(returns.dtype) / chosen.sum(1, keepdim=True)
        actions = root.actions[:, 0].take_along_dim(slots[..., None], dim=1)
        action = (share[..., None] * actions).sum(1, keepdim=True)
        expected = (share * returns.where(stored, 0)).sum(1).where(has_best, -torch.inf)
        most = min(config.num_top, _MOST_FOLLOWED)
        later = _follow(graph, slots[:, :most], stored[:, :most])
        sequence = torch.cat([action, later[:, 1:]], dim=1)
    # Where time ran out at once, the policies are all there is.
    return sequence.where(has_best[:, None, None], graph.nodes.action_mean[:, :, 0]), expected


def _follow(graph: Graph, slots: Tensor, stored: Tensor) -> Tensor:
    """Average the trajectories in the root's best `slots` [B, M] along one branch, as [B, L, A].

    One trajectory alone carries all its noise, and the mean of all could lie between two branches.
    So this finds the one with the closest neighbours, by the states on their ways through the
    graph, and takes those that are about as close to it as they are.
    """
    samples = graph.samples
    numbers = samples.trajectory[:, 0].gather(1, slots).masked_fill(~stored, -1)
    matches = samples.trajectory[:, :, None] == numbers[:, None, :, None]
    there, places = matches.any(-1), _first(matches)
    reach = there.sum(1)
    deepest = reach == reach.amax(1, keepdim=True)  # [B, M]
    states, actions = (x.take_along_dim(places[..., None], dim=2) for x in samples[:2])
    ways = states.where(there[..., None], 0).transpose(1, 2).flatten(2)
    gaps = torch.cdist(ways, ways, compute_mode="donot_use_mm_for_euclid_dist")
    gaps = gaps.masked_fill(~(deepest[:, None] & deepest[..., None]), torch.inf)

    quarter = (deepest.sum(1) // 4)[:, None, None]
    radii = gaps.sort(dim=2).values.take_along_dim(quarter, dim=2).mT  # [B, 1, M]
    radius = radii.amin(2, keepdim=True)
    leader = _first(radii == radius)[..., None]
    along = (gaps.take_along_dim(leader, dim=1) <= _BRANCH_WIDTH * radius) & there  # [B, L, M]
    mean = actions.where(along[..., None], 0).sum(2) / along.sum(2, keepdim=True)
    return mean.where(mean.isfinite(), graph.nodes.action_mean[:, :, 0])


def _first(mask: Tensor) -> Tensor:
    """Find the first true place along the last axis, or else the last place.

    It is no `argmax`: compiled by torch 2.11 for CUDA, that casts its index to the mask's dtype.
    """
    size = mask.shape[-1]
    return torch.arange(size, device=mask.device).where(mask, size - 1).amin(-1)


def view(config: CMCGSConfig, graph: Graph, space: ActionSpace, depth: int) -> GraphView:
    """Show the first `depth` layers to the caller, in the model's units."""
    samples, nodes, layers = graph[:3]
    if depth < nodes.counts.shape[1]:
        samples, nodes, layers = map_state(lambda part: part[:, :depth], graph[:3])
    return GraphView(
        num_nodes=layers.num_nodes.minimum(layers.written),  # none in a layer that is still empty
        counts=nodes.counts,
        state_mean=nodes.state_mean,
        state_std=nodes.state_std,
        action_mean=space.unscale(nodes.action_mean),
        action_std=space.half_range * _deviations(config, samples, nodes),
        sample_node=samples.node,
        sample_features=samples.features,
        sample_actions=space.unscale(samples.actions),
        sample_returns=samples.returns,
        sample_trajectory=samples.trajectory,
    )


def _deviations(config: CMCGSConfig, samples: Samples, nodes: Nodes) -> Tensor:
    """Give the deviations [B, L, K, A] that were sampled. Adaptive noise has one for each row."""
    drawn = nodes.action_std if config.noise_factor == 1 else config.noise_factor * nodes.action_std
    if not config.adaptive_noise:
        return drawn
    names, count = torch.arange(drawn.shape[2], device=drawn.device), nodes.counts[..., None]
    share = ((samples.node[:, :, None] == names[:, None]).to(drawn.dtype) / count)[..., None]
    actions = samples.actions[:, :, None]
    variance = (share * (actions - (share * actions).sum(3, keepdim=True)).square()).sum(3)
    return variance.sqrt().where(count > 1, drawn)

"""Split a layer where the evidence says so: where its good samples fall into separate groups."""

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.graph import Graph

MOST_DOUBT = 0.5  # beyond which the groups would be those of the model's errors
_MOST_LEFT = 0.2  # of their scatter. Any cut leaves 0.36 of a normal's, and 0.25 of a uniform's
_GOOD = 3  # one sample in so many
_LEAST_GOOD = 4  # in each group


def good_samples(graph: Graph, depth: Tensor | None) -> tuple[Tensor, ...]:
    """Give the slots [B, L, G] of each layer's best samples, and the inputs of their clustering."""
    samples, num_nodes = graph.samples, graph.layers.num_nodes
    returns, slots = samples.returns.topk(max(1, samples.node.shape[2] // _GOOD))
    due = (num_nodes < graph.nodes.counts.shape[2]) & (graph.learned.doubt[:, None] <= MOST_DOUBT)
    due = due & (torch.arange(due.shape[1], device=due.device) > 0)  # all root states are equal
    due = due if depth is None else due & (depth[:, None] > 0)
    points = samples.features.take_along_dim(slots[..., None], dim=2)
    return slots, points, num_nodes + 1, due[..., None] & returns.isfinite()


def apply_groups(graph: Graph, slots: Tensor, points: Tensor, labels: Tensor) -> Graph:
    """Take the groups [B, L, G] as a layer's nodes, if they explain its good samples far better."""
    samples, nodes, num_nodes = graph.samples, graph.nodes, graph.layers.num_nodes
    names = torch.arange(nodes.counts.shape[2], device=labels.device)
    before = samples.node.gather(2, slots).where(labels >= 0, -1)
    origin = points[:, :, :1]  # so that rows with one past have no scatter, not even by rounding
    (centres, sizes, scatter), (_, _, old_scatter) = (
        _groups(points - origin, x, names) for x in (labels, before)
    )
    unused = names > num_nodes[..., None]
    approved = ((sizes >= _LEAST_GOOD) | unused).all(2) & (scatter < _MOST_LEFT * old_scatter)

    gaps = ((samples.features - origin)[:, :, :, None] - centres[:, :, None]).square().sum(4)
    nearest = gaps.masked_fill(unused[:, :, None], torch.inf).argmin(3)
    node = nearest.where(approved[..., None] & (samples.node >= 0), samples.node)
    policies = (nodes.action_mean, nodes.action_std)  # for a node that is too small to be fitted
    action_mean, action_std = (x[:, :, :1].where(approved[..., None, None], x) for x in policies)
    return replaced(
        graph,
        samples=replaced(samples, node=node),
        nodes=replaced(nodes, action_mean=action_mean, action_std=action_std),
        layers=replaced(graph.layers, num_nodes=num_nodes + approved),
    )


def _groups(points: Tensor, labels: Tensor, names: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compute each group's centre [B, L, K, F] and size, and the scatter [B, L] within all."""
    member = (labels[:, :, None] == names[:, None])[..., None]  # [B, L, K, G, 1]
    sizes, points = member.sum(3), points[:, :, None]
    centres = points.where(member, 0).sum(3) / sizes.clamp(min=1)
    scatter = (points - centres[:, :, :, None]).where(member, 0).square().sum((2, 3, 4))
    return centres, sizes[..., 0], scatter

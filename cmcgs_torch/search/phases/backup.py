"""Backup: write an iteration's samples into the rings of all layers."""

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.search.graph import Best, Graph, Samples
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits


def backup(graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor) -> Graph:
    """Write each finite trajectory into the buffers of the layers it visited.

    Each root uses its first `depth` [B] layers.
    """
    roots, layers, slots = graph.samples.node.shape
    (stats, rewards, credits, *_), device = outcome, visits.node.device
    assert credits is not None
    layer = torch.arange(layers, device=device)[:, None]
    in_graph = layer < stats.length.minimum(depth[:, None])[:, None]  # [B, L, N]
    broken = in_graph & (0 * visits.features).sum(-1).isnan()
    returns = stats.returns.masked_fill(broken.any(1) | ~in_graph[:, 0], -torch.inf)
    keep = in_graph & returns.isfinite()[:, None]

    # Each slot finds the last new sample that lands on it, counting kept rows from 0.
    rank = keep.cumsum(-1)
    added = rank[..., -1:]
    first = (torch.arange(slots, device=device) - graph.layers.written[..., None]) % slots
    last = first + (added - 1 - first) // slots * slots
    row = torch.searchsorted(rank.contiguous(), last + 1).clamp(max=rank.shape[-1] - 1)
    root, fresh = torch.arange(roots, device=device)[:, None, None], first < added
    number = graph.layers.written[:, :1] + rank[:, 0]  # each one is stored in the root layer
    old, at = graph.samples, (root, layer, row)
    samples = Samples(
        features=torch.where(fresh[..., None], visits.features[at], old.features),
        actions=torch.where(fresh[..., None], visits.actions[at], old.actions),
        returns=torch.where(fresh, credits[at], old.returns),
        unfinished=torch.where(fresh, stats.unfinished[root, row], old.unfinished),
        node=torch.where(fresh, visits.node[at], old.node),
        trajectory=torch.where(fresh, number[root, row], old.trajectory),
        rewards=torch.where(fresh, rewards[at], old.rewards),
    )

    # With a constraint, a kept trajectory may end on a reward of NaN, which is passed over.
    last_reward = stats.last_reward.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=-torch.inf)
    worst = last_reward.where(keep[:, 0] & stats.unfinished, torch.inf).amin(1)
    taken = torch.where(in_graph[..., None], visits.actions, 0).transpose(1, 2)
    return replaced(
        graph,
        samples=samples,
        layers=replaced(graph.layers, written=graph.layers.written + added[..., 0]),
        best=_better(graph.best, taken, returns, stats.unfinished),
        worst_step=torch.where(worst.abs() < torch.inf, worst, graph.worst_step),
    )


def _better(best: Best, actions: Tensor, returns: Tensor, unfinished: Tensor) -> Best:
    """Replace each root's best trajectory if this iteration has a better one."""
    # The rows of an iteration are exchangeable, so taking the first of equals favours nothing.
    top, row = returns.max(1)
    wins, at = top > best.returns, (torch.arange(row.shape[0], device=row.device), row)
    return Best(
        actions=torch.where(wins[:, None, None], actions[at], best.actions),
        returns=torch.where(wins, top, best.returns),
        unfinished=torch.where(wins, unfinished[at], best.unfinished),
    )

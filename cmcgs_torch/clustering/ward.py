"""Ward's agglomerative clustering, for many problems at once."""

from numbers import Integral

import torch
from torch import Tensor

from cmcgs_torch.clustering.rounds import Clusters, Tree, merge_all
from cmcgs_torch.clustering.screening import can_screen, merge_many
from cmcgs_torch.core import memory
from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.core.states import describe

_MAX_COSTS = 1 << 24  # held at a time; more problems than fit go in several groups


@torch.no_grad()
def ward_cluster(points: Tensor, num_clusters: int | Tensor, mask: Tensor | None = None) -> Tensor:
    """Cluster each of P sets of points [P, n, F], as SciPy's `linkage(method="ward")` does.

    `num_clusters` is an int or a tensor [P]. Returns labels [P, n], numbered in order of first
    appearance. Rows where `mask` [P, n] is false get -1, and may hold anything.
    """
    if not isinstance(points, Tensor) or points.ndim != 3 or not points.shape[2]:
        raise ValueError(f"points is {describe(points)}; expected a tensor [P, n, F]")
    shape, device = points.shape[:2], points.device
    if mask is None:
        mask = torch.ones(shape, dtype=torch.bool, device=device)
    if not isinstance(mask, Tensor) or mask.shape != shape or mask.dtype != torch.bool:
        raise ValueError(f"mask is {describe(mask)}; expected a boolean tensor {list(shape)}")
    wanted = num_clusters
    if isinstance(wanted, Integral):
        wanted = torch.full((), int(wanted), device=device)
    whole = isinstance(wanted, Tensor) and not wanted.is_floating_point()
    if (
        not isinstance(wanted, Tensor)
        or not whole
        or wanted.shape not in ((), shape[:1])
        or (wanted < 1).any()
    ):
        raise ValueError(
            f"num_clusters is {num_clusters!r}; expected an integer of at least 1, "
            f"or a tensor [{shape[0]}] of them"
        )
    memory.require(ward_bytes(*points.shape), device, "cluster fewer points at a time")
    mask = mask.to(device)
    if (mask & ~points.isfinite().all(-1)).any():
        raise ValueError("points holds NaN or infinity; leave those rows out with `mask`")
    return ward_labels(points, wanted.to(device).expand(shape[0]), mask)


def ward_bytes(problems: int, count: int, features: int) -> int:
    group = min(problems, _group_size(count))
    return group * count * 8 * (4 * count + 8 * features)


def ward_labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    """`ward_cluster` without its checks, which read from the device."""
    if points.shape[1] < 2 or not len(points):
        return mask.long() - 1
    groups = (part.split(_group_size(points.shape[1])) for part in (points, num_clusters, mask))
    # Inference mode makes each of the many small calls cheaper. `cat` gives a normal tensor again.
    with full_precision(points.device), torch.inference_mode():
        labels = [_cut(_build(x, m), k, m) for x, k, m in zip(*groups, strict=True)]
    return torch.cat(labels)


def _group_size(count: int) -> int:
    return max(1, _MAX_COSTS // max(1, count**2))


def _normalised(points: Tensor, mask: Tensor) -> Tensor:
    """Centred, so that the costs do not cancel, and scaled, so that they cannot overflow."""
    keep = mask[..., None]
    x = torch.where(keep, points, 0).double()
    x.sub_(x.sum(1, keepdim=True) / keep.sum(1, keepdim=True).clamp(min=1)).mul_(keep)
    extent = x.abs().amax((1, 2), keepdim=True)
    return x.div_(torch.where(extent > 0, extent, 1))


def _build(points: Tensor, mask: Tensor) -> Tree:
    problems, count = mask.shape
    names = torch.arange(count + 1, device=mask.device).repeat(problems, 1)
    tree = Tree(names.clone(), torch.full_like(names, -1, dtype=torch.float64), names * 0)
    clusters, rounds = Clusters(_normalised(points, mask), mask.double(), names[:, :count]), 0
    if can_screen(mask.device):
        clusters, rounds = merge_many(clusters, tree)
    merge_all(clusters, tree, rounds)
    return tree


def _cut(tree: Tree, num_clusters: Tensor, mask: Tensor) -> Tensor:
    """Undo the highest merges, the later of equals first, and label what hangs together."""
    parent, height, rounds = (field[:, :-1] for field in tree)
    points = torch.arange(mask.shape[1], device=mask.device)
    order = rounds.argsort(dim=1, descending=True, stable=True)
    order = order.gather(1, height.gather(1, order).argsort(dim=1, descending=True, stable=True))
    undone = torch.empty_like(mask).scatter_(1, order, points + 1 < num_clusters[:, None])
    parent = torch.where(undone, points, parent)
    for _ in range(len(points).bit_length()):
        parent = parent.gather(1, parent)
    # A cluster is named after its first point, so counting those gives the labels.
    labels = (mask & (parent == points)).cumsum(1) - 1
    return labels.gather(1, parent).masked_fill_(~mask, -1)

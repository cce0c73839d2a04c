"""Ward's tree in torch: the specification of the kernels beside it.

The cost of merging two clusters is |a - b|² / (1/size_a + 1/size_b). It is reducible: two clusters
that are each other's nearest can merge at any time, and the tree is still the one that the
sequential method builds. A cluster is named after its first point.

Axes: P problems, n points, M clusters, F features.
"""

import torch
from torch import Tensor

# A merge's rank is its cost, rounded to make room in these low bits for `name XOR name`. So equal
# costs tie whatever the arithmetic, both sides break a tie alike, and all duplicates pair at once.
NAMES = (1 << 20) - 1
NEVER = torch.iinfo(torch.int64).max


def labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    return _cut(*_tree(normalised(points, mask), mask), num_clusters, mask)


def normalised(points: Tensor, mask: Tensor) -> Tensor:
    """In float64. Centred, so that costs do not cancel, and scaled, so that none overflows."""
    keep, first = mask[..., None], mask.int().argmax(1)[:, None, None]
    x = torch.where(keep, points.double() - points.take_along_dim(first, dim=1), 0)
    x = (x - x.sum(1, keepdim=True) / keep.sum(1, keepdim=True).clamp(min=1)) * keep
    extent = x.abs().amax((1, 2), keepdim=True)
    return x / torch.where(extent > 0, extent, 1)


def _tree(centres: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """For each point [P, n]: the one that its cluster merged into, and at which rank, or -1."""
    points = torch.arange(mask.shape[1], device=mask.device).repeat(len(mask), 1)
    parent, rank = points.clone(), torch.full_like(points, -1)
    sizes, names = mask.double(), mask.cumsum(1) - 1  # masked rows take no name
    while (count := int((sizes > 0).sum(1).max())) > 1:
        alive = (sizes == 0).argsort(dim=1, stable=True)[:, :count]
        sizes, names, points = (x.gather(1, alive) for x in (sizes, names, points))
        centres = centres.take_along_dim(alive[..., None], dim=1)

        best, partner = _ranks(centres, sizes, names).min(-1)
        index, other = torch.arange(count, device=mask.device), sizes.gather(1, partner)
        paired = (partner.gather(1, partner) == index) & (sizes * other > 0) & (partner != index)
        leaves = paired & (partner < index)
        parent.scatter_(
            1, points, points.gather(1, partner).where(leaves, parent.gather(1, points))
        )
        rank.scatter_(1, points, best.where(leaves, rank.gather(1, points)))

        gap = centres.take_along_dim(partner[..., None], dim=1) - centres
        centres = centres + gap * torch.where(paired, other / (sizes + other), 0)[..., None]
        sizes = (sizes + other * paired) * ~leaves
    return parent, rank


def _ranks(centres: Tensor, sizes: Tensor, names: Tensor) -> Tensor:
    """[P, M, M], and exactly symmetric, so that some two clusters always choose each other."""
    # Lowered by their rounding error, so that duplicates come out at exactly zero.
    error = torch.finfo(centres.dtype).eps * (4 + centres.shape[-1] ** 0.5)
    norms = (centres.square().sum(-1) * (1 - error)).masked_fill(sizes == 0, torch.inf)
    half, inverse = torch.baddbmm(norms[:, None], centres, centres.mT, alpha=-1), 1 / sizes.clamp(1)
    cost = (half + half.mT).clamp_(min=0).div_(inverse[:, :, None] + inverse[:, None])
    ranks = cost.view(torch.int64).add_(NAMES // 2).bitwise_and_(~NAMES)
    ranks.bitwise_or_(names[:, :, None] ^ names[:, None]).diagonal(0, 1, 2).fill_(NEVER)
    return ranks


def _cut(parent: Tensor, rank: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    """Undo the merges of highest rank, the first of equals first, and label what hangs together."""
    points = torch.arange(mask.shape[1], device=mask.device)
    order = rank.argsort(dim=1, descending=True, stable=True)
    undone = torch.empty_like(mask).scatter(1, order, points + 1 < num_clusters[:, None])
    parent = torch.where(undone, points, parent)
    for _ in range(mask.shape[1].bit_length()):
        parent = parent.gather(1, parent)
    firsts = mask & (parent == points)
    return (firsts.cumsum(1) - 1).gather(1, parent).masked_fill(~mask, -1)

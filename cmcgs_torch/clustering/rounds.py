"""Ward's merges, round by round, in float64 and with fixed shapes between device reads.

The cost of merging two clusters is |a - b|² / (1/size_a + 1/size_b). It is reducible: all pairs
that are each other's nearest neighbour can merge in one round, and the tree is still the one that
the sequential method builds.

Axes: P problems, M clusters, R of them asked about, F features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

FAR = 1e30  # stands for a dead cluster's squared norm; live centres lie in [-1, 1]
_ROUNDS_PER_READ = 4


class Clusters(NamedTuple):
    centres: Tensor  # [P, M, F]
    sizes: Tensor  # [P, M]; 0 for the dead
    names: Tensor  # [P, M]: the index of each one's first point


class Tree(NamedTuple):
    """Each [P, n + 1], by name. The last column is a spare one, for writes that are masked out."""

    parent: Tensor  # the cluster that this one merged into
    height: Tensor  # at which cost; -1 if it did not
    round: Tensor


def merge_all(clusters: Clusters, tree: Tree, first_round: int) -> None:
    """Complete `tree`, down to one cluster a problem."""
    centres, sizes, names = clusters
    spare, number = tree.parent.shape[1] - 1, first_round
    while (count := int((sizes > 0).sum(1).max())) > 1:
        keep = (sizes == 0).argsort(dim=1, stable=True)[:, :count]
        centres, sizes, names = take(centres, keep), sizes.gather(1, keep), names.gather(1, keep)
        index = torch.arange(count, device=keep.device)
        keys, steps = tie_keys(index, count), []
        for _ in range(min(_ROUNDS_PER_READ, count - 1)):
            partner = nearest(centres, sizes, keys) ^ index
            other = sizes.gather(1, partner)
            product, total = sizes * other, sizes + other
            paired = (partner.gather(1, partner) == index).logical_and_(product)
            leaves = paired & (partner < index)
            gap = take(centres, partner).sub_(centres)
            steps.append((leaves, partner, torch.linalg.vecdot(gap, gap) * product / total))
            centres = centres.addcmul_(gap, torch.where(paired, other / total, 0)[..., None])
            sizes = torch.where(paired, total, sizes).masked_fill_(leaves, 0)
        leaves, partner, height = (torch.cat(part, dim=1) for part in zip(*steps, strict=True))
        source = torch.where(leaves, names.repeat(1, len(steps)), spare)
        rounds = number + torch.arange(source.shape[1], device=keep.device) // count
        for field, value in zip(tree, (names.gather(1, partner), height, rounds), strict=True):
            field.scatter_(1, source, value.expand_as(source))
        number += len(steps)


def nearest(centres: Tensor, sizes: Tensor, keys: Tensor, rows: Tensor | None = None) -> Tensor:
    """Each row's nearest neighbour XOR its own index. Among all rows, some two choose each other.

    `argmin` is slow, so `keys` go into the low bits of the costs, and `amin` finds both at once.
    """
    # Lowered by the rounding error, so that duplicates come out at exactly zero.
    norms = torch.linalg.vecdot(centres, centres).mul_(1 - rounding(centres))
    norms, inverse = norms.masked_fill_(sizes == 0, FAR), sizes.clamp(min=1).reciprocal_()
    if rows is None:
        cost = torch.baddbmm(norms[:, None], centres, centres.mT, alpha=-1)
        cost = (cost + cost.mT).div_(inverse[:, :, None] + inverse[:, None])  # exactly symmetric
    else:
        cost = norms.gather(1, rows)[..., None] + norms[:, None]
        cost.baddbmm_(take(centres, rows), centres.mT, alpha=-2)
        cost /= inverse.gather(1, rows)[..., None] + inverse[:, None]
    low = low_bits(centres.shape[1])
    return cost.clamp_(min=0).view(torch.int64).bitwise_and_(~low).bitwise_or_(keys).amin(-1) & low


def tie_keys(rows: Tensor, count: int) -> Tensor:
    """Ties go to the smallest `i XOR j`: that is symmetric, and pairs all duplicates at once."""
    keys = rows[..., None] ^ torch.arange(count, device=rows.device)
    return keys.masked_fill_(keys == 0, torch.iinfo(torch.int64).max)  # never itself


def low_bits(count: int) -> int:
    return (1 << (count - 1).bit_length()) - 1


def rounding(centres: Tensor) -> float:
    """The error of a squared distance from a matrix product, relative to the two squared norms."""
    return torch.finfo(centres.dtype).eps * (4 + centres.shape[-1] ** 0.5)


def take(values: Tensor, rows: Tensor) -> Tensor:
    """[P, M, F] at [P, R], as whole rows: several times faster than `gather`."""
    problems, count, size = values.shape
    start = torch.arange(0, problems * count, count, device=rows.device)[:, None]
    flat = values.reshape(-1, size).index_select(0, (rows + start).view(-1))
    return flat.view(problems, -1, size)

"""The first, large rounds of Ward on a CPU, where arithmetic is dear and reading a tensor is free.

Only clusters whose neighbour has merged look for a new one, and they look in float32. Where its
rounding could have chosen a pair, float64 decides, so the tree is that of `rounds.py`.

Clusters stay in flat arrays, with one dead row after each problem that pads the index lists.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from cmcgs_torch.clustering.rounds import FAR, Clusters, Tree, low_bits, nearest, rounding, tie_keys

_WORTH_IT = 30_000  # costs in a round; below that, fewer calls beat less arithmetic
_BLOCK = 1 << 19  # costs at a time, to stay in the cache


def can_screen(device: torch.device) -> bool:
    """The error bound needs float32 products to really be float32."""
    precision = getattr(getattr(torch.backends.mkldnn, "matmul", None), "fp32_precision", "none")
    return device.type == "cpu" and precision in ("none", "ieee")


def merge_many(clusters: Clusters, tree: Tree) -> tuple[Clusters, int]:
    """Start `tree`. Returns the clusters that are left, and the rounds made."""
    state, number, previous = _State(clusters), 0, clusters.sizes.shape[1] + 1
    while True:
        columns, place = state.listed(state.sizes > 0)
        count = columns.shape[1]
        # Near ties can leave remembered neighbours without a pair. `merge_all` cannot stall.
        if count < 2 or len(columns) * count**2 < _WORTH_IT or count == previous:
            return state.gathered(columns), number
        state.screen(columns, place, singletons=not number)
        paired = state.paired()
        if (paired & state.doubtful).any():
            state.settle(columns, place)
            paired = state.paired()
        state.merge(paired, tree, number)
        number, previous = number + 1, count


class _State:
    def __init__(self, clusters: Clusters) -> None:
        _, count, features = clusters.centres.shape
        self.centres = F.pad(clusters.centres, (0, 0, 0, 1)).flatten(0, 1)
        self.sizes = F.pad(clusters.sizes, (0, 1)).flatten()
        self.index = torch.arange(len(self.sizes), device="cpu")
        self.stride, self.starts = count + 1, self.index[:: count + 1, None]
        self.padding = self.starts + count
        self.partner = self.index.clone()
        self.stale, self.doubtful = self.sizes > 0, self.sizes < 0

        # Rows [centre, norm, 1]. Times `swap` they are [-2 centre, 1, norm], and the product of
        # the two forms is a squared distance: a lower bound, with the norms lowered by `error`.
        self.table = F.pad(self.centres.float(), (0, 2), value=1.0)
        self.error = rounding(self.table)
        self.table[:, -2] = torch.where(self.stale, self._norms(self.centres), FAR)
        self.swap = torch.eye(features + 2, dtype=torch.float32, device="cpu") * -2
        self.swap[-2:, -2:] = 1 + self.swap[-2:, -2:] / 2

    def listed(self, marks: Tensor) -> tuple[Tensor, Tensor]:
        """The marked rows as [P, R], and for every row its place in that list."""
        marks = marks.view(-1, self.stride)
        rank = marks.cumsum(1).mul_(marks)  # from 1; all unmarked rows land in column 0
        rows = self.padding.expand(-1, max(1, int(rank.amax())) + 1).contiguous()
        rows.scatter_(1, rank, self.index.view(-1, self.stride))
        return rows[:, 1:].contiguous(), rank.sub_(1).clamp_(min=0)

    def gathered(self, rows: Tensor) -> Clusters:
        return Clusters(_rows(self.centres, rows), self.sizes.take(rows), rows - self.starts)

    def screen(self, columns: Tensor, place: Tensor, *, singletons: bool) -> None:
        """Find the stale rows' neighbours, and note where the runner-up is too close to tell."""
        rows = self.listed(self.stale)[0]
        inverse = self.sizes.float().clamp_(min=1).reciprocal_()
        queries, own = _rows(self.table, rows) @ self.swap, inverse.take(rows)
        targets, theirs = _rows(self.table, columns).mT, inverse.take(columns)[:, None]
        (problems, height), width = rows.shape, columns.shape[1]
        keys = torch.arange(width, dtype=torch.int32, device="cpu")
        low, never = low_bits(width), torch.iinfo(torch.int32).max

        def two_best(q: Tensor, a: Tensor, me: Tensor, t: Tensor, b: Tensor) -> Tensor:
            costs = torch.bmm(q, t) if singletons else torch.bmm(q, t).div_(a + b)
            packed = costs.view(torch.int32).bitwise_and_(~low)
            best = packed.bitwise_or_(keys).scatter_(2, me, never).amin(2, keepdim=True)
            second = packed.scatter_(2, (best & low).long(), never).amin(2, keepdim=True)
            return torch.cat([best, second], dim=2)

        parts = (queries, own[..., None], place.take(rows)[..., None], targets, theirs)
        step = max(1, _BLOCK // (height * width))
        if step >= problems:
            found = two_best(*parts)
        else:
            found = torch.cat(list(map(two_best, *(part.split(step) for part in parts))))
        best, second = found.view(torch.float32).unbind(2)
        if singletons:  # every divisor was 2
            best, second = best / 2, second / 2
        ceiling = best.clamp(min=1 / FAR).mul_(1 + 4 * self.error + (low + 1) * 2.0**-22)
        ceiling.addcdiv_(queries[..., -1], own, value=6 * self.error)
        self.partner.put_(rows, columns.gather(1, (found[..., 0] & low).long()))
        self.doubtful.put_(rows, second <= ceiling)

    def settle(self, columns: Tensor, place: Tensor) -> None:
        """Find the doubtful rows' neighbours in float64."""
        rows = self.listed(self.doubtful & (self.sizes > 0))[0]
        (centres, sizes, _), own = self.gathered(columns), place.take(rows)
        found = nearest(centres, sizes, tie_keys(own, columns.shape[1]), own) ^ own
        self.partner.put_(rows, columns.gather(1, found))
        self.doubtful.zero_()

    def paired(self) -> Tensor:
        mutual = self.partner.take(self.partner) == self.index
        return mutual.logical_and_(self.sizes * self.sizes.take(self.partner))

    def merge(self, paired: Tensor, tree: Tree, number: int) -> None:
        source = (paired & (self.partner < self.index)).nonzero().view(-1)
        target = self.partner.take(source)
        kept, added = self.sizes.take(target), self.sizes.take(source)
        total = kept + added
        centres, share = self.centres.index_select(0, target), added / total
        gap = self.centres.index_select(0, source).sub_(centres)
        tree.parent.put_(source, target % self.stride)
        tree.height.put_(source, torch.linalg.vecdot(gap, gap).mul_(kept).mul_(share))
        tree.round.view(-1).index_fill_(0, source, number)

        centres.addcmul_(gap, share[:, None])
        self.centres.index_copy_(0, target, centres)
        self.sizes.put_(target, total).index_fill_(0, source, 0)
        self.table[:, :-2].index_copy_(0, target, centres.float())
        self.table[:, -2].index_copy_(0, target, self._norms(centres))
        # A merge brings nothing closer, so all other clusters keep their neighbours.
        self.stale = paired.take(self.partner).logical_and_(self.sizes)

    def _norms(self, centres: Tensor) -> Tensor:
        return torch.linalg.vecdot(centres, centres).mul_(1 - self.error).float()


def _rows(values: Tensor, rows: Tensor) -> Tensor:
    return values.index_select(0, rows.view(-1)).view(*rows.shape, -1)

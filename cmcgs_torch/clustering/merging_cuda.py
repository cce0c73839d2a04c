"""Ward on a GPU: two launches for all problems, and no read. `merging.py` is the twin."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.clustering import merging

MOST_POINTS = 8192  # a program holds a few vectors of them in registers
ROWS, COLUMNS = 16, 128  # of the costs that a program has at a time
_FEATURES, _PAIRS = 32, 32  # that are multiplied, and merged, at a time
_VALUES = 4096  # that a program moves at a time
_OPTIONS = {"num_warps": 8, "num_stages": 1}


class Work(NamedTuple):
    """The kernels' memory, for P problems of n points. All but `names` go by a cluster's name."""

    centres: Tensor  # [P, n, F], with zeros up to `stride`
    norms: Tensor  # [P, n], squared
    sizes: Tensor  # [P, n]
    ranks: Tensor  # [P, n] of each one's cheapest merge, or of the merge that ended it
    names: Tensor  # [P, n] of the clusters that are left
    counters: Tensor  # [P, 16]: three, on a cache line of their own
    points: gpu.Constant  # n
    features: gpu.Constant
    stride: gpu.Constant  # F, in whole tiles
    block: gpu.Constant  # holds n
    begin_tile: gpu.Constant
    pairs: gpu.Constant
    feature_tile: gpu.Constant
    rows: gpu.Constant
    columns: gpu.Constant


def labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    if points.dtype != torch.float32:  # whose squares cannot overflow in float64
        points = merging.normalised(points, mask)
    points, mask, wanted = points.contiguous(), mask.contiguous(), num_clusters.long().contiguous()
    work, found = work_for(points), wanted.new_empty(mask.shape)
    launch_begin("cmcgs_torch.clustering.merging_triton:prepare", work, points, mask, found)
    launch_rounds("cmcgs_torch.clustering.merging_triton:cluster", work, mask, wanted, found)
    return found


def work_for(points: Tensor) -> Work:
    problems, count, features = points.shape
    block = gpu.block(count, 32)
    tile, stride = max(1, min(_FEATURES, _VALUES // block)), features + -features % _FEATURES
    sizes = (count, features, stride, block, tile, _PAIRS, _FEATURES, ROWS, COLUMNS)
    return Work(
        points.new_empty((problems, count, stride), dtype=torch.float64),
        points.new_empty((problems, count), dtype=torch.float64),
        points.new_empty((problems, count), dtype=torch.float64),
        points.new_empty((problems, count), dtype=torch.long),
        points.new_empty((problems, count), dtype=torch.int32),
        points.new_empty((problems, 16), dtype=torch.long),
        *map(gpu.Constant, sizes),
    )


def work_bytes(count: int, features: int) -> int:
    """For one problem."""
    return count * (8 * (features + _FEATURES) + 28)


def launch_begin(kernel: str, work: Work, *arguments: Any) -> None:
    """A kernel that calls `begin`, with one program to a problem."""
    gpu.launch(kernel, len(work.sizes), work, *arguments, **_OPTIONS)


def launch_rounds(kernel: str, work: Work, *arguments: Any) -> None:
    """A kernel that calls `rounds`, with a program for each multiprocessor, which it fills."""
    problems = len(work.sizes)
    room = gpu.card(work.sizes.device).multiprocessors // problems
    each = max(1, min(room, -(-work.points // work.rows)))
    gpu.launch(kernel, problems * each, work, problems, *arguments, **_OPTIONS)

"""Ward on a GPU: two launches for all problems, and no read. `merging.py` is the twin."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering import merging
from cmcgs_torch.core.triton_first import load_triton

MOST_POINTS = 8192  # a program holds a few vectors of them in registers


def labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    if points.dtype != torch.float32:  # whose squares cannot overflow in float64
        points = merging.normalised(points, mask)
    points, mask, wanted = points.contiguous(), mask.contiguous(), num_clusters.long().contiguous()
    problems, count, features = points.shape
    costs = points.new_empty((problems, count, count), dtype=torch.float64)
    links, found = (wanted.new_empty(mask.shape) for _ in range(2))
    launch("write_costs", problems * count, count, points, mask, costs, features)
    launch("merge", problems, count, costs, mask, wanted, links, found)
    return found


def launch(name: str, programs: int, count: int, *arguments: Any) -> None:
    load_triton()
    kernel = getattr(import_module("cmcgs_torch.clustering.merging_triton"), name)
    block = max(128, 1 << (count - 1).bit_length())
    with torch.cuda.device_of(arguments[0]):
        kernel[(programs,)](*arguments, count, BLOCK=block, num_warps=min(16, max(4, block // 128)))

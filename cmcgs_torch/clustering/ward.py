"""Ward's agglomerative clustering, for many problems at once."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from numbers import Integral

import torch
from torch import Tensor

import cmcgs_jit
from cmcgs_jit import gpu
from cmcgs_torch.clustering import merging, merging_cuda
from cmcgs_torch.core import memory
from cmcgs_torch.core.autocast import full_precision
from cmcgs_torch.core.runtime.checker import cause_of
from cmcgs_torch.core.states import describe

# Costs held at a time: what stays in a CPU's cache, and what keeps a GPU busy. More problems than
# fit go in several groups.
_MAX_COSTS = (1 << 18, 1 << 25)
_CHECKED_POINTS = 300


@torch.no_grad()
def ward_cluster(points: Tensor, num_clusters: int | Tensor, mask: Tensor | None = None) -> Tensor:
    """Cluster each of P sets of points, as SciPy's `linkage(method="ward")` does.

    Args:
        points: [P, n, F]. The time grows with the square of n.
        num_clusters: An int, or a tensor [P].
        mask: [P, n], false for rows to leave out. Those may hold anything.

    Returns:
        Labels [P, n], numbered in order of first appearance, and -1 for a row that was left out.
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
    memory.require(
        ward_bytes(shape[0], shape[1], points.shape[2], device),
        device,
        "cluster fewer points at a time",
    )
    mask = mask.to(device)
    if (mask & (0 * points).sum(-1).isnan()).any():
        raise ValueError("points holds NaN or infinity; leave those rows out with `mask`")
    return ward_labels(points, wanted.to(device).expand(shape[0]), mask)


def ward_bytes(problems: int, count: int, features: int, device: torch.device) -> int:
    if _on_cpu_kernel(count, device):
        return min(problems, torch.get_num_threads()) * count * (20 * features + 100)
    in_torch = min(problems, _group_size(count, device)) * count * 8 * (4 * count + 8 * features)
    return in_torch + problems * merging_cuda.work_bytes(count, features) * gpu.serves(device)


def ward_labels(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    """`ward_cluster` without its checks, which read from the device."""
    (problems, count, _), device = points.shape, points.device
    if count < 2 or not problems:
        return mask.long() - 1
    if device.type not in ("cpu", "cuda"):  # which may have no float64
        return ward_labels(points.cpu(), num_clusters.cpu(), mask.cpu()).to(device)
    if count <= merging_cuda.MOST_POINTS and (kernel := prepare_ward(device)):
        return kernel(points, num_clusters, mask)
    if _on_cpu_kernel(count, device):
        return import_module("cmcgs_torch.clustering.merging_cpu").labels(
            points, num_clusters, mask
        )
    return labels_in_torch(points, num_clusters, mask)


def prepare_ward(device: torch.device) -> Callable[..., Tensor] | None:
    """The Triton kernel, if it serves this device. The first call compiles and checks it."""
    return _checked_kernel(device) if gpu.serves(device) else None


@cache
def _checked_kernel(device: torch.device) -> Callable[..., Tensor] | None:
    """Held to the torch code on a problem with a mask and duplicates, and on a plain one."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(
        2, _CHECKED_POINTS, 5, generator=generator, dtype=torch.float32, device="cpu"
    )
    points[0, ::3], wanted = points[0, 0].clone(), torch.arange(4, 8, 3, device="cpu")
    mask = torch.ones_like(points[..., 0], dtype=torch.bool)
    mask[0, 1::5] = False
    try:
        kernel = merging_cuda.labels
        found = kernel(points.to(device), wanted.to(device), mask.to(device)).cpu()
        if torch.equal(found, labels_in_torch(points, wanted, mask)):
            return kernel
        cause = "its labels differ from the torch code's"
    except Exception as error:  # no Triton, no C compiler for its launcher, a GPU that is too old
        cause = cause_of(error)
    message = f"Ward's Triton kernel cannot be used, so clustering runs in torch: {cause}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None


def labels_in_torch(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    found, size = (
        torch.full_like(mask, -1, dtype=torch.long),
        _group_size(mask.shape[1], mask.device),
    )
    with full_precision(points.device):
        for group in mask.any(1).nonzero()[:, 0].split(size):
            if len(group):
                found[group] = merging.labels(points[group], num_clusters[group], mask[group])
    return found


def _on_cpu_kernel(count: int, device: torch.device) -> bool:
    return device.type == "cpu" and count <= merging.NAMES and cmcgs_jit.available()


def _group_size(count: int, device: torch.device) -> int:
    return max(1, _MAX_COSTS[device.type == "cuda"] // max(1, count**2))

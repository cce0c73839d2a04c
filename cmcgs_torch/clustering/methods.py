"""Clustering methods by name. All but Ward run on scikit-learn, one problem at a time."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.clustering.ward import ward_labels
from cmcgs_torch.core.states import describe

Cluster = Callable[[Tensor, Tensor, Tensor], Tensor]  # as `ward_cluster`


@cache
def by_name(name: str) -> Cluster:
    if name == "ward":
        return ward_labels
    try:
        from sklearn.cluster import AgglomerativeClustering, KMeans
        from sklearn.mixture import GaussianMixture
    except ImportError:
        raise ValueError(
            f"clustering is {name!r}, which needs scikit-learn: pip install scikit-learn"
        ) from None
    estimators = {
        "kmeans": partial(KMeans, n_init=1, random_state=0),
        "gmm": partial(GaussianMixture, random_state=0),
    }
    make = estimators.get(name, partial(AgglomerativeClustering, linkage=name))
    return checked(partial(_each, make))


def checked(cluster: Cluster) -> Cluster:
    """A function that gets only the problems with points, and whose labels are not trusted."""
    return partial(_checked, cluster)


def _checked(cluster: Cluster, points: Tensor, num_clusters: Tensor, masks: Tensor) -> Tensor:
    found, problems = torch.full_like(masks, -1, dtype=torch.long), masks.any(1).nonzero()[:, 0]
    if not len(problems):
        return found
    wanted, mask = num_clusters[problems], masks[problems]
    labels = cluster(points[problems], wanted, mask)
    if not isinstance(labels, Tensor) or labels.shape != mask.shape or labels.is_floating_point():
        raise ValueError(
            f"cluster returned {describe(labels)}; expected integer labels {list(mask.shape)}"
        )
    labels = labels.to(wanted)
    if (mask & ((labels < 0) | (labels >= wanted[:, None]))).any():
        raise ValueError("cluster returned a label outside 0 to num_clusters - 1")
    return found.index_copy(0, problems, labels.masked_fill(~mask, -1))


def _each(make: Callable[[int], Any], points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    labels = np.full(mask.shape, -1)
    problems = (
        points.cpu().numpy().astype(float),
        num_clusters.tolist(),
        mask.cpu().numpy(),
        labels,
    )
    for everything, count, used, out in zip(*problems, strict=True):
        x = everything[used] - everything[used][0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about duplicates; such a split is rejected anyway
            out[used] = make(count).fit_predict(x / (x.std(0).max() or 1))  # without units
    return torch.from_numpy(labels).to(num_clusters)

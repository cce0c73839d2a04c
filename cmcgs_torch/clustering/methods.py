"""Clustering methods by name. All but Ward run on scikit-learn, one problem at a time."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.clustering.ward import ward_labels
from cmcgs_torch.core.states import describe

Cluster = Callable[[Tensor, Tensor, Tensor], Tensor]  # as `ward_cluster`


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
    return partial(_each, estimators.get(name, partial(AgglomerativeClustering, linkage=name)))


def checked(cluster: Cluster) -> Cluster:
    """A user's function, whose labels are not taken on trust."""

    def run(points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
        labels = cluster(points, num_clusters, mask)
        shaped = isinstance(labels, Tensor) and labels.shape == mask.shape
        if not shaped or labels.is_floating_point():
            raise ValueError(
                f"cluster returned {describe(labels)}; expected integer labels {list(mask.shape)}"
            )
        labels = labels.to(num_clusters)
        if (mask & ((labels < 0) | (labels >= num_clusters[:, None]))).any():
            raise ValueError("cluster returned a label outside 0 to num_clusters - 1")
        return labels.masked_fill(~mask, -1)

    return run


def _each(make: Callable[[int], Any], points: Tensor, num_clusters: Tensor, mask: Tensor) -> Tensor:
    labels = np.full(mask.shape, -1)
    problems = (points.double().cpu().numpy(), num_clusters.tolist(), mask.cpu().numpy(), labels)
    for everything, count, used, out in zip(*problems, strict=True):
        x = everything[used] - everything[used][0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about duplicates; such a split is rejected anyway
            out[used] = make(count).fit_predict(x / (x.std(0).max() or 1))  # without units
    return torch.from_numpy(labels).to(num_clusters)

"""Ward beside SciPy and fastcluster, on the latents that a real decision leaves in its layers."""

from contextlib import suppress
from typing import Any

from scipy.cluster.hierarchy import fcluster, linkage

from cmcgs_torch import ward_cluster
from cmcgs_torch.bench.contenders import Arena
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Contender, Row, interleave, ratio

_CLUSTERS = 4
_MORE_ROUNDS = 5  # these are short


def compare(setup: Setup) -> list[Row]:
    graph = Arena(setup).cmcgs(compile=False)().graph
    points, mask = graph.sample_features[0, 1:], graph.sample_node[0, 1:] >= 0
    arrays = [x[rows].double().cpu().numpy() for x, rows in zip(points, mask, strict=True)]
    ours = "ward_cluster, {} × {} × {}".format(*points.shape)

    def using(link: Any) -> Contender:
        return lambda: [fcluster(link(x, "ward"), _CLUSTERS, "maxclust") for x in arrays]

    contenders = {ours: lambda: ward_cluster(points, _CLUSTERS, mask), "SciPy": using(linkage)}
    with suppress(ImportError):
        import fastcluster

        contenders["fastcluster"] = using(fastcluster.linkage)
    times = interleave(contenders, _MORE_ROUNDS * setup.rounds)
    return [ratio(times, name, "SciPy") for name in times]

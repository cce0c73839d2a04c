import numpy as np
import pytest
import torch
from scipy.cluster.hierarchy import cut_tree, linkage

from cmcgs_torch import ward_cluster
from cmcgs_torch.clustering import merging, ward

pytestmark = pytest.mark.usefixtures("path")


def scipy_labels(points, count):
    if len(points) <= count:
        return list(range(len(points)))
    return cut_tree(linkage(points.cpu().double().numpy(), "ward"), count)[:, 0].tolist()


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


KINDS = {
    "normal": lambda x: x,
    "far from the origin": lambda x: x + 1e4,
    "very far, in float64": lambda x: x.double() + 1e9,
    "tiny": lambda x: x * 1e-25,
    "huge": lambda x: x * 1e25,
    "duplicates": lambda x: x[:, torch.arange(x.shape[1]) ** 2 % 37],
    "some duplicates": lambda x: torch.cat([x[:, :60], x[:, :1].repeat(1, 60, 1), x[:, 90:]], 1),
    "tight blobs far apart": lambda x: x + 2e4 * (torch.arange(x.shape[1]) % 2)[:, None],
    "an outlier": lambda x: torch.cat([x, x[:, :1] * 1e4], dim=1),
    "one feature": lambda x: x[..., :1],
}


@pytest.mark.parametrize("kind", KINDS)
def test_gives_scipys_partition(kind, device):
    points, counts = KINDS[kind](normal(3, 180, 30)).to(device), torch.tensor([2, 5, 11])
    labels = ward_cluster(points, counts.to(device))
    assert labels.device == points.device
    assert labels.tolist() == [scipy_labels(x, int(k)) for x, k in zip(points, counts, strict=True)]


@pytest.mark.parametrize("seed", range(12))
def test_masked_rows_may_hold_anything(seed):
    random = np.random.default_rng(seed)
    points = normal(4, random.integers(1, 150), random.integers(1, 6), seed=seed)
    mask = torch.tensor(random.random(points.shape[:2]) < [[0], [0.1], [0.6], [1]])
    count = int(random.integers(1, 9))
    labels = ward_cluster(points.masked_fill(~mask[..., None], torch.nan), count, mask)
    assert (labels[~mask] == -1).all()
    for x, keep, found in zip(points, mask, labels, strict=True):
        assert found[keep].tolist() == scipy_labels(x[keep], count)


def test_problems_beyond_one_group(monkeypatch):
    monkeypatch.setattr(ward, "_MAX_COSTS", (2 * 40**2,) * 2)
    points = normal(5, 40, 3)
    assert ward_cluster(points, 3).tolist() == [scipy_labels(x, 3) for x in points]


def test_identical_points_merge_in_logarithmically_many_rounds(monkeypatch):
    rounds, ranks = [], merging._ranks
    monkeypatch.setattr(merging, "_ranks", lambda *given: rounds.append(1) or ranks(*given))
    labels = ward_cluster(torch.ones(1, 300, 4), 3)
    assert labels[0].tolist() == [0] * 128 + [1] * 128 + [2] * 44
    assert len(rounds) < 12


def test_a_constant_feature_of_any_size_changes_nothing():
    points = normal(2, 90, 3)
    masked = torch.cat([points, torch.full((2, 90, 1), -3e38)], dim=2)
    assert torch.equal(ward_cluster(masked, 4), ward_cluster(points, 4))


def test_a_lattice_full_of_ties_is_cut_into_its_blocks():
    block = torch.cartesian_prod(torch.arange(9.0), torch.arange(9.0)) / 10
    labels = ward_cluster(torch.cat([block, block + 7, block - 9])[None], 3)
    assert labels[0].tolist() == [0] * 81 + [1] * 81 + [2] * 81


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(5, 2), 2), r"\[5, 2\].*\[P, n, F\]"),
        ((torch.zeros(1, 5, 2), 0), "num_clusters is 0"),
        ((torch.zeros(1, 5, 2), 2.5), "num_clusters is 2.5"),
        ((torch.zeros(1, 5, 2), torch.tensor([2, 2])), r"tensor \[1\]"),
        ((torch.zeros(1, 5, 2), 2, torch.ones(5, dtype=torch.bool)), r"mask is \[5\]"),
        ((torch.full((1, 5, 2), torch.nan), 2), "NaN"),
        ((torch.zeros(1, 3_000_000, 1), 2), "GB of memory"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ward_cluster(*arguments)

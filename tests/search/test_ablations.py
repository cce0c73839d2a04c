"""The paper's variants, and a researcher's own."""

import sys
from dataclasses import fields

import numpy as np
import pytest
import torch
from fakes import ROOT, drift
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.stats import multivariate_normal

from cmcgs_torch import CMCGS, Bandit, CMCGSConfig, ward_cluster
from cmcgs_torch.clustering import methods
from cmcgs_torch.experiments.grid.planners import make_config
from cmcgs_torch.experiments.grid.settings import flag
from cmcgs_torch.experiments.grid.study import read
from cmcgs_torch.search import ablations, cmcgs

SMALL = {"budget": 1600, "num_trajectories": 20, "buffer_size": 100, "expansion_threshold": 16}
ONE_STEP = {"initial_depth": 1, "max_depth": 1, "rollout_length": 0}


def adjusted_rand_score(a, b):
    return pytest.importorskip("sklearn.metrics").adjusted_rand_score(a, b)


def plan(model=drift, config=None, bounds=1, **arguments):
    config = CMCGSConfig(**SMALL | (config or {}))
    planner = CMCGS(model, [-bounds] * 2, [bounds] * 2, config=config, seed=0, **arguments)
    return planner.plan(torch.zeros(1, 2, dtype=torch.float64))


def root_samples(graph):
    stored = graph.sample_node[0, 0] >= 0
    return graph.sample_actions[0, 0, stored].numpy(), graph.sample_returns[0, 0, stored].numpy()


def test_every_variant_of_the_papers_tables_is_a_flag_and_changes_the_search(cli):
    studies, seen = ROOT / "studies/paper", set()
    variants = read(studies / "control-ablations.toml").variants
    linkages = read(studies / "planet-linkage.toml").config["clustering"][1:]
    named = [v for v in variants if {"bandit", "clustering", "covariance"} & set(v)]
    for variant in [{}, *named, *({"clustering": name} for name in linkages)]:
        seen.add(plan(config={"epsilon": 0.7, **variant}).graph.sample_actions.sum().item())
        flags = [str(part) for name, value in variant.items() for part in (flag(name), value)]
        assert cli("eval toy --budget 500 --episodes 1 --max-decisions 1", *flags)[0] == 0
    assert len(seen) == 1 + len(named) + 3
    assert all(make_config("cmcgs", "control", variant) for variant in variants)
    rule = next(f for f in fields(CMCGSConfig) if f.name == "bandit").metadata["rule"]
    assert rule.expected == f"one of {', '.join(ablations.BANDITS)}"


@pytest.mark.parametrize("name", ["average", "complete", "single"])
def test_linkages_equal_scipys(name):
    points = torch.randn(2, 40, 3, generator=torch.Generator().manual_seed(0))
    mask = (torch.arange(40) % 5 > 0).expand(2, -1)
    labels = methods.by_name(name)(points, torch.tensor([2, 4]), mask)
    assert (labels[~mask] == -1).all()
    for x, ours, count in zip(points[:, mask[0]], labels[:, mask[0]], (2, 4), strict=True):
        assert adjusted_rand_score(ours, fcluster(linkage(x, name), count, "maxclust")) == 1


@pytest.mark.parametrize("name", ["kmeans", "gmm"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_blobs_are_found_at_any_scale_and_duplicates_do_no_harm(name, scale):
    truth = torch.arange(60) % 3
    points = torch.randn(2, 60, 2, generator=torch.Generator().manual_seed(0)) + 12 * truth[:, None]
    points[1] = 1
    labels = methods.by_name(name)(scale * points, torch.tensor([3, 2]), torch.ones(2, 60) > 0)
    assert adjusted_rand_score(labels[0], truth) == 1
    assert len(set(labels[1].tolist())) == 1


def test_without_scikit_learn_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.cluster", None)
    methods.by_name.cache_clear()
    with pytest.raises(ValueError, match="pip install scikit-learn"):
        plan(config={"clustering": "gmm"})


def test_the_elite_variance_and_the_weighted_mean_equal_their_formulas():
    graph = plan(config={**ONE_STEP, "bandit": "elite-variance", "budget": 60}).graph
    actions, returns = root_samples(graph)
    top = returns.argsort()[-6:]
    mean = np.average(actions[top], 0, returns[top] - returns.min())
    np.testing.assert_allclose(
        graph.action_std[0, 0, 0], ((actions[top] - mean) ** 2).mean(0) ** 0.5
    )

    graph = plan(config={**ONE_STEP, "bandit": "weighted-mean"}).graph
    actions, returns = root_samples(graph)
    np.testing.assert_allclose(
        graph.action_mean[0, 0, 0], np.average(actions, 0, returns - returns.min())
    )


def test_uniform_actions_come_at_the_start_or_in_their_share():
    wide = {**ONE_STEP, "num_trajectories": 2000, "buffer_size": 4000, "budget": 4000}
    actions, _ = root_samples(plan(config={**wide, "bandit": "uniform-start"}).graph)
    assert abs(actions[:2000]).max() <= 1
    assert actions[2000:].std() < 0.3
    assert actions[:2000].std() == pytest.approx(3**-0.5, abs=0.02)

    narrow = {"bandit": "uniform-exploration", "uniform_share": 0.3, "initial_std": 1e-4}
    actions, _ = root_samples(plan(config=wide | narrow).graph)
    assert (abs(actions[:2000]).max(1) > 1e-3).mean() == pytest.approx(0.3, abs=0.04)


def test_voronoi_samples_lie_in_the_best_actions_cell():
    config = {**ONE_STEP, "bandit": "voronoi", "epsilon": 0, "num_trajectories": 50, "budget": 100}
    actions, returns = root_samples(plan(config=config).graph)
    distances = np.linalg.norm(actions[50:, None] - actions[:50], axis=-1)
    assert (distances.argmin(1) == returns[:50].argmax()).all()
    assert distances.min(1).max() > 0.02


def test_full_covariance_is_scipys_density(monkeypatch):
    graphs, view = [], cmcgs.view
    monkeypatch.setattr(cmcgs, "view", lambda *given: graphs.append(given[1]) or view(*given))
    plan(config={"covariance": "full"})
    (samples, nodes, layers, *_), layer = graphs[0], 2
    x = samples.features[:, layer, :7]
    cost = ablations.full_neg_log_likelihood(graphs[0], layer, x)[0]
    assert layers.num_nodes[0, layer] > 1
    for node in range(layers.num_nodes[0, layer]):
        own = samples.features[0, layer, samples.node[0, layer] == node].numpy()
        covariance = 0.99 * np.cov(own.T, bias=True)
        np.fill_diagonal(covariance, nodes.state_std[0, layer, node].square())
        density = multivariate_normal(own.mean(0), covariance).logpdf(x[0])
        np.testing.assert_allclose(cost[:, node], -2 * (density + np.log(2 * np.pi)))


def test_a_researchers_own_clustering_and_bandit_are_used():
    class Stubborn(Bandit):
        def sample(self, visit, config):
            return 0 * visit.normal + 0.25

    assert plan(bandit=Stubborn(), bounds=2).action.tolist() == [[0.5, 0.5]]
    assert torch.equal(plan(cluster=ward_cluster).action, plan().action)
    assert plan(cluster=lambda x, k, mask: mask * 0).graph.num_nodes.max() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cluster": lambda x, k, mask: x}, r"expected integer labels \[\d+, 100\]"),
        ({"cluster": lambda x, k, mask: mask * 9}, "outside 0 to num_clusters - 1"),
        ({"bandit": Bandit}, "expected an instance"),
    ],
)
def test_a_faulty_replacement_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        plan(**arguments)

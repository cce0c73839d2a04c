"""The torch code and the kernels against a plain restatement, on the same random numbers."""

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far
from plain_cmcgs import PlainSearch

from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.search import noise

BASE = {"budget": 1500, "num_trajectories": 24, "buffer_size": 70, "expansion_threshold": 13}
CASES = {
    "planet": (drift, {}),
    "greedy": (drift, {"epsilon": 0.5, "num_top": 4, "final_action": "best", "discount": 0.9}),
    "wider than the ring": (drift, {"num_trajectories": 90, "budget": 2400, "max_nodes": 3}),
    "one at a time": (drift, {"num_trajectories": 1, "budget": 300, "max_depth": None}),
    "narrow": (drift, {"num_trajectories": 2, "budget": 900, "max_depth": 4}),
    "terminating": (drift_until_far, {"epsilon": 0.7, "discount": 0.95, "num_top": 5}),
    "terminating, best": (drift_until_far, {"max_depth": None, "final_action": "best"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_root_gets_the_plain_algorithms_graph(case, path, monkeypatch):
    dtype, close = (torch.float32, 2e-3) if path == "kernels" else (torch.float64, 1e-7)
    model, overrides = CASES[case]
    config = CMCGSConfig(**{**BASE, "initial_depth": 2, "rollout_length": 2, **overrides})
    noises, draw = [], noise.draw
    monkeypatch.setattr(noise, "draw", lambda *args: noises.append(draw(*args)) or noises[-1])
    roots = torch.tensor([[0.1, -0.3], [1.2, 0.4], [-0.5, 0.9]], dtype=dtype)
    plan = CMCGS(model, [-1, -1], [1, 1], config=config, seed=1).plan(roots)

    rejections = 0
    for root, state in enumerate(roots.double().numpy()):
        plain, graph = PlainSearch(model, config), plan.graph
        np.testing.assert_allclose(plan.action[root], plain.run(state, noises, root), atol=close)
        assert plan.model_steps[root] == plain.steps
        widths = [len(layer.nodes) for layer in plain.layers if layer.ring]
        assert [n for n in graph.num_nodes[root].tolist() if n] == widths
        for depth, layer in enumerate(plain.layers):
            for index, node in enumerate(layer.nodes):
                at = (root, depth, index)
                assert graph.counts[at] == len(node.ranked)
                np.testing.assert_allclose(graph.action_mean[at], node.mean, atol=close)
                np.testing.assert_allclose(graph.action_std[at], node.std, atol=close)
                np.testing.assert_allclose(graph.state_mean[at], node.state_mean, atol=close)
                np.testing.assert_allclose(graph.state_std[at], node.state_std, atol=close)
        rejections += plain.rejections
    assert plan.graph.num_nodes.max() > 1
    assert plan.graph.num_nodes.shape[1] > config.initial_depth
    assert rejections or case != "narrow"

import numpy as np
import pytest
import torch

from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.drawing import draw_graph, draw_navigation
from cmcgs_torch.envs import NavigationEnv


def fork(state, action):
    """The first action's sign picks a side for good. The right one pays."""
    side = torch.where(state == 0, action.sign(), state)
    return side, side[:, 0].clamp(min=0)


def test_flows_follow_the_trajectories_and_nodes_show_samples_and_returns():
    config = CMCGSConfig(
        budget=1600, num_trajectories=100, max_depth=3, max_nodes=2, expansion_threshold=20
    )
    plan = CMCGS(fork, [-1], [1], config=config, seed=0).plan(torch.zeros(1, 1))
    lines, dots = draw_graph(plan).collections
    flows = {tuple(segment.ravel()) for segment in lines.get_segments()}
    assert flows == {(0, 0, 1, -0.5), (0, 0, 1, 0.5), (1, -0.5, 2, -0.5), (1, 0.5, 2, 0.5)}
    assert dots.get_array()[1:].tolist() == [0, 8, 0, 8]
    assert dots.get_sizes()[0] > dots.get_sizes()[2] > dots.get_sizes()[1]


def test_each_stored_step_is_drawn_to_where_the_model_takes_it():
    env, start = NavigationEnv("boxes"), torch.tensor([[-1.0, 0, 0]])
    plan = CMCGS(env.model, [-1], [1], config=CMCGSConfig(budget=1000), seed=0).plan(start)
    stored = plan.graph.sample_node >= 0
    after = env.model(
        plan.graph.sample_features[stored], plan.graph.sample_actions[stored].clamp(-1, 1)
    )[0]
    ends = [path[-1, 1] for path in draw_navigation(env, plan).collections[0].get_segments()]
    np.testing.assert_allclose(ends, 3 + 2 * after[:, 1], atol=1e-5)
    with pytest.raises(ValueError, match="only CMCGS"):
        draw_graph(CEM(env.model, [-1], [1], config=CEMConfig(budget=24)).plan(start))

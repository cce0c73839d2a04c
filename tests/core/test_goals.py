"""A context for each root, and gradient steps on the final plan."""

from contextlib import nullcontext

import pytest
import torch
from gymnasium import spaces

from cmcgs_torch import (
    CEM,
    CMCGS,
    ICEM,
    MPPI,
    CEMConfig,
    CMCGSConfig,
    ICEMConfig,
    MPPIConfig,
    Particles,
)
from cmcgs_torch.bench.stand_in import as_on_a_gpu

KINDS = {
    "auto": (CMCGS, CMCGSConfig.auto),
    "cem": (CEM, CEMConfig),
    "icem": (ICEM, ICEMConfig.fast),
    "mppi": (MPPI, MPPIConfig.fast),
}
GOAL = torch.tensor([0.6, 0.3, 0.0])


@pytest.fixture(params=[*KINDS, "auto captured", "mppi captured"])
def build(request):
    name, _, captured = request.param.partition(" ")
    kind, preset = KINDS[name]

    def build(model, size=1, heads=None, **settings):
        config = preset(**{"budget": 3000, "horizon": 4, "compile": bool(captured)} | settings)
        return kind(model, [-1] * size, [1] * size, config=config, seed=0, **heads or {})

    with as_on_a_gpu(lambda *_: 1) if captured else nullcontext():
        yield build


def towards(x, u, context):
    x = x + 0.2 * u
    return x, -(x.view(len(context["goal"]), -1) - context["goal"]).abs().flatten()


def test_each_root_heads_for_its_own_goal_with_no_new_capture(build):
    planner, state = build(towards), torch.zeros(2, 1)
    goals = torch.tensor([[2.0], [-2.0]])
    for _ in range(3):
        assert planner(state, context={"goal": goals}).sign().equal(goals.sign())
    seconds = planner.compile_seconds
    for _ in range(4):
        action = planner(state, context={"goal": -goals})
    assert action.sign().equal(-goals.sign())
    assert planner.compile_seconds < seconds + 0.02


def test_the_heads_and_the_constraint_get_the_context_once_for_each_root(build):
    shapes = set()

    def value(x, context):
        shapes.add(context.shape)
        return 10 * x[:, 0]

    def fence(x, u, context):
        return (u.view(2, -1) - context[:, :1, 0]).flatten()

    heads, limits = {"value": value, "constraint": fence}, torch.tensor([0.2, 0.7])
    planner = build(lambda x, u: (x + u, 0 * x[:, 0]), heads=heads, horizon=1)
    action = planner(torch.zeros(2, 1), context=limits[:, None, None].expand(2, 7, 3))[:, 0]
    assert ((limits - 0.15 < action) & (action <= limits)).all()
    assert shapes == {(2, 7, 3)}


def test_particles_pass_the_context_on():
    swarm, goals = Particles(towards, 3), torch.tensor([[2.0], [-2.0]])
    planner = CMCGS(swarm, [-1], [1], config=CMCGSConfig.auto(), seed=0)
    assert (
        planner(swarm.spread(torch.zeros(2, 1)), context={"goal": goals}).sign().equal(goals.sign())
    )


def test_a_context_that_nothing_can_use_is_refused():
    config, state = CMCGSConfig.auto(), torch.zeros(2, 1)
    with pytest.raises(ValueError, match="takes the context"):
        CMCGS(lambda x, u: (x, u[:, 0]), [-1], [1], config=config)(state, context=state)
    with pytest.raises(ValueError, match=r"2 root\(s\)"):
        CMCGS(towards, [-1], [1], config=config)(state, context=torch.zeros(3, 1))


def unicycle(state, action):
    heading = state[:, 2] + 0.3 * action[:, 1]
    step = 0.15 * action[:, :1] * torch.stack([heading.cos(), heading.sin()], 1)
    return torch.cat([state[:, :2] + step, heading[:, None]], 1), state.new_zeros(len(state))


def at_goal(state):
    return -(state - GOAL).square().sum(1)


@pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
def test_gradient_steps_bring_a_unicycle_to_its_goal_within_the_budget(build, mode):
    weight, state = torch.ones(2, requires_grad=True), torch.zeros(8, 3)
    heads = {"value": at_goal}
    planner = build(lambda x, u: unicycle(x, weight * u), 2, heads, horizon=12, refine_steps=60)
    with mode():
        plan = planner.plan(state)
    end = planner.rollout(state, plan.sequence).states[:, -1]
    assert (end - GOAL).norm(dim=1).max() < 0.02
    torch.testing.assert_close(plan.root.value, at_goal(end))
    assert plan.model_steps.max() <= 3000
    assert plan.sequence.abs().max() <= 1
    assert weight.grad is None


def test_gradient_steps_keep_the_constraint(build):
    heads, state = {"value": at_goal, "constraint": lambda x, _: x[:, 0] - 0.4}, torch.zeros(4, 3)
    planner = build(unicycle, 2, heads, horizon=12, refine_steps=30)
    places = planner.rollout(state, planner.plan(state).sequence).states
    assert places[..., 0].max() <= 0.4
    assert places[:, -1, 0].min() > 0.3


def test_a_gradient_that_misleads_changes_nothing():
    def model(x, u):
        reward = -(u[:, 0] - 0.5).square()
        return x, 2 * reward.detach() - reward

    config = CEMConfig(budget=3000, horizon=1, refine_steps=20)
    assert float(CEM(model, [-1], [1], config=config, seed=0)(torch.zeros(1, 1))) == pytest.approx(
        0.5, abs=0.01
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda x, u: (x, torch.from_numpy(u.numpy()[:, 0])),
        lambda x, u: (x, u.detach()[:, 0]),
        lambda x, u: (x, torch.ones(1, requires_grad=True) * u.detach()[:, 0]),
    ],
)
def test_a_model_without_gradients_is_named(model):
    config = CMCGSConfig.auto(refine_steps=2)
    with pytest.raises(ValueError, match="differentiate"):
        CMCGS(model, [-1], [1], config=config)(torch.zeros(1, 1))


def test_refining_that_cannot_work_is_refused_at_once():
    with pytest.raises(ValueError, match="raise the budget"):
        CEM(unicycle, [-1], [1], config=CEMConfig(budget=600, refine_steps=60))
    with pytest.raises(ValueError, match="choice"):
        CEM.for_space(unicycle, spaces.Discrete(2), config=CEMConfig(refine_steps=1))

"""The search's and PlaNet's Triton kernels: on a GPU, or else in the interpreter."""

import copy

import numpy as np
import pytest
import torch
from fakes import coarse, drift, drift_until_far

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig
from cmcgs_torch.baselines import shooting
from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime.backend import Backend
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import leaves
from cmcgs_torch.search.kernels.cuda import launch
from planet.fused import triton_launch
from planet.networks import Networks
from planet.noise import NormalNoise

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("error:could not")]

PHASES = {"backup", "widening", "refit", "deepening"}
SMALL = {"budget": 200, "num_trajectories": 18, "buffer_size": 24, "expansion_threshold": 6}
SHORT = {**SMALL, "initial_depth": 2, "max_depth": 3, "rollout_length": 1}


@pytest.fixture(autouse=True)
def check_every_call(monkeypatch):
    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)


def networks(seed=0, **sizes):
    usual = {"belief_size": 20, "state_size": 5, "hidden_size": 17, "reward_size": 9}
    spec = planet.Spec(**{"action_size": 3, **usual, **sizes}, observation_size=1, embedding_size=1)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        made = Networks(spec).requires_grad_(False)
    for weight in made.parameters():
        weight *= 2  # so that every layer matters
    return made


def roots_of(world, count):
    generator = torch.Generator().manual_seed(0)
    parts = (torch.randn(x.shape, generator=generator) for x in world.initial(count))
    return planet.Latent(*(x.to(world.device) for x in parts))


def both(make, roots):
    """A decision on the kernels, and on their twins. Also gives the kernels that were checked."""
    planner, reference = make(), make()
    found, checker = planner.plan(roots), planner._runtime().checker
    reference._runtime().checker.refused |= dict.fromkeys(checker.checks, "the reference")
    return found, reference.plan(roots), set(checker.checks)


@pytest.mark.parametrize("seed", range(6))
def test_the_rollout_equals_the_plain_networks_in_float64(seed, kernel_device, monkeypatch):
    random = np.random.default_rng(seed)
    names = ("action_size", "belief_size", "state_size", "hidden_size", "reward_size")
    spec = {name: int(random.choice([1, 5, 16, 33])) for name in names} | {
        "transition_input_size": [None, 40][seed % 2],
        "reward_depth": [1, 2, 3, 5][seed % 4],
        "activation": ["relu", "elu"][seed // 3],
        "reward_input": ["belief-state", "state-belief"][seed // 2 % 2],
    }
    monkeypatch.setattr(triton_launch, "_MOST_OUTPUTS", 16)  # so that layers take several tiles
    precision, error = [("fp32", 1e-4), ("fp16", 1e-2)][seed == 5]
    count, width = [(1, 19), (2, 3)][seed % 2]
    sizes = (count, width, 3)
    hold_to_float64(networks(seed, **spec), kernel_device, precision, sizes, error)


def played(world, roots, actions, space, discount, value=None):
    """Play `actions` [T, B, N, A] in the fused rollout."""
    steps, count, width, _ = actions.shape
    backend = Backend("gpu", fused=fused.offered(world.imagine, world.features, None))
    problem = Problem(world.imagine, space, value, num_roots=count, backend=backend)
    variant = shooting._choose_rollout(problem, width, steps)
    choose = gpu.Function("cmcgs_torch.baselines.shooting_triton:choose"), (actions, space, None, 0)
    return fused.roll_out(variant, problem, roots, width, steps, discount, choose)


def hold_to_float64(plain, device, precision, sizes, error):
    world = planet.World(plain, device=device, precision=precision)
    (count, width, steps), size = sizes, plain.spec.action_size
    roots, noise = roots_of(world, count), copy.deepcopy(world._noise)
    actions = torch.randn(steps, count, width, size, generator=torch.Generator().manual_seed(0))
    space = Bounds([-1] * size, [3] * size, None).space(torch.float32, roots[0].device)

    value = lambda x: x.belief.sum(1) + x.state[:, 0]  # noqa: E731
    found = played(world, roots, actions.to(device), space, 0.9, value)

    plain, rewards = plain.double(), []
    belief, state = (x.cpu().double().repeat_interleave(width, 0) for x in roots)
    for action in actions:
        belief = plain.transition_model(belief, state, (1 + 2 * action).clamp(-1, 3).flatten(0, 1))
        mean, std = plain.transition_model.prior(belief)
        state = mean + std * noise.like(mean.to(device)).cpu()
        rewards.append(plain.reward_model(belief, state).view(count, width))
    value = (belief.sum(1) + state[:, 0]).view(count, width)
    returns = sum(0.9**t * x for t, x in enumerate([*rewards, value]))
    parts = [0.9**t * x for t, x in enumerate([*rewards[:-1], rewards[-1] + 0.9 * value])]
    pairs = (found.rewards, torch.stack(parts, 1)), (found.stats.returns, returns)
    for ours, theirs in pairs:
        assert (ours.cpu() - theirs).norm() < error * theirs.norm()
    assert torch.equal(*(x.like(roots.state) for x in (world._noise, noise)))


def test_a_root_that_is_not_finite_loses_alone(kernel_device):
    world = planet.World(networks(), device=kernel_device, seed=0)
    roots = roots_of(world, 2)
    roots.belief[1, 7] = torch.nan
    planner = CEM(world.imagine, [-1] * 3, [1] * 3, config=CEMConfig(budget=10, horizon=2))
    with pytest.raises(ValueError, match=r"from root \[1\]"):
        planner(roots)


@pytest.mark.parametrize("heads", [False, True])
def test_a_whole_decision_on_planet_equals_the_torch_search(heads, kernel_device):
    def make():
        world = planet.World(networks(head_size=7), device=kernel_device, precision="fp32", seed=0)
        more = {"epsilon": 0.5, "num_top": 4, "discount": 0.9, "clip_margin": 0.1} if heads else {}
        options = (
            {
                "policy": world.policy,
                "value": world.value,
                "credit": lambda r: r.flip(1).cumsum(1).flip(1),
            }
            if heads
            else {}
        )
        config, bounds = CMCGSConfig(**SHORT, **more), ([-1, -2, 0], [1, 1, 0.5])
        return CMCGS(
            world.imagine, *bounds, config=config, features=world.features, seed=0, **options
        )

    found, expected, checked = both(make, roots_of(make().model.__self__, 1 + heads))
    assert checked == {"rollout", *PHASES}
    assert found.graph.num_nodes.max() > 1
    torch.testing.assert_close(leaves(found), leaves(expected), atol=1e-3, rtol=1e-3)


def test_the_rollout_adds_the_feedback_that_the_torch_search_does(kernel_device):
    def make():
        own = networks(state_size=35)
        world = planet.World(own, device=kernel_device, precision="fp32", seed=0)
        config = CMCGSConfig.auto(budget=120, max_depth=3, max_nodes=2, feedback_ridge=0.001)
        options = {"config": config, "features": world.features, "seed": 0}
        planner = CMCGS(world.imagine, [-1] * 3, [1] * 3, **options)
        planner(roots_of(world, 2))
        assert planner._episode.adaptation.regression.gain.abs().max() > 0.05
        return planner

    planner = make()
    planner(roots_of(planner.model.__self__, 2))
    checker = planner._runtime().checker
    assert checker.checks["rollout"] == 6  # two iterations and a tryout, twice
    assert not checker.refused


def test_the_choice_among_many_nodes_and_features_equals_its_twin(kernel_device):
    world = planet.World(networks(state_size=35), device=kernel_device, precision="fp32", seed=0)
    config = CMCGSConfig(**SHORT | {"buffer_size": 20, "expansion_threshold": 1, "budget": 54})
    planner = CMCGS(
        world.imagine, [-1] * 3, [1] * 3, config=config, features=world.features, seed=0
    )
    start, generator = planner._first_graph, torch.Generator().manual_seed(0)

    def crowded(*given):
        """The first layer's nodes are all alike, so that only the ties decide there."""
        graph, adaptation = start(*given)
        graph.layers.num_nodes[:] = 19
        for x in (
            graph.nodes.action_mean,
            graph.nodes.state_mean[:, 1:],
            graph.nodes.state_std[:, 1:],
        ):
            x += 0.1 * torch.rand(x.shape, generator=generator).to(x)
        return graph, adaptation

    planner._first_graph = crowded
    nodes = planner.plan(roots_of(world, 1)).graph.sample_node[0]
    assert planner._runtime().checker.checks["rollout"] == 1
    assert nodes.max() >= 16
    assert all(len(layer.unique()) > 4 for layer in nodes)


@pytest.mark.parametrize(
    ("kind", "config"), [(CEM, CEMConfig), (ICEM, ICEMConfig), (MPPI, MPPIConfig)]
)
def test_the_baselines_get_the_fused_rollout(kind, config, kernel_device):
    def make():
        world = planet.World(networks(head_size=7), device=kernel_device, precision="fp32", seed=0)
        heads = {"value": world.value} | ({} if kind is CEM else {"policy": world.policy})
        sizes = config(budget=70, horizon=2, iterations=2)
        return kind(world.imagine, [-1] * 3, [1] * 3, config=sizes, seed=0, **heads)

    found, expected, checked = both(make, roots_of(make().model.__self__, 2))
    assert checked == {"rollout"}
    assert found.model_rows.tolist() == found.model_steps.tolist()
    torch.testing.assert_close(leaves(found), leaves(expected), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (
            drift,
            {"num_trajectories": 40, "budget": 300, "buffer_size": 7, "expansion_threshold": 3},
        ),
        (drift_until_far, {"epsilon": 0.5, "num_top": 500, "discount": 0.9, "budget": 130}),
        (coarse, {"epsilon": 0.5, "num_top": 3, "elite_ratio": 0.7, "clip_margin": 0.2}),
    ],
)
def test_any_model_gets_the_kernels_of_the_other_phases(
    model, settings, kernel_device, monkeypatch
):
    monkeypatch.setattr(launch, "_VALUES", 32)  # so that rows and columns come in parts

    def make():
        config = CMCGSConfig(**SHORT | settings)
        return CMCGS(model, [-1, -2], [1, 1], config=config, seed=0)

    found, expected, checked = both(make, torch.tensor([[0.1, -0.3], [1.2, 0.4]]).to(kernel_device))
    assert checked == PHASES
    torch.testing.assert_close(leaves(found), leaves(expected), atol=1e-3, rtol=1e-3)


def test_a_trajectory_whose_features_are_not_finite_is_not_stored(kernel_device):
    def features(state):
        return state.masked_fill(state > 1, torch.nan).repeat(1, 20)

    config = CMCGSConfig(**SHORT | {"budget": 54})
    planner = CMCGS(drift, [-1, -1], [1, 1], config=config, features=features, seed=0)
    graph = planner.plan(torch.tensor([[0.1, 0.3]]).to(kernel_device)).graph
    assert 0 < graph.counts[0, 0, 0] < 18
    assert graph.sample_features.isfinite().all()


def test_the_noise_of_a_kernel_is_the_worlds(kernel_device):
    hold_noise_to_the_worlds(networks(state_size=400), kernel_device, "fp32", 15)


def hold_noise_to_the_worlds(plain, device, precision, width):
    """With a prior of a known deviation, the states are the noise itself, tails included."""
    for weight in plain.transition_model.fc_state_prior.parameters():
        weight *= 0
    world, last = planet.World(plain, device=device, precision=precision), []
    world._noise, noise = (NormalNoise(world.device) for _ in range(2))
    space = Bounds([-1] * 3, [1] * 3, None).space(torch.float32, world.device)
    actions = torch.zeros(2, 1, width, 3, device=device)
    played(world, world.initial(1), actions, space, 1, lambda x: last.append(x) or x.state[:, 0])
    states = last[0].state / (np.log(2) + 0.1)
    expected = [noise.like(states) for _ in actions][-1]
    assert expected.abs().max() > 3
    torch.testing.assert_close(states, expected, atol=1e-4, rtol=1e-4)


def test_two_planners_on_one_world_share_no_counters(kernel_device, monkeypatch):
    def run(kernel, blocks, arguments, options, real=gpu._run):
        counters.append({x.data_ptr() for x in (arguments[3][1], arguments[8].progress)})
        real(kernel, blocks, arguments, options)

    world, counters = planet.World(networks(), device=kernel_device), []
    monkeypatch.setattr(gpu, "_run", run)
    config = CEMConfig(budget=8, horizon=2, iterations=1)
    planners = [CEM(world.imagine, [-1] * 3, [1] * 3, config=config) for _ in range(2)]
    for planner in planners:
        planner(world.initial(1))
    assert not counters[0] & counters[-1]

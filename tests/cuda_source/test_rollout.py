"""PlaNet's rollout in CUDA C++, against the plain networks and the torch search."""

import pytest
import torch
from gpu.test_search_kernels import hold_noise_to_the_worlds, hold_to_float64, networks, roots_of
from harness import contests_of, examined, planner_on

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig
from cmcgs_torch.core.runtime.agreement import Disagreement
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import leaves
from planet.fused import cuda_weights

pytestmark = pytest.mark.filterwarnings("error:could not")

SHORT = {"budget": 60, "num_trajectories": 19, "initial_depth": 2, "max_depth": 2}
SHORT |= {"rollout_length": 1, "buffer_size": 30, "expansion_threshold": 3}
ODD = {"belief_size": 72, "state_size": 17, "hidden_size": 90, "transition_input_size": 40}
ODD |= {"action_size": 11, "head_size": 37, "activation": "elu", "reward_size": 50}


def rollout_contest(plain, device, kind, config, guided=False, generation=None):
    world = planet.World(plain, device=device, precision="fp16")
    planner = planner_on(world, kind, config, guided)
    return contests_of(planner, world.initial(2), generation)["rollout"]


@pytest.mark.parametrize(
    ("spec", "sizes"),
    [
        ({"belief_size": 1, "state_size": 1, "action_size": 1, "reward_depth": 1}, (3, 1, 1)),
        (ODD | {"reward_depth": 4, "reward_input": "state-belief"}, (2, 11, 9)),
        ({"state_size": 32, "action_size": 16, "reward_size": 330, "reward_depth": 2}, (1, 9, 35)),
    ],
)
def test_it_equals_the_plain_networks_in_float64(spec, sizes, device):
    hold_to_float64(networks(**spec), device, "fp16", sizes, 3e-3)


def test_its_noise_is_the_worlds(device):
    hold_noise_to_the_worlds(networks(), device, "fp16", 601)


def test_every_layout_gives_the_same_bits_whatever_the_order_of_the_warps(device):
    """At the shipped sizes, some weights lie in registers and some stream."""
    plain, config = planet.files.read("cheetah-run"), CMCGSConfig(**SHORT)
    others = [] if device.type == "cuda" else [75]
    contests = [
        rollout_contest(plain, device, CMCGS, config, generation=x) for x in [None, *others]
    ]
    variants = [(x, variant) for x in contests for variant in x.variants if variant.program]
    results = [examined(*entry, device, seeds=(1, 3)) for entry in variants]
    assert len(results) > 1
    assert len(results[0][0].node.unique()) > 5
    for other in results[1:]:
        torch.testing.assert_close(leaves(other), leaves(results[0]), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        (CMCGS, CMCGSConfig(**SHORT, epsilon=0.5, num_top=4, max_nodes=3)),
        (CMCGS, CMCGSConfig.auto(**SHORT, max_nodes=2)),
        (MPPI, MPPIConfig(budget=57, horizon=3, iterations=1)),
    ],
    ids=["greedy", "feedback", "shooting"],
)
def test_it_chooses_as_torch_does_beside_a_policy(kind, config, device):
    contest = rollout_contest(networks(**ODD), device, kind, config, guided=True)
    variants = [x for x in contest.variants if x.program]
    for variant in variants[:1] + variants[-1:] * (kind is MPPI):
        examined(contest, variant, device)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        (CMCGS, CMCGSConfig.auto(budget=70, horizon=2)),
        (MPPI, MPPIConfig(budget=70, horizon=2)),
    ],
)
def test_it_plays_a_tryout_beside_a_policy(kind, config, device, monkeypatch):
    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)
    world = planet.World(networks(**ODD), device=device, precision="fp16", seed=0)
    planner = planner_on(world, kind, config, guided=True)
    plan = planner.plan(roots_of(world, 2), trace=True)
    assert planner.kernels["rollout"].startswith("CUDA C++")
    assert planner._runtime().checker.checks["rollout"] == len(plan.trace) + 1


@pytest.mark.parametrize("part", ["wide", "thin", "bias", "policy", "reward"])
def test_a_trial_notices_one_wrong_tile_of_any_weights(part, device, monkeypatch):
    def pack(plain, real=cuda_weights.pack):
        weights = real(plain)
        leaves(getattr(weights, part))[0].view(-1)[: 16 if part == "bias" else 256] *= -1
        return weights

    monkeypatch.setattr(cuda_weights, "pack", pack)
    config = MPPIConfig(budget=57, horizon=3, iterations=1)
    contest = rollout_contest(networks(**ODD), device, MPPI, config, guided=True)
    with pytest.raises(Disagreement):
        examined(contest, contest.variants[0], device)


@pytest.mark.parametrize(
    ("kind", "config"), [(CEM, CEMConfig), (ICEM, ICEMConfig), (MPPI, MPPIConfig)]
)
def test_the_baselines_get_it(kind, config, device, monkeypatch):
    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)
    world = planet.World(networks(), device=device, seed=0)
    planner = planner_on(world, kind, config(budget=70, horizon=2, iterations=2))
    plan = planner.plan(roots_of(world, 2))
    assert planner.kernels["rollout"].startswith("CUDA C++")
    assert planner._runtime().checker.checks["rollout"] == 2 + (kind is MPPI)  # with its tryout
    assert plan.model_rows.tolist() == plan.model_steps.tolist()


@pytest.mark.parametrize("part", planet.Latent._fields)
def test_a_root_that_is_not_finite_loses_alone(part, device):
    world = planet.World(networks(), device=device, seed=0)
    roots = roots_of(world, 3)
    getattr(roots, part)[1, 3] = torch.nan
    planner = planner_on(world, CMCGS, CMCGSConfig(**SHORT))
    with pytest.raises(ValueError, match=r"from root \[1\]"):
        planner(roots)
    assert planner.kernels["rollout"].startswith("CUDA C++")


@pytest.mark.parametrize(
    ("spec", "settings", "precision", "reason"),
    [
        ({}, {}, "fp32", "is fp16, and this one is torch.float32"),
        ({}, {}, "bf16", "is fp16, and this one is torch.bfloat16"),
        ({"belief_size": 257}, {}, "fp16", "belief_size is 257, and CUDA C++ takes at most 256"),
        ({"state_size": 33}, {}, "fp16", "state_size is 33"),
        ({"action_size": 17}, {}, "fp16", "action_size is 17"),
        ({"reward_size": 513}, {}, "fp16", "reward_size is 513"),
        ({"head_size": 129}, {}, "fp16", "head_size is 129"),
        ({}, {"buffer_size": 850}, "fp16", "the most nodes of a layer is 17"),
    ],
)
def test_beyond_its_limits_triton_runs_with_the_reason(spec, settings, precision, reason, device):
    world = planet.World(networks(**spec), device=device, precision=precision)
    planner = planner_on(world, CMCGS, CMCGSConfig(**settings), guided=world.has_heads)
    contest = contests_of(planner, world.initial(1))["rollout"]
    assert contest.variants == [gpu.TRITON]
    assert reason in str(contest.verdict({"Triton": 1.0}, ""))

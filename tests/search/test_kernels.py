"""Each CPU kernel against its torch twin, on the same random numbers."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from fakes import coarse, drift, drift_until_far
from scipy import special

from cmcgs_jit import maths, threads
from cmcgs_jit.compiler import Floats2, kernel
from cmcgs_jit.target import LANES
from cmcgs_jit.vectors import load, store
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.clustering import merging, merging_cpu
from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.rollout.stats import Score
from cmcgs_torch.core.rollout.stats_cpu import CpuScore
from planet import Spec, World
from planet.fused.int8 import Int8Dense
from planet.fused.step import GRU_BELIEF
from planet.fused.step_cpu import CpuStep
from planet.networks import Networks
from planet.noise import NormalNoise

CPU = torch.device("cpu")


def one_of(random, choices):
    return {name: values[random.integers(len(values))] for name, values in choices.items()}


def test_vector_functions_equal_scipys():
    @kernel
    def apply(x: Floats2) -> None:
        for j in range(0, x.shape[1], LANES):
            store(x, (0, j), maths.exp(load(x, (0, j))))
            store(x, (1, j), maths.log(load(x, (1, j))))
            store(x, (2, j), maths.sigmoid(load(x, (2, j))))
            store(x, (3, j), maths.softplus(load(x, (3, j))))
            store(x, (4, j), maths.erfinv(load(x, (4, j))))

    wide = np.linspace(-59, 59, 4096)
    x = np.float32([wide, np.exp(wide), wide, wide, np.linspace(-1, 1, 4096) * (1 - 1e-7)])
    x[[0, 2, 3], 7] = np.nan
    functions = (np.exp, np.log, special.expit, lambda y: np.log1p(np.exp(y)), special.erfinv)
    expected = [f(row) for f, row in zip(functions, x.astype(float), strict=True)]
    apply(x)
    np.testing.assert_allclose(x, expected, rtol=1e-6, atol=2e-7)


def random_world(seed, precision):
    random = np.random.default_rng(seed)
    sizes = [1, 5, 16, 33, 70]
    names = ("action_size", "belief_size", "state_size", "hidden_size", "reward_size")
    spec = one_of(
        random,
        dict.fromkeys(names, sizes)
        | {
            "transition_input_size": [None, 9],
            "reward_depth": [1, 2, 3, 5],
            "activation": ["relu", "elu"],
            "reward_input": ["belief-state", "state-belief"],
        },
    )
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        networks = Networks(Spec(**spec, observation_size=1, embedding_size=1))
        rows = int(random.choice([1, 2, 47, 49, 130]))
        given = [2 * torch.randn(rows, spec[f"{x}_size"]) for x in ("belief", "state", "action")]
    if precision == "int8" and os.environ.get("NUMBA_CPU_NAME"):
        pytest.skip("int8 is not offered on this CPU")
    return networks, World(networks.requires_grad_(False), precision=precision), given


@pytest.mark.parametrize("seed", range(24))
def test_planets_step_in_float32_equals_the_plain_networks(seed):
    networks, world, (belief, state, action) = random_world(seed, "fp32")
    noise, model = NormalNoise(CPU), networks.transition_model
    world._noise = NormalNoise(CPU)
    for _ in range(2):
        new = model(belief, state, action)
        mean, std = model.prior(new)
        sample = mean + std * noise.like(mean)
        expected = (new, sample), networks.reward_model(new, sample)
        torch.testing.assert_close(
            world.imagine((belief, state), action), expected, atol=2e-5, rtol=1e-5
        )
    compilable = world._step._traced(belief, state, action, (sample - mean) / std)
    torch.testing.assert_close(compilable, (*expected[0], expected[1]), atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_planets_step_in_int8_equals_its_twin(seed):
    _, world, given = random_world(seed, "int8")
    twin = world._step.step(*given, NormalNoise(CPU).like(given[1]))
    for found, expected in zip(world._step(*given, NormalNoise(CPU)), twin, strict=True):
        error = (found - expected).abs()  # but for an input that rounds the other way
        assert error.median() < 1e-5
        assert error.max() < 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_bytes_do_not_overflow(sign):
    _, world, _ = random_world(0, "fp32")
    step, spec = world._step.step, world.spec
    layers, ones = list(step.layers), torch.ones(4, spec.belief_size)
    weight = torch.full_like(layers[GRU_BELIEF].weight, sign / spec.belief_size)
    layers[GRU_BELIEF] = Int8Dense.suited(weight, layers[GRU_BELIEF].bias, ones)
    step = replace(step, layers=tuple(layers))
    given = ones, torch.zeros(4, spec.state_size), torch.zeros(4, spec.action_size)
    torch.testing.assert_close(CpuStep(step)(*given, 0)[0], step(*given, given[1])[0])
    assert spec.belief_size >= 8


@pytest.mark.parametrize("precision", ["fp32", "int8"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("part", range(3))
def test_a_row_that_is_not_finite_shows_and_harms_no_other(precision, poison, part):
    _, world, given = random_world(3, precision)
    given = [x[:1].repeat(100, 1) for x in given]
    clean = world._step(*given, NormalNoise(CPU))
    given[part][5, -1] = poison
    found, others = world._step(*given, NormalNoise(CPU)), torch.arange(100) != 5
    assert all(torch.equal(a[others], b[others]) for a, b in zip(found, clean, strict=True))
    assert not found[2][5].isfinite() or poison == torch.inf  # which a GRU may saturate away


@pytest.mark.parametrize("seed", range(30))
def test_ward_equals_its_twin_also_on_ties(seed):
    random = np.random.default_rng(seed)
    shape = (3, random.integers(2, 200), random.choice([1, 2, 7, 40]))
    kinds = [
        random.normal(size=shape),
        random.integers(3, size=shape),  # a lattice with duplicates
        random.normal(size=(5, shape[2]))[random.integers(5, size=shape[:2])],
    ]
    points = torch.tensor(kinds[seed % 3], dtype=torch.float32)
    mask = torch.tensor(random.random(shape[:2]) < [[0.3], [0.9], [1]])
    given = points, torch.tensor(random.integers(1, 12, 3)), mask
    assert torch.equal(merging_cpu.labels(*given), merging.labels(*given))


@pytest.mark.parametrize("seed", range(12))
def test_the_score_equals_its_twin(seed):
    generator = torch.Generator().manual_seed(seed)

    def spoiled(*shape):
        x, coin = torch.randn(shape, generator=generator), torch.rand(shape, generator=generator)
        return x.masked_fill(coin < 0.01, torch.nan).masked_fill(coin > 0.99, -torch.inf)

    space = Bounds([-1, 0, -np.inf], [2, 0, 5], None).space(torch.float32, CPU)
    roots, horizon = (spoiled(3, 2), torch.zeros(3).double()), torch.tensor([0, 2, 9])
    limits = (horizon if seed % 2 else None, 0.9 if seed % 3 else 1.0)
    scores = [kind(space, roots, 20, *limits, 7) for kind in (CpuScore, Score)]
    for _ in range(5):
        action, done = 3 * spoiled(3, 20, 3).nan_to_num(0, 0, 0), [spoiled(60) > 1][: seed % 4]
        result = (spoiled(2, 60).T, spoiled(60).double()), spoiled(60), *done
        torch.testing.assert_close(*(score.clip(action) for score in scores))
        for score in scores:
            score.add(*result)
        torch.testing.assert_close(scores[0].stats, scores[1].stats, equal_nan=True)
        torch.testing.assert_close(*(x.rewards(None) for x in scores), equal_nan=True)
        assert scores[0].most_counting() == scores[1].most_counting()


@pytest.mark.parametrize("seed", range(30))
def test_every_phase_of_a_search_equals_its_twin(seed):
    choices = {
        "num_trajectories": [7, 30, 90],
        "buffer_size": [20, 70],
        "expansion_threshold": [3, 10],
        "epsilon": [0.5, 1],
        "num_top": [1, 6, 500],
        "max_depth": [4, None],
        "elite_ratio": [0.1, 0.7],
        "discount": [0.9, 1],
        "clip_margin": [None, 0.2],
        "noise_exponent": [0, 1],
        "initial_std": [None, 0.3],
    }
    config = CMCGSConfig(
        budget=1500, rollout_length=1, **one_of(np.random.default_rng(seed), choices)
    )
    heads = {"policy": torch.sin, "value": lambda s: s[:, 0]} if seed % 2 else {}
    heads |= {"credit": lambda r: r.flip(1).cumsum(1).flip(1)} if seed % 5 == 0 else {}
    model = (drift, drift_until_far, coarse)[seed % 3]
    planner = CMCGS(model, [-1, -2], [1, 1], config=config, seed=seed, **heads)
    checker = planner._runtime().checker
    checker.thorough = True
    planner(torch.tensor([[0.1, -0.3], [1.2, 0.4], [-0.5, 0.9]]))
    assert checker.checks.keys() == {"selection", "backup", "widening", "refit"}
    assert not checker.refused


def test_any_number_of_threads_gives_the_same_plan(monkeypatch):
    pools, pool = [], threads._pool
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(threads, "_pool", lambda pid: pools.append(1) or pool(pid))

    def plan(count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        _, world, _ = random_world(1, "auto")
        world.seed(0)
        high, config = (
            torch.ones(world.spec.action_size),
            CMCGSConfig(budget=4000, expansion_threshold=9),
        )
        found = CMCGS(world.imagine, -high, high, config=config, seed=0).plan(world.initial(5))
        return found.sequence, vars(found.graph)

    alone = plan(1)
    assert not pools
    for count in (2, 7):
        torch.testing.assert_close(plan(count), alone, atol=0, rtol=0)
    assert pools

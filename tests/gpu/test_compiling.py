"""Each Triton kernel goes through the real launch path, for GPUs that are not here."""

from types import SimpleNamespace

import pytest
import torch

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig, ward_cluster
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from planet.networks import Networks

SHARED_KB = {70: 96, 75: 64, 80: 163, 86: 99, 89: 99, 90: 227}  # that a program may have
_run = gpu._run


@pytest.fixture
def compiled(generation, monkeypatch):
    """Kernels by name, as the launches of the test compile them. Their twins give the results."""
    if obstacle := gpu.triton_obstacle():
        pytest.skip(obstacle)
    triton = gpu._triton()
    target, found = triton.backends.compiler.GPUTarget("cuda", generation, 32), {}
    driver = SimpleNamespace(
        get_current_device=lambda: generation,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )

    def launcher(kernel, grid):
        def launch(*arguments, **options):
            made = kernel.run(*arguments, grid=grid, warmup=True, **options)
            assert made.asm["cubin"]
            assert made.metadata.shared <= SHARED_KB[generation] << 10
            found[made.name] = made

        return launch

    monkeypatch.setattr(triton.runtime.jit, "driver", SimpleNamespace(active=driver))
    monkeypatch.setattr(triton.runtime.JITFunction, "__getitem__", launcher)
    monkeypatch.setattr(
        gpu, "card", lambda _: gpu.Card(generation, 80, SHARED_KB[generation] << 10)
    )
    with as_on_a_gpu(lambda *_: 1), pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpu, "_run", _run)
        patch.setattr(gpu, "cuda_obstacle", lambda device: "a test of Triton")
        yield found


def search(world, config, **heads):
    high = [1] * world.spec.action_size
    planner = CMCGS(
        world.imagine, [-1] * len(high), high, config=config, features=world.features, **heads
    )
    return planner(world.initial(1))


@pytest.mark.slow
@pytest.mark.parametrize("generation", [90])
def test_the_kernels_of_a_default_decision_compile(compiled):
    search(planet.load("cheetah-run"), CMCGSConfig(budget=7000, num_trajectories=400))
    assert set(compiled) == {"roll_out", "backup", "mark_due", "apply_clusters", "refit", "deepen"}
    assert "wgmma" in compiled["roll_out"].asm["ptx"]
    assert all(word in compiled["apply_clusters"].asm["ptx"] for word in ("acquire", "release"))


@pytest.mark.long
@pytest.mark.parametrize("precision", ["fp16", "bf16", "fp32"])
@pytest.mark.parametrize("generation", SHARED_KB)
def test_every_kernel_fits_every_gpu(precision, compiled):
    world = planet.load("cheetah-run", precision=precision)
    config = CMCGSConfig(budget=7000, num_trajectories=400, epsilon=0.5)
    search(world, config, policy=world.policy)
    ward_cluster(torch.zeros(2, 500, 30), 3)
    assert len(compiled) == 8


@pytest.mark.long
@pytest.mark.parametrize("generation", [75, 90])
def test_a_large_planet_fits_too(compiled):
    sizes = {"belief_size": 1024, "state_size": 200, "hidden_size": 700, "reward_size": 400}
    spec = planet.Spec(
        action_size=38, observation_size=1, activation="elu", reward_depth=4, **sizes
    )
    world = planet.World(Networks(spec), precision="fp16")
    search(world, CMCGSConfig(budget=1100, num_trajectories=60, buffer_size=5000))
    CEM(world.imagine, [-1] * 38, [1] * 38, config=CEMConfig(budget=24))(world.initial(1))
    assert len(compiled) == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("error:could not")
@pytest.mark.parametrize("generation", [90])
def test_settings_of_one_compile_though_triton_makes_constants_of_them(compiled):
    sizes = {"belief_size": 20, "state_size": 5, "hidden_size": 17, "reward_size": 9}
    world = planet.World(Networks(planet.Spec(action_size=1, observation_size=1, **sizes)))
    ones = dict.fromkeys(("expansion_threshold", "num_top", "initial_depth", "rollout_length"), 1)
    search(world, CMCGSConfig(budget=60, num_trajectories=9, buffer_size=20, epsilon=0.5, **ones))
    assert {"roll_out", "apply_clusters", "refit"} <= set(compiled)

"""What fails on first contact is caught, said once, and changes no action."""

import gc
import random
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from fakes import ROOT, drift

import planet
from cmcgs_jit import gpu
from cmcgs_torch import CEM, CMCGS, CEMConfig, CMCGSConfig
from cmcgs_torch.bench import stand_in
from cmcgs_torch.bench.counting import Counter
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime import accelerator, graphs
from cmcgs_torch.core.runtime.agreement import Pair
from cmcgs_torch.core.runtime.capture_check import CaptureCheck, Uncapturable
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import leaves, map_state
from cmcgs_torch.search import noise
from cmcgs_torch.search.graph import empty_graph
from cmcgs_torch.search.kernels.cuda import launch
from planet.networks import Networks

pytestmark = pytest.mark.filterwarnings("error:could not")

SHORT = {"budget": 240, "num_trajectories": 20, "buffer_size": 40, "expansion_threshold": 10}
SHORT |= {"initial_depth": 2, "max_depth": 4, "rollout_length": 1}
STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4]])
_kernel = KernelChecker.kernel


def plans(model=drift, state=STATE, compile=False, **options):
    size, config = options.pop("size", 2), CMCGSConfig(**SHORT, compile=compile)
    planner = CMCGS(model, [-1] * size, [1] * size, config=config, seed=0, **options)
    return leaves([planner.plan(state) for _ in range(2)])


def off(result):
    return map_state(lambda x: x * 1.01 if x.is_floating_point() else x, result)


@pytest.mark.parametrize("region", ["_whole_step", "choose", "backup", "apply_clusters", "refit"])
def test_a_wrong_region_is_caught(region, monkeypatch):
    def compile_region(function):
        wrong = getattr(function, "func", function).__name__ == region
        return (lambda *given: off(function(*given))) if wrong else function

    monkeypatch.setenv("CMCGS_KERNELS", "0")
    monkeypatch.setattr(accelerator, "compile_region", compile_region)
    with pytest.warns(RuntimeWarning, match="runs uncompiled: its result differs") as said:
        torch.testing.assert_close(plans(compile=True), plans(), atol=0, rtol=0)
    assert len(said) == 1


def test_a_fault_that_the_first_call_hides_is_caught_and_a_later_decision_is_not_checked():
    checker, calls = KernelChecker(), []
    pair = Pair("sum", lambda x: x.clamp(max=3), lambda x: calls.append(float(x)) or x)
    assert [float(checker.kernel(pair, torch.tensor(x / 4))) for x in range(9)][-1] == 2
    checker.end_decision()
    for _ in range(40):
        checker.kernel(pair, torch.tensor(1.0))
    assert calls == [0, 0.25, 0.75, 1.75]
    with pytest.warns(RuntimeWarning, match="kernel for the sum, so it runs in torch"):
        assert [int(checker.kernel(pair, torch.tensor([x]))) for x in range(1, 7)] == [*range(1, 7)]


def test_a_program_that_allows_tf32_gets_no_false_alarm(request):
    pair, x = Pair("product", lambda x: 1.003 * x, lambda x: x), torch.ones(3)
    with pytest.warns(RuntimeWarning, match="differs"):
        assert torch.equal(KernelChecker().kernel(pair, x), x)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    assert torch.equal(KernelChecker().kernel(pair, x), 1.003 * x)


def test_checking_a_region_leaves_no_trace_in_a_models_noise_or_state(monkeypatch):
    def actions(compile):
        chance, count = torch.Generator().manual_seed(1), torch.zeros(())

        def model(state, action):
            state += torch.randn(state.shape, generator=chance) + torch.rand(()) + count.add_(0.01)
            return drift(state, action)

        with torch.random.fork_rng(devices=[]):
            return plans(model, compile=compile)

    monkeypatch.setenv("CMCGS_KERNELS", "0")
    monkeypatch.setattr(accelerator, "compile_region", lambda function: function)
    torch.testing.assert_close(actions(True), actions(False), atol=0, rtol=0)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_kernels_that_fail_are_said_once_and_change_no_action(fault, compile, weights, monkeypatch):
    def on_planet():
        world = planet.load(weights, precision="fp32", seed=0)
        return plans(world.imagine, world.initial(2), compile, size=1, features=world.features)

    def miscount(_, __, graph):
        graph.nodes.counts.add_(1)
        return graph

    def kernel(checker, pair, *given):
        if pair.name != "refit":
            return stand_in._kernel(counter, pair, *given)
        return _kernel(checker, pair, *given)

    with stand_in.as_on_a_gpu(lambda *_: 1) as counter, monkeypatch.context() as patch:
        expected = on_planet()
        if fault == "wrong":
            patch.setattr(launch, "refit", miscount)
            patch.setattr(KernelChecker, "kernel", kernel)
        else:
            patch.setattr(gpu, "_run", mock.Mock(side_effect=OSError("no C compiler")))
            patch.setattr(KernelChecker, "kernel", _kernel)
        cause = {"wrong": "refit, .* differs", "missing": "in torch: no C compiler$"}[fault]
        with pytest.warns(RuntimeWarning, match=cause) as said:
            torch.testing.assert_close(on_planet(), expected, atol=0, rtol=0)
    assert len(said) == 1


@pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
@pytest.mark.parametrize(
    "read",
    [
        *(lambda x: bool(x.any()), lambda x: x[0].item(), lambda x: torch.where(x > 0)),
        *(lambda x: x.argwhere(), lambda x: x.masked_select(x > 0), lambda x: x.unique()),
        *(lambda x: torch.normal(x, x), lambda x: torch.normal(0.0, x), lambda x: x.histc()),
        *(lambda x: x.repeat_interleave(x.long()), lambda x: x.masked_fill(x > 0, x[0])),
        *(lambda x: torch.allclose(x, x), lambda x: x.diag().inverse(), lambda x: x[: x[0].long()]),
        lambda x: torch.distributions.Normal(x, x, validate_args=False).sample(),
        lambda x: torch.nn.functional.one_hot(x.long()),
    ],
)
def test_all_that_waits_for_the_device_is_refused_and_counted(read, mode):
    with mode():
        x = torch.arange(1.0, 4.0)
        with pytest.raises(Uncapturable, match="reads values"), CaptureCheck(x.device).watching():
            read(x)
        with Counter() as counter:
            read(x)
    assert counter.reads


@pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
def test_ordinary_layers_are_not_refused(mode):
    x, cell = torch.ones(2, 3), torch.nn.GRUCell(3, 3)
    with mode(), CaptureCheck(x.device).watching():
        y = cell(torch.normal(x, 0.1)).softmax(1).masked_fill(x > 0, 2).repeat_interleave(2, 0)
        assert torch.where(y > 0, y, 0).shape == (4, 3)


class FakeCuda:
    """torch 2.11's captures, as far as they treat generators and the allocator."""

    def __init__(self):
        self.capturing, self.pools, self.invalid, self.begun = set(), set(), False, []
        self.device = self.stream = lambda _: nullcontext()
        self.current_stream = self.Stream = self.synchronize = self.current_device = mock.Mock()
        self.graph_pool_handle, self.dead = random.random, set()

    def CUDAGraph(self):
        own = SimpleNamespace(generators=set(), replay=None, begun=False)

        def begin(pool, capture_error_mode):
            assert not self.pools, "an earlier capture still has the allocator"
            self.begun.append((pool, capture_error_mode, torch.is_inference_mode_enabled()))
            self.capturing, self.invalid = self.capturing | own.generators, False
            if pool in self.dead:
                raise RuntimeError("use_count > 0 INTERNAL ASSERT FAILED")
            self.pools, own.begun = {pool}, True

        def end():
            if self.invalid or not own.begun:
                raise RuntimeError("operation failed due to a previous error during capture")
            self.capturing, self.pools = self.capturing - own.generators, set()

        own.register_generator_state = own.generators.add
        own.capture_begin, own.capture_end = begin, end
        return own


@pytest.mark.parametrize("fault", ["raises", "invalidates", "cannot begin"])
def test_a_failed_capture_lets_go_of_the_generators_and_keeps_its_cause(fault, monkeypatch):
    def fails():
        cuda.invalid = fault == "invalidates"
        raise RuntimeError("the model's own")

    cuda = FakeCuda()
    monkeypatch.setattr(graphs, "torch", mock.Mock(cuda=cuda))
    monkeypatch.setattr(graphs, "_end_allocation", lambda _, pool: cuda.pools.discard(pool))
    recorder = graphs.Recorder(mock.sentinel.device)
    with torch.inference_mode():
        assert recorder.record(torch.is_inference_mode_enabled, ["ours"])[1]
        assert not recorder.record(gc.isenabled, ["ours"])[1]
        assert [pool for pool, *_ in cuda.begun].count(recorder._pool) == 2
        cuda.dead = {recorder._pool} if fault == "cannot begin" else set()
        with pytest.raises(RuntimeError, match="use_count" if cuda.dead else "the model's own"):
            recorder.record(fails, ["ours"])
    assert not cuda.capturing
    assert graphs.Recorder(mock.sentinel.device).record(lambda: 5, ["ours"])[1] == 5
    assert {x[1:] for x in cuda.begun} == {("thread_local", False)}


def test_torch_still_has_the_call_that_ends_a_captures_allocation():
    stubs = (ROOT / torch.__file__).with_name("_C").joinpath("__init__.pyi").read_text("utf-8")
    assert any(f"def {name}(device" in stubs for name in graphs.END_ALLOCATION)


@pytest.mark.cuda
def test_on_a_gpu_a_capture_that_cuda_invalidates_falls_back():
    def model(state, action):
        if torch.cuda.is_current_stream_capturing():
            torch.cuda.synchronize()
        return drift(state, action)

    def action(model, compile):
        config = CEMConfig(budget=400, horizon=4, compile=compile)
        return CEM(model, [-1, -1], [1, 1], config=config, seed=0)(STATE.cuda())

    with torch.inference_mode(), pytest.warns(RuntimeWarning):
        torch.testing.assert_close(action(model, True), action(drift, False))
    torch.testing.assert_close(action(drift, True), action(drift, False))


@pytest.mark.parametrize("precision", ["auto", "fp32", "bf16"])
def test_a_world_follows_each_edit_of_its_networks(precision, path):
    def outputs(world):
        world.seed(0)
        latent, action = world.initial(4), torch.ones(4, 2)
        imagined = world.imagine(latent, action)
        seen = world.observe(latent, action, torch.ones(4, 3))
        return imagined, seen, world.value(seen), world.policy(seen)

    networks = Networks(
        planet.Spec(action_size=2, observation_size=3, embedding_size=4, head_size=4)
    )
    world = planet.World(networks, precision=precision)
    before = outputs(world)
    networks.load_state_dict(Networks(networks.spec).state_dict())
    after = outputs(planet.World(networks, precision=world.precision))
    torch.testing.assert_close(outputs(world), after, atol=0, rtol=0)
    assert not before[2].equal(after[2])


def test_only_a_worlds_own_functions_are_fused(monkeypatch):
    class Own(planet.World):
        def imagine(self, latent, action):
            return super().imagine(latent, -action)

    monkeypatch.setattr(gpu, "serves", lambda device: True)
    world, other = (planet.load("cheetah-run", precision="fp32") for _ in range(2))
    assert fused.offered(world.imagine, world.features, world.policy).guided
    assert not fused.offered(world.imagine, None, None).guided
    assert not fused.offered(world.imagine, lambda x: x.belief, None)
    assert not fused.offered(world.imagine, None, other.policy)
    assert not fused.offered(lambda *given: world.imagine(*given), None, None)
    assert not fused.offered(Own(world._networks, precision="fp32").imagine, None, None)


def test_half_precision_is_taken_only_if_its_probe_passes(monkeypatch):
    monkeypatch.setattr(gpu, "serves", lambda device: True)
    monkeypatch.setattr(gpu, "triton_obstacle", lambda: None)
    networks = planet.files.read("cheetah-run")
    world, exact = (planet.World(networks, precision=x, seed=0) for x in ("auto", "fp32"))
    assert (world.precision, fused.offered(world.imagine, None, None).dtype) == ("fp16", torch.half)
    monkeypatch.setattr(exact._step, "_kernel", None)
    given = world.initial(3), torch.ones(3, 6)
    torch.testing.assert_close(world.imagine(*given), exact.imagine(*given), atol=0, rtol=0)
    first, second, _ = networks.reward_model.layers  # the same function, beyond fp16's range
    first.weight *= 1e6
    first.bias *= 1e6
    second.weight /= 1e6
    assert planet.World(networks).precision == "fp32"


def test_noise_that_is_drawn_ahead_is_as_that_of_one_iteration(monkeypatch):
    monkeypatch.setattr(noise, "_MOST_AHEAD", 200_000)
    config = CMCGSConfig(epsilon=0.7, buffer_size=101)
    planner = CMCGS(drift, [-1] * 3, [1] * 3, config=config)
    space = planner._bounds.space(torch.float32, torch.device("cpu"))
    given = Random(torch.Generator().manual_seed(0)), empty_graph(config, space, 3, 5, 2), config
    ahead, depths = [], [2, 3, 4, 4, 4]
    while len(ahead) < len(depths):
        ahead += (some := noise.draw_ahead(*given, depths[len(ahead) :], 333))
        assert len(some) < len(depths)
    for found, depth in zip(ahead, depths, strict=True):
        expected = noise.draw(*given, depth, 333)
        assert sorted(found.slot_ties.tolist()) == [*range(101)]
        for a, b in zip(found[:-1], expected[:-1], strict=True):
            assert (a.shape, a.dtype, a.is_contiguous()) == (b.shape, b.dtype, True)
            moments = (torch.stack(torch.std_mean(x.float())) for x in (a, b))
            torch.testing.assert_close(*moments, atol=0.06, rtol=0)
    starts = torch.stack([x.flatten()[:900].float() for one in ahead for x in one[:2] + one[4:6]])
    assert (starts.corrcoef() - torch.eye(len(starts))).abs().max() < 0.15


@pytest.mark.slow
def test_optional_packages_are_needed_only_by_what_uses_them(tmp_path):
    code = """
import sys
missing = "pytorch_mppi tensordict torchrl submitit imageio_ffmpeg sklearn pandas attrs fastcluster"
sys.modules.update(dict.fromkeys(missing.split()))
import pytest
from cmcgs_torch.cli.main import main
assert not main(["eval", "toy", "--budget", "20", "--episodes", "1", "--out", sys.argv[1]])
sys.exit(pytest.main(["-m", "cuda", "--collect-only", "-q", "-p", "no:cacheprovider"]))"""
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr

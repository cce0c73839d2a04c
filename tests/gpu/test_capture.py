"""`compile=True`: on a GPU if there is one, and on the CPU behind a stand-in for CUDA graphs."""

import copy
import gc
import random
import weakref
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import pytest
import torch
import torch._inductor.config
from fakes import drift, drift_until_far
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import cmcgs_torch
import planet
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.bench import decision
from cmcgs_torch.bench.counting import Counter
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.clustering import merging_cuda, ward
from cmcgs_torch.core.deadline import Clock
from cmcgs_torch.core.episode import EpisodeState
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.runtime import accelerator, checker, graphs
from cmcgs_torch.core.runtime.capture_check import CaptureCheck, Uncapturable
from cmcgs_torch.core.states import leaves
from cmcgs_torch.envs import NavigationEnv, ReacherEnv, ToyEnv
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config
from cmcgs_torch.experiments.play.episodes import timed

pytestmark = pytest.mark.filterwarnings("error:could not")

SMALL = {"budget": 240, "num_trajectories": 20, "buffer_size": 40, "expansion_threshold": 10}
SHORT = {**SMALL, "initial_depth": 2, "max_depth": 4, "rollout_length": 1, "epsilon": 0.5}
BRIEF = {"budget": 160, "horizon": 3, "max_depth": 3, "iterations": 2}
CAPTURED = [name for name, entry in PLANNERS.items() if ("compile" in entry.fields)]
STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4]])


@pytest.fixture
def gpu():
    with as_on_a_gpu(lambda *_: 1) as counter:
        yield counter


def make(model, name="cmcgs", size=2, heads=None, **overrides):
    base = SHORT if name == "cmcgs" else BRIEF
    if name == "cmcgs-fast":  # so that a warm start also meets clusters and coloured noise
        base = base | {"max_nodes": None, "noise_exponent": 0.5}
    config = make_config(name, "planet", base | {"compile": True} | overrides)
    planner = resolve_name(PLANNERS[name].planner)
    return planner(model, [-1] * size, [1] * size, config=config, seed=0, **heads or {})


def accelerator_of(planner):
    return planner._runtime().accelerator(planner.config.budget)


def episode(planner, state=STATE):
    """Plans for changing states, with a masked reset and a new seed on the way."""
    plans = []
    for step in range(4):
        plans.append(planner.plan(state + step / 10))
        if step == 1:
            planner.reset([True, False])
            planner.seed(7)
    return leaves(plans)


def test_the_counter_sees_every_kind_of_read():
    x = torch.arange(4.0)
    reads = (x.sum().item, x.tolist, x.nonzero, x.numpy, lambda: bool(x[0]), lambda: x[x > 1])
    for read in reads:
        with Counter() as counter:
            read()
        assert counter.reads == 1


@pytest.mark.parametrize("model", [drift, drift_until_far])
@pytest.mark.parametrize("name", CAPTURED)
def test_replayed_decisions_equal_those_that_run_as_they_are(name, model, gpu, monkeypatch):
    heads = (
        {"policy": torch.sin, "value": lambda s: s[:, 0]} if name in ("cmcgs-fast", "mppi") else {}
    )
    planner = make(model, name, heads=heads)
    replayed = episode(planner)
    assert accelerator_of(planner)._graphs
    monkeypatch.setattr(graphs, "serves", lambda device: False)
    torch.testing.assert_close(replayed, episode(make(model, name, heads=heads)), atol=0, rtol=0)


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_the_search_of_fixed_shapes_equals_the_eager_one(model, monkeypatch):
    monkeypatch.setenv("CMCGS_KERNELS", "0")
    eager = make(model, compile=False).plan(STATE)
    with as_on_a_gpu(lambda *_: 1):
        replayed = make(model).plan(STATE)
    assert eager.graph.num_nodes.max() > 1
    for part in ("sequence", "model_steps", "expected_return", "graph"):
        torch.testing.assert_close(*(leaves(getattr(plan, part)) for plan in (replayed, eager)))


def test_preparing_leaves_no_trace_in_a_models_noise(weights, gpu):
    def actions(compile):
        world, chance = planet.load(weights, seed=0), torch.Generator().manual_seed(1)

        def model(latent, action):
            return world.imagine(latent, action + torch.randn(action.shape, generator=chance))

        planner = make(model, size=1, compile=compile)
        return [planner(world.initial(2)) for _ in range(2)]

    torch.testing.assert_close(actions(True), actions(False))


@pytest.mark.parametrize("name", sorted({*CAPTURED} - {"cma-es"}))
def test_a_later_decision_is_one_replay_and_one_read(name, gpu):
    calls = []
    planner = make(drift, name)
    for _ in range(3):
        gpu.calls = gpu.reads = 0
        planner(STATE)
        calls.append(gpu.calls)
    assert gpu.reads == 1
    assert calls[-1] < (50 if name == "cmcgs-auto" else 35)


@pytest.mark.parametrize("time_limit", [None, 1000])
@pytest.mark.parametrize("name", ["cmcgs-fast", "icem"])
def test_a_fused_rollout_with_heads_replays_as_it_runs(name, time_limit, gpu):
    def plans(compile):
        world = planet.load("cartpole-swingup", precision="fp32", seed=0)
        heads = {"policy": world.policy, "value": world.value}
        heads |= {"features": world.features} if name == "cmcgs-fast" else {}
        planner = make(world.imagine, name, 1, heads, compile=compile, time_limit=time_limit)
        found = [planner.plan(world.initial(2)) for _ in range(3)]
        assert planner._fused_rollout(world.policy)
        assert bool(accelerator_of(planner)._graphs) == compile
        return leaves(found)

    torch.testing.assert_close(plans(True), plans(False))


def test_early_ends_cost_one_read_an_iteration(gpu, monkeypatch):
    planner, charges = make(drift_until_far), []
    planner(STATE)
    charge = cmcgs_torch.search.budget.Budget.charge
    monkeypatch.setattr(
        "cmcgs_torch.search.budget.Budget.charge", lambda *x: charges.append(charge(*x))
    )
    planner.seed(0)
    gpu.reads = 0
    planner(STATE)
    assert gpu.reads == len(charges) + 1


@pytest.mark.long
def test_the_counts_of_a_default_decision_meet_their_targets(tmp_path):
    """With the deepest reward model of the known layouts. Its widths change no count."""
    narrow = {f"{name}_size": 8 for name in ("belief", "state", "hidden", "reward")}
    spec = planet.Spec(action_size=6, reward_depth=4, observation_size=1, **narrow)
    planet.files.write(planet.networks.Networks(spec), path := tmp_path / "deep.safetensors")
    ours, auto, cem, plain = decision.counts(Setup(checkpoint=str(path)))
    assert max(ours["host_calls"], cem["host_calls"]) <= 300
    assert (ours["reads"], cem["reads"], plain["reads"]) == (1, 1, 0)
    assert 21 * 6 < ours["device_kernels"] <= 171  # each of 21 iterations has six
    assert (auto["reads"], auto["device_kernels"] <= 100) == (1, True)
    assert cem["device_kernels"] < plain["device_kernels"] == plain["host_calls"]


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda s: s.sum().item(), "reads values back"),
        (lambda s: len(s.tolist()), "reads values back"),
        (lambda s: len(s[s > 0]), "reads values back"),
        (lambda s: torch.tensor([1.0, 2.0]), "from the host's data"),
    ],
)
def test_a_capture_that_cannot_work_is_not_tried(extra, cause, gpu, monkeypatch):
    def model(state, action):
        return drift(state + 0 * extra(state), action)

    monkeypatch.setattr("cmcgs_torch.bench.stand_in._Recorder.record", record := mock.Mock())
    with pytest.warns(RuntimeWarning, match=cause) as said:
        found = episode(make(model, "cem"))
    assert len(said) == 1
    assert not record.called
    torch.testing.assert_close(found, episode(make(drift, "cem", compile=False)))


def test_a_replay_that_differs_is_noticed(gpu):
    chance = random.Random(0)  # which a graph would freeze
    planner = make(
        drift, "cem", heads={"value": lambda s: s[:, 0] + chance.random()}, value_weight=1
    )
    with pytest.warns(RuntimeWarning, match="a replay differs") as said:
        episode(planner)
    assert len(said) == 1
    assert not accelerator_of(planner)._graphs


def test_a_failed_capture_is_said_once_and_changes_no_result(gpu, monkeypatch):
    expected = episode(make(drift))
    failing = mock.Mock(side_effect=RuntimeError("CUDA error: out of luck\nand more"))
    monkeypatch.setattr("cmcgs_torch.bench.stand_in._Recorder.record", failing)
    with pytest.warns(RuntimeWarning, match="eagerly: CUDA error: out of luck$") as said:
        torch.testing.assert_close(episode(make(drift)), expected)
    assert len(said) == 1


def test_a_fault_of_the_model_is_not_hidden(gpu):
    with pytest.raises(ValueError, match="reward of shape"):
        make(lambda state, action: (state, state))(STATE)


def test_graphs_go_with_their_planner_and_follow_a_new_model(gpu):
    planner = make(drift, "cem")
    first = planner(STATE)
    twin = copy.deepcopy(planner)
    assert torch.equal(twin(STATE), planner(STATE))
    planner.model = lambda s, a: (s, -drift(s, a)[1])
    planner.seed(0)
    assert not torch.equal(planner(STATE), first)
    gc.disable()
    try:
        gone = weakref.ref(planner)
        del planner
        assert gone() is None
    finally:
        gc.enable()


def test_a_capture_counts_neither_as_a_decisions_time_nor_against_its_limit(gpu, monkeypatch):
    clock, capture = [0.0], accelerator.Accelerator._capture

    def slowly(*given):
        clock[0] += 100
        return capture(*given)

    monkeypatch.setattr(accelerator.Accelerator, "_capture", slowly)
    for name in ("core.deadline.now", "experiments.play.episodes.now"):
        monkeypatch.setattr(f"cmcgs_torch.{name}", lambda: clock[0])
    monkeypatch.setattr(checker, "time", mock.Mock(perf_counter=lambda: clock[0]))
    plan, seconds = timed(make(drift, time_limit=1), STATE)
    assert (seconds, plan.model_steps[0]) == (0, make(drift).plan(STATE).model_steps[0])
    assert clock[0] > 200


@pytest.mark.parametrize("env", [NavigationEnv(), NavigationEnv("boxes"), ReacherEnv(), ToyEnv()])
def test_the_projects_own_models_neither_read_nor_copy(env):
    state = torch.zeros(3, *env.observation_space.shape, device="meta")
    action = torch.zeros(3, *env.action_space.shape, device="meta")
    env.model(state, action)
    with CaptureCheck(state.device).watching():
        assert env.model(state, action)[0].is_meta
    with pytest.raises(Uncapturable, match="not on meta"), CaptureCheck(state.device).watching():
        torch.ones(3).to(state)


def test_the_reacher_without_a_read_equals_the_one_with_it(monkeypatch):
    env, generator = ReacherEnv(), torch.Generator().manual_seed(0)
    state, action = (torch.rand(300, size, generator=generator) for size in (30, 15))
    expected = env.model(state, action)
    assert (expected[0][:, 15] == 0).any()
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(env.model(state, action), expected)


@pytest.mark.parametrize(
    "name", ["cmcgs", "cmcgs-fast", "cmcgs-auto", "cem", "icem", "mppi", "random"]
)
def test_a_whole_decision_traces_on_fake_cuda_tensors(name, monkeypatch):
    # A CPU build of torch cannot index a fake CUDA tensor from Python. So record the operators on
    # meta tensors, and replay them with "cuda" wherever they followed their input's device.
    planner, meta = make(drift, name, compile=False, budget=400), torch.device("meta")
    monkeypatch.setattr("cmcgs_jit.gpu.launch", lambda *_, **__: None)
    planner._cluster = merging_cuda.labels
    source = cmcgs_torch.core.noise.Random(torch.Generator())
    source._options = {"device": meta}

    def decide(state):
        problem = Problem(drift, planner._bounds.space(state.dtype, meta), num_roots=2)
        given = cmcgs_torch.Decision(problem, state, source, Clock())
        return leaves(planner._search(given, EpisodeState(), False, True))

    traced = make_fx(decide)(STATE.to(meta))
    for node in traced.graph.nodes:
        if node.kwargs.get("device") == meta:
            node.update_kwarg("device", torch.device("cuda:0"))
    traced.recompile()
    with FakeTensorMode(allow_non_fake_inputs=True):
        outputs = traced(torch.empty(2, 2, device="cuda:0"))
    assert len(outputs) >= 5
    assert all(output.is_cuda for output in outputs)


def test_each_region_is_traced_once_for_all_depths(monkeypatch):
    compile_region, traced = accelerator.compile_region, []

    def backend(graph, inputs):
        traced.append(1)
        return graph

    monkeypatch.setattr(accelerator, "compile_region", lambda f: compile_region(f, backend))
    monkeypatch.setenv("CMCGS_KERNELS", "0")

    def model(state, action):
        x, reward = drift(state["x"], action)
        return {"x": x}, reward

    planner, eager = make(model), make(model, compile=False)
    for _ in range(2):
        assert torch.equal(planner({"x": STATE}), eager({"x": STATE}))
    assert len(traced) == len(accelerator_of(planner)._regions) <= 8


@pytest.mark.slow
@torch._inductor.config.patch({"cpp.vec_isa_ok": False})  # vectors take long to probe and compile
def test_inductor_compiles_a_search_on_planet_that_equals_the_eager_one(
    weights, device, monkeypatch
):
    monkeypatch.setenv("CMCGS_KERNELS", str(int(device == "cuda")))

    def actions(compile):
        world = planet.load(weights, device, "fp32", seed=0)
        config = CMCGSConfig(**SHORT, compile=compile)
        planner = CMCGS(world.imagine, [-1], [1], config=config, features=world.features, seed=0)
        return [planner(world.initial(2)) for _ in range(2)]

    compiled = actions(True)
    torch.testing.assert_close(compiled, actions(False), atol=1e-3, rtol=0)
    assert not torch.equal(*compiled)


@pytest.mark.slow
@torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True})
def test_without_a_compiler_it_says_so_once_and_runs(monkeypatch):
    monkeypatch.setenv("CMCGS_KERNELS", "0")
    planner, eager = make(drift), make(drift, compile=False)
    with pytest.warns(RuntimeWarning, match=r"runs uncompiled.*C\+\+ compiler") as said:
        assert all(torch.equal(planner(STATE), eager(STATE)) for _ in range(2))
    assert sum("uncompiled" in str(warning.message) for warning in said) == 1


@pytest.mark.cuda
@pytest.mark.parametrize("model", [drift, drift_until_far])
@pytest.mark.parametrize("name", CAPTURED)
def test_on_a_gpu_every_depth_replays_as_it_runs(name, model, monkeypatch):
    deep = {"budget": 2000, "max_depth": 10} if name == "cmcgs" else {}
    planner = make(model, name, **deep)
    replayed = episode(planner, STATE.cuda())
    assert accelerator_of(planner)._graphs
    assert ward.prepare_ward(torch.device("cuda"))
    # The reference keeps the compiled regions, whose rounding a chaotic model would magnify.
    monkeypatch.setattr(accelerator.Accelerator, "replay", lambda _, __, f, *x, **___: f(*x))
    torch.testing.assert_close(replayed, episode(make(model, name, **deep), STATE.cuda()))


@pytest.mark.cuda
@pytest.mark.parametrize(
    "line",
    [
        "eval cartpole-swingup --budget 12000 --episodes 2 --batch 2 --max-decisions 3",
        "compare cheetah-run --budget 12000 --match time --episodes 1 --max-decisions 3",
        "compare 2d-navigation-circles --planners cmcgs cem mppi --budget 300 --episodes 2",
        "train cartpole-balance --scale 0.002 --out new.safetensors",
    ],
)
def test_on_a_gpu_the_commands_run(line, cli):
    status, _, error = cli(line, "--device", "cuda")
    assert status == 0, error
    assert "could not" not in error
    assert any(Path().rglob("*.jsonl")) or Path("new.safetensors").exists()

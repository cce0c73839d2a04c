"""Readiness for a GPU, as far as a CPU can show it, and `compile=True`."""

import warnings

import pytest
import torch
import torch._inductor.config
from fakes import drift, drift_until_far
from torch._dynamo.utils import counters
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import planet
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.bench.counting import Counter
from cmcgs_torch.core.states import leaves, map_state
from cmcgs_torch.search import cmcgs

SMALL = {"budget": 260, "num_trajectories": 20, "buffer_size": 40, "expansion_threshold": 10}
SHORT = {**SMALL, "initial_depth": 2, "max_depth": 2, "rollout_length": 1, "epsilon": 0.5}


def make(model, **config):
    return CMCGS(model, [-1, -1], [1, 1], config=CMCGSConfig(**config), seed=0)


def last_iteration(planner, state):
    """The arguments of a decision's last iteration."""
    seen, iterate = [], planner._iterate
    planner._iterate = lambda *arguments: seen.append(arguments) or iterate(*arguments)
    planner(state)
    planner._iterate = iterate
    return seen[-1]


def test_the_counter_sees_every_kind_of_read():
    x = torch.arange(4.0)
    reads = (x.sum().item, x.tolist, x.nonzero, x.numpy, lambda: bool(x[0]), lambda: x[x > 1])
    for read in reads:
        with Counter() as counter:
            read()
        assert counter.reads == 1


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_an_iteration_reads_nothing_back(model):
    planner = make(model, **SHORT)
    arguments = last_iteration(planner, torch.zeros(2, 2))
    with Counter() as counter:
        planner._iterate(*arguments)
    assert counter.calls > 100
    assert counter.reads == 0
    # A meta tensor has no values at all.
    graph, _ = planner._iterate(*map_state(lambda x: x.to("meta"), arguments))
    assert all(leaf.is_meta for leaf in leaves(graph))


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_an_iteration_traces_on_fake_cuda_tensors(model):
    planner = make(model, **SHORT)
    arguments = last_iteration(planner, torch.zeros(2, 2))
    # A CPU build of torch cannot index a fake CUDA tensor from Python. So record the operators
    # on meta tensors, and replay them with "cuda" wherever they followed their input's device.
    inputs = []
    map_state(lambda x: inputs.append(x.to("meta")), arguments)

    def iterate(*flat):
        rest = iter(flat)
        return leaves(planner._iterate(*map_state(lambda _: next(rest), arguments)))

    traced = make_fx(iterate)(*inputs)
    for node in traced.graph.nodes:
        if node.kwargs.get("device") == torch.device("meta"):
            node.update_kwarg("device", torch.device("cuda:0"))
    traced.recompile()
    with FakeTensorMode():
        outputs = traced(*(torch.empty(x.shape, dtype=x.dtype, device="cuda:0") for x in inputs))
    assert len(outputs) > 10
    assert all(output.is_cuda for output in outputs)


@pytest.mark.parametrize(("model", "per_iteration"), [(drift, 0), (drift_until_far, 1)])
def test_reads_of_a_decision_without_widening(model, per_iteration, monkeypatch):
    iterations, draw = [], cmcgs.draw
    monkeypatch.setattr(cmcgs, "draw", lambda *args: iterations.append(1) or draw(*args))
    planner = make(model, **{**SMALL, "budget": 2000, "max_nodes": 1})
    with Counter() as counter:
        planner(torch.zeros(3, 2))
    assert counter.reads == per_iteration * len(iterations) + 1  # is any return finite?


def test_operator_calls_do_not_grow_with_roots_or_trajectories():
    def calls(roots, width):
        planner = make(drift, budget=50 * width, num_trajectories=width, max_nodes=1)
        with Counter() as counter:
            planner(torch.zeros(roots, 2))
        return counter.calls

    assert calls(2, 60) == calls(9, 300)


def test_compiled_planning_on_planet_equals_eager_and_compiles_once(weights, device):
    def actions(compile):
        world = planet.load(weights, device, "fp32", seed=0)
        config = CMCGSConfig(**SHORT, compile=compile)
        planner = CMCGS(world.imagine, [-1], [1], config=config, features=world.features, seed=0)
        planner(world.initial(2))  # a capture runs the model once more
        graphs = counters["stats"]["unique_graphs"]
        world.seed(0)
        found = [planner(world.initial(2)) for _ in range(2)]
        assert counters["stats"]["unique_graphs"] == graphs
        assert len(planner._compiled._variants) == compile
        return found

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "could not compile")
        compiled = actions(True)
    torch.testing.assert_close(compiled, actions(False), atol=1e-3, rtol=0)
    assert not torch.equal(*compiled)


def test_every_depth_and_a_terminating_model_trace_without_a_break(monkeypatch):
    compile, traced = torch.compile, []

    def backend(graph, inputs):
        traced.append(1)
        return graph

    monkeypatch.setattr(torch, "compile", lambda f, **kw: compile(f, backend=backend, **kw))
    config, state = {**SHORT, "max_depth": 3}, torch.zeros(2, 2)
    with warnings.catch_warnings(), torch._dynamo.config.patch(recompile_limit=1):
        warnings.filterwarnings("error", "could not compile")
        action = make(drift_until_far, **config, compile=True)(state)
    assert torch.equal(action, make(drift_until_far, **config)(state))
    assert len(traced) == 2


@torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True})
def test_without_a_compiler_it_says_so_once_and_runs():
    config, state = {**SHORT, "initial_depth": 1, "max_depth": 1}, torch.zeros(1, 2)
    planner, eager = make(drift, **config, compile=True), make(drift, **config)
    with pytest.warns(RuntimeWarning, match=r"runs uncompiled.*C\+\+ compiler") as said:
        assert all(torch.equal(planner(state), eager(state)) for _ in range(2))
    assert sum("uncompiled" in str(warning.message) for warning in said) == 1


def test_a_fault_of_the_model_is_not_hidden_by_compiling():
    with pytest.raises(ValueError, match="reward of shape"):
        make(lambda state, action: (state, state), **SHORT, compile=True)(torch.zeros(1, 2))

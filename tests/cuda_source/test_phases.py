"""The backup, the refit, Ward and the deepening in CUDA C++, against torch and SciPy."""

import pytest
import torch
from clustering.test_ward import KINDS, normal, scipy_labels
from fakes import coarse, drift, drift_until_far
from gpu.test_search_kernels import both
from harness import card, contests_of, examined, in_every_order

from cmcgs_jit import gpu
from cmcgs_jit.cuda import emulation
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.clustering import merging
from cmcgs_torch.core.actions import Bounds
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import leaves
from cmcgs_torch.search.graph import empty_graph
from cmcgs_torch.search.kernels.cuda import contests, launch, trial_cases
from cmcgs_torch.search.kernels.params import KernelParams

pytestmark = pytest.mark.filterwarnings("error:could not")

# All of these share their compiled kernels.
SMALL = {"budget": 400, "num_trajectories": 18, "buffer_size": 24, "expansion_threshold": 6}
SMALL |= {"initial_depth": 2, "max_depth": 4, "rollout_length": 1}
STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4], [-0.7, 0.2]])


def listed(device, features, actions, **settings):
    config = CMCGSConfig(**SMALL | {"budget": 20_000} | settings)
    planner = CMCGS(drift, [-1] * actions, [1] * actions, config=config)
    return contests_of(planner, torch.zeros(2, features, device=device))


@pytest.mark.parametrize("name", ["backup", "widening", "refit", "deepening"])
@pytest.mark.parametrize(
    ("features", "actions", "settings"),
    [
        (2, 2, {"num_trajectories": 1100, "buffer_size": 29, "epsilon": 0.5, "num_top": 500}),
        (30, 6, {"num_trajectories": 400, "buffer_size": 500, "expansion_threshold": 50}),
    ],
    ids=["more rows than slots", "the paper's"],
)
def test_a_phase_equals_torch_whatever_the_order(name, features, actions, settings, device):
    contest = listed(device, features, actions, **settings)[name]
    examined(contest, contest.variants[0], device, seeds=(0, 1, 3))


@pytest.mark.parametrize("name", ["backup", "refit"])
def test_many_features_and_actions_come_in_parts(name, device):
    soft = {"bandit": "softmax", "feedback": True, "warm_start": True}
    contest = listed(device, 67, 35, buffer_size=1100, expansion_threshold=60, **soft)[name]
    examined(contest, contest.variants[0], device, seeds=(0, 1))


@pytest.mark.parametrize(
    ("features", "actions", "settings"),
    [
        (30, 6, {"buffer_size": 66, "max_depth": 18, "feedback": True, "foresight": 1.0}),
        (32, 32, {"buffer_size": 7, "feedback": True}),
        (1, 1, {"buffer_size": 131, "adaptive_noise": True}),
    ],
)
def test_learning_equals_torch_whatever_the_order(features, actions, settings, device):
    contest = listed(device, features, actions, warm_start=True, **settings)["learning"]
    examined(contest, contest.variants[0], device, seeds=(0, 1, 3))


@pytest.mark.filterwarnings("ignore:Ward's Triton kernel")  # which an emulation lacks
@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_every_kernel_call_of_auto_equals_torch(model, device, monkeypatch):
    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)
    config = CMCGSConfig.auto(budget=300, horizon=4)
    planner, state = CMCGS(model, [-1, -2], [1, 1], config=config, seed=0), STATE.to(device)
    for _ in range(3):
        state = model(state, planner(state))[0] + 0.01
    assert planner.kernels["learning"] == planner.kernels["refit"] == "CUDA C++"
    assert planner._cache.checker.checks["learning"] == 3


def outliers(state, action):
    after, reward = drift(state, action)
    return after, reward - 1e6 * (action[:, 0] > 0.9)


def flat(state, action):
    return state, 0 * state[:, 0]


def tied(state, action):
    """Returns tie, but states do not: a tie in Ward may go either way, and the search with it."""
    return drift(state, action)[0], coarse(state, action)[1]


SOFT = {"bandit": "softmax", "warm_start": True, "feedback": True, "foresight": 1.0}


@pytest.mark.parametrize(
    ("model", "settings", "options"),
    [
        (drift, {"clip_margin": 0.2}, {"credit": lambda r: r.flip(1).cumsum(1).flip(1)}),
        (drift_until_far, {"epsilon": 0.5, "num_top": 500, "discount": 0.9}, {}),
        (tied, {"epsilon": 0.5, "num_top": 3, "elite_ratio": 0.7}, {}),
        (flat, {}, {}),
        (drift, {}, {"features": lambda x: x.masked_fill(x > 1.5, torch.nan)}),
        (drift, {}, {"constraint": lambda x, a: x[:, 0] - 1}),
        (outliers, SOFT, {}),
        (flat, SOFT, {}),
        (tied, SOFT, {"constraint": lambda x, a: x[:, 0] - 1}),
        (drift_until_far, SOFT, {"constraint": lambda x, a: 1 + a[:, 0].square()}),
    ],
)
def test_whole_decisions_equal_the_torch_search(model, settings, options, device, monkeypatch):
    def make():
        config = CMCGSConfig(**SMALL | settings)
        return CMCGS(model, [-1, -2], [1, 1], config=config, seed=0, **options)

    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)
    found, expected, checked = both(make, STATE.to(device))
    assert checked - {"learning"} == {"backup", "widening", "refit", "deepening"}
    assert ("learning" in checked) == (settings is SOFT)
    torch.testing.assert_close(leaves(found), leaves(expected), atol=1e-3, rtol=1e-3)


def ward(device, points, wanted, slots=None, blocks=7):
    """The labels that the widening gives to the last of three layers, of which two are due."""
    (count, features), slots = points.shape, slots or max(len(points), 200)
    config = CMCGSConfig(buffer_size=slots, expansion_threshold=1, max_nodes=40)
    space = Bounds([-1], [1], None).space(torch.float32, device)
    sizes = contests.Sizes(1, 1, 3, 0, slots, 40, 0, features, 1, False, False)
    program = contests._widening(device, sizes).variants[0].program

    def run():
        graph = empty_graph(config, space, 1, 3, features)
        graph.samples.features[0] = torch.nan
        graph.samples.features[0, 1, :40] = normal(40, features)
        graph.samples.features[0, 2, :count] = points
        graph.layers.written[0] = torch.tensor([99, 40, count])
        graph.layers.num_nodes[0, 2] = wanted - 1
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(gpu, "card", lambda _: card(90)._replace(multiprocessors=blocks))
            return launch.widen(program, KernelParams.of(config), graph, None)

    graph = in_every_order(run, seeds=(1, 2))
    assert graph.layers.num_nodes.tolist() == [[1, 2, wanted]]
    assert graph.samples.node[0, 1, :40].tolist() == scipy_labels(normal(40, features), 2)
    assert (graph.samples.node[0, 2, count:] == -1).all()
    return graph.samples.node[0, 2, :count].tolist()


@pytest.mark.parametrize("kind", [x for x in KINDS if "float64" not in x])
def test_ward_gives_scipys_partition(kind, device):
    points = KINDS[kind](normal(1, 180, 30))[0]
    points = torch.nn.functional.pad(points, (0, 30 - points.shape[1]))
    assert ward(device, points, 5) == scipy_labels(points, 5)


@pytest.mark.parametrize(
    ("points", "wanted"),
    [
        (normal(2, 30), 2),
        (1.02 ** torch.arange(200.0)[:, None] * torch.eye(30)[0], 4),
        (normal(37, 30), 37),
    ],
    ids=["two points", "a chain", "a cluster for each point"],
)
def test_ward_gives_scipys_partition_at_the_edges(points, wanted, device):
    assert ward(device, points, wanted) == scipy_labels(points, wanted)


@pytest.mark.parametrize(
    "points",
    [normal(50, 30).repeat_interleave(3, 0), torch.ones(130, 30)],
    ids=["triples", "all equal"],
)
def test_ward_breaks_exact_ties_as_torch_does(points, device):
    mask = torch.ones(1, len(points), dtype=torch.bool)
    assert (
        ward(device, points, 4) == merging.labels(points[None], torch.tensor([4]), mask)[0].tolist()
    )


@pytest.mark.parametrize("kind", ["not finite", "equal but for rounding"])
def test_ward_ends_with_some_partition_where_none_is_right(kind, device):
    points = 0.37 * torch.linalg.qr(normal(30, 30)).Q  # in which a round finds no pair
    if kind == "not finite":
        points[3], points[20], points[7] = torch.nan, torch.nan, torch.inf
    assert list(dict.fromkeys(ward(device, points, 5))) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("blocks", "resident"), [(3, 8), (9, 2)])
def test_ward_needs_neither_a_team_nor_all_blocks_at_once(blocks, resident, device, monkeypatch):
    monkeypatch.setattr(emulation, "schedule", emulation.Schedule(resident=resident))
    points = normal(180, 30)
    assert ward(device, points, 9, blocks=blocks) == scipy_labels(points, 9)


def test_ward_keeps_its_centres_outside_a_small_shared_memory(device, monkeypatch):
    monkeypatch.setattr(gpu, "card", lambda _: card(75))
    points = normal(997, 7)
    assert ward(device, points, 40, slots=1000, blocks=5) == scipy_labels(points, 40)


def test_states_on_a_grid_keep_the_kernel_though_their_merges_tie(device, monkeypatch):
    monkeypatch.setattr(KernelChecker, "_is_due", lambda *_, **__: True)
    config = CMCGSConfig(**SMALL)
    grid = lambda x: 0.3 * (2 * x).round()  # noqa: E731
    planner = CMCGS(drift, [-1, -2], [1, 1], config=config, features=grid, seed=0)
    planner(STATE.repeat(4, 1).to(device))
    assert planner.kernels["widening"] == "CUDA C++"


@pytest.mark.parametrize(("layers", "refused"), [(1, False), (3, True)])
def test_a_near_tie_does_not_cost_the_kernel_but_a_fault_does(layers, refused, device, monkeypatch):
    def widen(*given, real=launch.widen):
        graph = real(*given)
        graph.samples.node[:layers, 1, 0] += 1
        return graph

    contest = listed(device, 2, 2)["widening"]
    checker = KernelChecker()
    monkeypatch.setattr(launch, "widen", widen)
    monkeypatch.setattr(
        KernelChecker, "refuse", lambda checker, name, *_: checker.refused.update({name: ""})
    )
    trial_cases.widening(checker, contest.variants[0], device, contest.case[1]._replace(roots=3))
    assert bool(checker.refused) == refused


@pytest.mark.parametrize(
    ("features", "settings", "reasons"),
    [
        (33, {}, {"widening": "the number of features is 33, and CUDA C++ takes at most 32"}),
        (2, {"buffer_size": 1025, "max_nodes": 2}, {"widening": "buffer_size is 1,025"}),
        (2, {"buffer_size": 2049, "max_nodes": 1}, {"refit": "buffer_size is 2,049"}),
        (2, {"buffer_size": 390}, {"refit": "the most nodes of a layer is 65"}),
    ],
)
def test_only_the_phase_beyond_its_limits_takes_triton(features, settings, reasons, device):
    found = {x.name: x for x in listed(device, features, 2, **settings).values() if x.limit}
    assert found.keys() == reasons.keys()
    for name, reason in reasons.items():
        assert found[name].variants == [gpu.TRITON]
        assert found[name].limit.startswith(reason)

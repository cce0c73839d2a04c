"""What people's own models and programs do to a planner. `make` is each planner, on each path."""

import copy
import dataclasses
import pickle
from collections import OrderedDict, UserDict, defaultdict, deque
from functools import cache
from signal import Signals
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from fakes import drift, drift_until_far, reach
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import planet
from cmcgs_torch import CMCGS, CEMConfig, CMCGSConfig, Particles
from cmcgs_torch.core.states import leaves
from cmcgs_torch.experiments.grid import digests

START = torch.tensor([[1.0, -1.0], [-0.4, 0.2]])


def point(x, action):
    x = x + 0.1 * action
    return x, -x.square().sum(1)


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    x: torch.Tensor
    name: str = "a constant"
    missing: None = None


@cache
def class_of(package):
    class Fields:
        x: torch.Tensor
        name: str

    module = pytest.importorskip(package)
    return module.define(Fields) if package == "attrs" else module.tensorclass(Fields)


class Dotted(dict):
    def __init__(self, x):
        super().__init__(x=x)
        self.__dict__ = self


class Forwarding(dict):
    __getattr__ = dict.__getitem__


CONTAINERS = {
    "dataclass": (Frozen, lambda s: s.x),
    "attrs": (lambda x: class_of("attrs")(x, "a"), lambda s: s.x),
    "namespace": (
        lambda x: SimpleNamespace(x=x, size=np.int64(2), how=len, end=Signals.SIGINT),
        lambda s: s.x,
    ),
    "dotted dict": (Dotted, lambda s: s.x),
    "forwarding dict": (lambda x: Forwarding(x=x), lambda s: s.x),
    "OrderedDict": (lambda x: OrderedDict(x=x), lambda s: next(reversed(s.values()))),
    "defaultdict": (lambda x: defaultdict(int, x=x), lambda s: s["x"] + s.default_factory()),
    "UserDict": (lambda x: UserDict(x=x), lambda s: s["x"]),
    "proxy": (lambda x: MappingProxyType({"x": x}), lambda s: s["x"]),
    "deque": (lambda x: deque([x], 3), lambda s: s[s.maxlen - 3]),
    "TensorDict": (
        lambda x: pytest.importorskip("tensordict").TensorDict(
            {"a": {"x": x}, "name": "a constant"}, [len(x)]
        ),
        lambda s: s["a", "x"].view(*s.batch_size, 2),
    ),
    "tensorclass": (
        lambda x: class_of("tensordict")(x, "a", batch_size=[len(x)]),
        lambda s: s.x[: len(s)],
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.shared_code
def test_any_ordinary_container_plans_as_its_tensor_does(make, kind):
    pack, unpack = CONTAINERS[kind]

    def model(state, action):
        assert type(state) is type(root)
        x, reward, done = drift_until_far(unpack(state), action)
        return pack(x), reward[:, None], done[:, None]

    root, sizes = pack(START), {"budget": 100, "trees": 24, "iterations": 2}
    assert torch.equal(make(model, **sizes)(root), make(drift_until_far, **sizes)(START))


@pytest.mark.parametrize("wanted", [torch.float32, torch.float64, torch.bfloat16])
def test_among_several_dtypes_the_actions_get_the_models(make, wanted):
    layer = nn.Linear(2, 2, dtype=wanted)

    def model(state, action):
        latent = state["latent"] + layer(action)
        return {**state, "latent": latent}, -latent.square().sum(1)

    others = {"a": torch.zeros(2, 9).double(), "b": torch.zeros(2), "c": torch.zeros(2).long()}
    assert make(model, budget=100)({**others, "latent": START.to(wanted)}).dtype == wanted


@pytest.mark.parametrize("blocked", [-torch.inf, torch.finfo().min])
def test_a_constant_mask_is_no_divergence(make, blocked):
    def model(state, action):
        x, reward = point(state["x"], action)
        return {**state, "x": x}, reward

    state = {"x": START[:1], "mask": torch.tensor([[0, blocked, blocked]])}
    action = make(model)(state)
    assert action.isfinite().all()
    assert make.is_tree or make.name == "random" or action[0, 0] < 0 < action[0, 1]


def test_a_mask_among_the_features_counts_as_zeros(path):
    def graph(value):
        def features(x):
            return torch.cat([x, torch.full_like(x, value)], dim=1)

        config = CMCGSConfig(budget=4000)
        return (
            CMCGS(point, [-1] * 2, [1] * 2, config=config, features=features, seed=0)
            .plan(START)
            .graph
        )

    torch.testing.assert_close(vars(graph(-torch.inf)), vars(graph(0)))


def test_a_state_too_large_to_cluster_is_pointed_to_features():
    image = torch.zeros(1, 1).expand(1, 3_000_000)
    with pytest.raises(ValueError, match="3,000,000 numbers, so pass features="):
        CMCGS(point, [-1], [1])(image)


@pytest.mark.parametrize(
    ("std", "bounds"),
    [(0.5, [30, 1e3, 1e10, 1e300]), (None, [1e18, np.finfo(np.float32).max])],
)
@pytest.mark.shared_code
def test_bounds_that_never_bind_change_nothing(make, std, bounds):
    def sequence(bound):
        planner = make(point, [-bound, -1], [bound, 1], initial_std=std, budget=100, iterations=2)
        return [planner.plan(START).sequence for _ in range(2)]

    unbounded = sequence(np.inf)
    for bound in bounds:
        torch.testing.assert_close(sequence(bound), unbounded)


def test_one_huge_bound_is_none_and_the_deviation_is_the_unit(make):
    def action(high, std):
        def model(x, action):
            return point(x, action / std)

        return (
            make(model, [0, 0], [high] * 2, initial_std=std, budget=300, clip_margin=None)(START)
            / std
        )

    torch.testing.assert_close(action(1e9, 1), action(np.inf, 1))
    torch.testing.assert_close(action(np.inf, 64), action(np.inf, 1))


ENDS = {
    "some": lambda action: action[:, 0] > 0.9,
    "most": lambda action: (1000 * action).sum(1).sin() > -0.9,
    "all": lambda action: action[:, 0] < 9,
}


@pytest.mark.parametrize("ends", ENDS)
def test_early_ends_multiply_neither_calls_nor_rows(make, ends):
    def run(done):
        calls = []

        def model(state, action):
            calls.append(len(action))
            assert torch.equal(state[1], torch.arange(2).repeat_interleave(len(action) // 2))
            x, reward = point(state[0], action)
            return (x, state[1]), 1 + reward / 100, done(action)

        plan = make(model, budget=budget, trees=budget).plan((START, torch.arange(2)))
        assert plan.model_rows.tolist() == [sum(calls) // 2] * 2
        assert (plan.model_steps <= plan.model_rows.clamp(max=budget)).all()
        return len(calls), plan

    budget = 200 if make.is_tree else 2000
    (calls, plan), (usual, _) = run(ENDS[ends]), run(lambda action: action[:, 0] > 9)
    assert calls <= 3.4 * usual
    assert (
        plan.model_rows[0] <= (3.2 if make.name in ("cmcgs-fast", "cmcgs-auto") else 1.6) * budget
    )
    least = 2 / 3 if make.name == "cmcgs-auto" else 0.75  # it has three iterations
    assert ends != "some" or plan.model_steps.min() > least * budget


def test_a_root_that_has_spent_its_budget_costs_no_rows_while_another_goes_on(make):
    def model(state, action):
        x, reward = point(state[0], action)
        return (x, state[1]), reward, state[1]

    plan = make(model).plan((START, torch.tensor([False, True])))
    assert plan.model_rows[0] <= 1.25 * plan.model_steps.sum()


def test_a_set_number_of_trajectories_is_what_the_model_gets(path):
    rows = set()
    config = CMCGSConfig(budget=2000, num_trajectories=30)
    CMCGS(lambda s, a: rows.add(len(a)) or drift_until_far(s, a), [-1] * 2, [1] * 2, config=config)(
        START
    )
    assert rows == {60}


def played(model, state, sequence):
    total = 0
    for action in sequence.unbind(1):
        state, reward = model(state, action)
        total = total + reward
    return total, state


def test_the_sequence_begins_with_the_action_and_is_worth_playing(make):
    roots = 2 * START[:1].repeat(4, 1)
    plan = make(point, [-1, -0.5], [1, 2], budget=3000, trees=600).plan(roots)
    assert torch.equal(plan.sequence[:, 0], plan.action)
    assert torch.equal(
        plan.sequence, plan.sequence.clamp(torch.tensor([-1, -0.5]), torch.tensor([1, 2]))
    )
    idle = played(point, roots, 0 * plan.sequence)[0]
    assert played(point, roots, plan.sequence)[0].mean() > idle.mean()
    assert plan.expected_return.shape == (4,)


def test_the_expected_return_is_each_roots_own(make):
    def model(x, action):
        return x, x[:, 0] + action[:, 0] / 100, x[:, 0] < 9

    expected = make(model, budget=300, trees=300).plan(START).expected_return
    assert ((expected - START[:, 0] - 0.005).abs() <= 0.0051).all()


@pytest.mark.parametrize("final_action", ["mean_top", "best"])
def test_the_sequence_of_a_graph_takes_one_side_of_a_wall(final_action, path):
    def model(state, action):
        """Either side of the wall at step 4 is as good, and their mean hits it."""
        time, y = state[:, 0] + 1, state[:, 1] + action[:, 0] * (state[:, 0] > 0)
        return torch.stack([time, y], 1), -10 * ((time == 4) & (y.abs() < 1)) - 0.1 * y.square()

    config = CMCGSConfig(
        budget=7200, initial_depth=6, max_depth=6, rollout_length=0, final_action=final_action
    )
    roots = torch.zeros(6, 2)
    plan = CMCGS(model, [-1], [1], config=config, seed=0).plan(roots)
    returns, sides = (
        played(model, roots, plan.sequence)[0],
        plan.sequence[:, 1:4].sum((1, 2)).sign(),
    )
    assert returns.min() > -1
    assert set(sides.tolist()) == {-1, 1}
    assert final_action != "best" or torch.allclose(returns, plan.expected_return)


def test_the_sequence_of_a_graph_is_freer_of_noise_than_its_trajectories():
    plan = CMCGS(reach, [-1] * 2, [1] * 2, config=CMCGSConfig(budget=12_000), seed=0).plan(
        START / 2
    )
    best = plan.graph.sample_returns[:, 0].argmax(1)
    number = plan.graph.sample_trajectory[[0, 1], 0, best]
    own = plan.graph.sample_actions[plan.graph.sample_trajectory == number[:, None, None]]
    noisy = played(reach, START / 2, own.view(2, -1, 2).clamp(-1, 1))[0]
    assert (played(reach, START / 2, plan.sequence)[0] > noisy / 2).all()


def inferring(function):
    with torch.inference_mode():
        return function()


def autocast(function):
    with torch.autocast("cpu", torch.bfloat16):
        return function()


def in_float64(function):
    torch.set_default_dtype(torch.float64)
    try:
        return function()
    finally:
        torch.set_default_dtype(torch.float32)


class NoDoubles(TorchDispatchMode):
    """As on Apple's GPUs."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64, function
        return result


@pytest.mark.parametrize("inside", [inferring, autocast, in_float64])
@pytest.mark.shared_code
def test_the_callers_torch_changes_no_action(make, inside, weights):
    def agent():
        world = planet.load(weights, precision="fp32", seed=0)
        planner = make(world.imagine, [-1], [1], budget=100, trees=24, iterations=2)
        return planet.Agent(world, planner)

    frame, plain, other = np.zeros((64, 64, 3), np.uint8), agent(), inside(agent)
    expected = [plain.act(frame) for _ in range(3)]
    found = [inside(lambda: other.act(frame)), other.act(frame), inside(lambda: other.act(frame))]
    np.testing.assert_array_equal(found, expected)
    assert inside(lambda: make(drift_until_far, budget=100)(START)).dtype == torch.float32


def test_float32_needs_no_float64(make):
    # Off a CPU and off CUDA, Ward runs on the CPU.
    with NoDoubles():
        assert make(drift_until_far, budget=300, max_nodes=1)(START).isfinite().all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.shared_code
def test_a_copy_goes_on_as_the_original_does(make, clone, weights):
    world, frame = planet.load(weights, seed=0), np.zeros((64, 64, 3), np.uint8)
    first = planet.Agent(world, make(world.imagine, [-1], [1], budget=100, trees=24, iterations=2))
    first.act(frame)
    second = clone(first)
    assert [first.act(frame) for _ in "ab"] == [second.act(frame) for _ in "ab"]


def test_particles_come_in_blocks_and_score_the_mean_less_the_risk():
    gains = torch.tensor([0.5, 1.0, 3.0])

    def ensemble(state, action):
        x, reward = point(state["x"], (gains[:, None, None] * action.view(3, -1, 2)).flatten(0, 1))
        return {"x": x}, reward[:, None]

    model, action = Particles(ensemble, 3, risk=0.7), torch.tensor([[1.0, 0.5], [-1, 0]])
    state, xs = model.spread({"x": START}), [START] * 3
    for _ in range(2):
        state, reward = model(state, action)
        xs, rewards = zip(
            *(point(x, g * action) for x, g in zip(xs, gains, strict=True)), strict=True
        )
        np.testing.assert_allclose(
            reward, np.mean(rewards, 0) - 0.7 * np.std(rewards, 0), rtol=1e-5
        )
        np.testing.assert_allclose(model.features(state), np.mean(xs, 0), rtol=1e-5)
    assert all(len(leaf) == 2 for leaf in leaves(state))


def test_a_particle_that_has_ended_earns_nothing_more():
    def model(time, action):
        done = time + 1 >= torch.tensor([1, 3])
        return (time + 1).masked_fill(done, torch.nan), torch.ones(2), done

    particles, steps = Particles(model, 2), []
    state = particles.spread(torch.zeros(1))
    for _ in range(3):
        state, reward, done = particles(state, torch.zeros(1, 1))
        steps.append((reward.item(), done.item()))
    assert steps == [(1, False), (0.5, False), (0.5, True)]
    assert state.copies.isfinite().all()


def test_risk_turns_every_planner_from_a_gamble(make):
    def gamble(state, action):
        luck = torch.tensor([3.0, -1.0]).repeat_interleave(len(state) // 2)
        return state, luck * action[:, 0], state[:, 0] == 0

    def stake(risk):
        model = Particles(gamble, 2, risk=risk)
        return make(model, [0], [1], budget=300, trees=150)(model.spread(torch.zeros(1, 1))).item()

    assert stake(1) < 0.3 < 0.7 < stake(0)


def test_bad_particles_are_refused():
    with pytest.raises(ValueError, match="count is 0"):
        Particles(drift, 0)
    with pytest.raises(ValueError, match="risk is nan"):
        Particles(drift, 2, risk=torch.nan)
    with pytest.raises(ValueError, match=r"model\.spread"):
        CMCGS(Particles(drift, 2), [-1, -1], [1, 1])(START)


def test_another_planners_config_is_named(make):
    other = CEMConfig() if make.name.startswith("cmcgs") else CMCGSConfig()
    with pytest.raises(ValueError, match=f"config is a {type(other).__name__}, and "):
        type(make(reach))(reach, [-1], [1], config=other)


@pytest.mark.parametrize("shape", [(2,), (3, 4, 4)])
def test_a_state_without_a_batch_axis_is_named(make, shape):
    layer = torch.nn.Linear(torch.Size(shape).numel(), 1)

    def model(state, action):
        return state, layer(state.flatten(1))

    with pytest.raises(ValueError, match=r"no batch axis; for one root, pass state\[None\]"):
        make(model)(torch.zeros(shape))


def test_a_done_that_is_a_logit_is_refused_and_one_of_zeros_and_ones_is_not(make):
    def model(chance):
        return lambda state, action: (*reach(state, action), chance * (action[:, 0] > 0).float())

    with pytest.raises(ValueError, match=r"a done of 2\.5; expected"):
        make(model(2.5))(torch.zeros(1, 2))
    assert make(model(1.0))(torch.zeros(1, 2)).shape == (1, 2)


def _by_closure(net):
    return lambda state, action: drift(net(state), action)


class _Agent:
    def __init__(self, net):
        self.parts = {"nets": [net]}

    def step(self, state, action):
        return drift(self.parts["nets"][0](state), action)


@pytest.mark.parametrize("model_of", [_by_closure, lambda net: _Agent(net).step])
def test_batch_norm_in_training_mode_plans_as_in_eval_mode_and_keeps_its_statistics(make, model_of):
    net, roots = nn.Sequential(nn.BatchNorm1d(2)).eval(), torch.tensor([[1.0, -1.0]])
    planner = make(model_of(net), budget=300)
    expected = planner(roots)
    net.train()
    planner.seed(0)
    planner.reset()
    with pytest.warns(UserWarning, match="BatchNorm1d in training mode"):
        assert torch.equal(planner(roots), expected)
    assert (net[0].training, net[0].num_batches_tracked) == (True, 0)


def test_a_model_may_reach_an_object_that_makes_up_every_attribute():
    """A function that Numba has loaded from its cache reaches one."""

    class Proxy:
        __slots__ = ()

        def __getattr__(self, name):
            return Proxy()

    proxy = Proxy()

    def model(state, action):
        assert proxy.anything
        return state + action, -(state + action).square().sum(1)

    planner = CMCGS(model, [-1], [1], config=CMCGSConfig.auto(), seed=0)
    assert planner(torch.ones(1, 1)) < -0.5
    assert digests.of_users_code(model)

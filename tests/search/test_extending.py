"""A researcher's own rules, and edits of ours."""

import runpy
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import torch
from fakes import ROOT, drift, drift_until_far

import planet
from cmcgs_torch import CMCGS, Bandit, CMCGSConfig
from cmcgs_torch.bench.stand_in import as_on_a_gpu
from cmcgs_torch.core.runtime import checker
from cmcgs_torch.core.states import leaves
from cmcgs_torch.experiments.play.episodes import timed
from cmcgs_torch.search import rules
from cmcgs_torch.search.kernels.cpu import backup as backup_cpu
from cmcgs_torch.search.kernels.cpu import refit as fit_cpu
from cmcgs_torch.search.kernels.cpu import select as select_cpu
from cmcgs_torch.search.kernels.cpu import widen as widen_cpu
from cmcgs_torch.search.kernels.cuda import launch
from cmcgs_torch.search.phases import backup, select, widen
from cmcgs_torch.search.phases import refit as fit

STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4]])
SHORT = {"budget": 600, "num_trajectories": 20, "buffer_size": 60, "expansion_threshold": 10}
SHORT |= {"initial_depth": 2, "max_depth": 4, "rollout_length": 1}


def plan(model=drift, settings=(), **options):
    config = CMCGSConfig(**SHORT | dict(settings))
    return CMCGS(model, [-1, -1], [1, 1], config=config, seed=0, **options).plan(STATE)


def to_go(rewards):
    return rewards.flip(1).cumsum(1).flip(1)


class Empty(Bandit):
    pass


class Mean(Bandit):
    def mean(self, history, config):
        return super().mean(history, config)


class Sample(Bandit):
    def sample(self, visit, config):
        return super().sample(visit, config)


def white_noise(shape, generator):
    return torch.randn(shape, generator=generator)


OWN = {
    "an empty subclass": ({"bandit": Empty()}, {}),
    "mean": ({"bandit": Mean()}, {"refit": "Mean does not have the mean and variance of Bandit"}),
    "sample": ({"bandit": Sample()}, {"selection": "Sample has its own sample or greedy"}),
    "credit": ({"credit": to_go}, {}),
    "noise": ({"noise": white_noise}, {}),
    "cluster": (
        {"cluster": lambda points, *_: (points[..., 0] > 0).long()},
        {"widening": "the clustering is not Ward's"},
    ),
}


@pytest.mark.parametrize("kind", OWN)
def test_replacing_one_rule_leaves_the_other_phases_on_their_kernels(kind, monkeypatch, weights):
    def run(kernels):
        """The kernels that were called, and what the planner says of them."""
        spies = {name: mock.Mock(wraps=getattr(*place)) for name, place in kernels.items()}
        for name, place in kernels.items():
            spies[name].signatures = getattr(getattr(*place), "signatures", None)
            monkeypatch.setattr(*place, spies[name])
        world, config = planet.load(weights, precision="fp32"), CMCGSConfig(**SHORT)
        planner = CMCGS(world.imagine, [-1], [1], config=config, features=world.features, **options)
        planner(world.initial(2))
        reasons = {x: planner.kernels[x].partition("torch: ")[2] for x in kernels}
        assert {name: reason for name, reason in reasons.items() if reason} == expected
        assert {name for name, spy in spies.items() if spy.called} == kernels.keys() - expected

    options, expected = OWN[kind]
    on_cpu = {"selection": (select_cpu, "choose"), "backup": (backup_cpu, "backup")}
    run(on_cpu | {"widening": (widen_cpu, "mark_due"), "refit": (fit_cpu, "refit")})
    names = {"selection": "simulate", "backup": "backup", "widening": "widen", "refit": "refit"}
    with as_on_a_gpu(lambda *_: 1):
        run({phase: (launch, name) for phase, name in names.items()})


@pytest.mark.parametrize(
    ("settings", "dtype", "variable", "reason"),
    [
        ({}, torch.float64, "1", "kernels take float32, and the actions are torch.float64"),
        ({}, torch.float32, "0", "CMCGS_KERNELS=0"),
        ({"compile": True}, torch.float32, "1", "compile=True compiles it"),
    ],
)
def test_a_decision_without_kernels_says_why(settings, dtype, variable, reason, monkeypatch):
    monkeypatch.setenv("CMCGS_KERNELS", variable)
    monkeypatch.setattr("cmcgs_torch.core.runtime.accelerator.compile_region", lambda x: x)
    planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig(**SHORT, **settings))
    assert planner.kernels == {}
    planner(STATE.to(dtype))
    assert {*planner.kernels.values()} == {f"torch: {reason}"}


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_rules_that_restate_the_papers_give_its_search(model, path):
    """Each takes one phase off its fast path, so this holds the fast paths to the methods."""
    given = (model, {"discount": 0.9, "epsilon": 0.5, "noise_exponent": 1})
    value = {"value": lambda s: s[:, 0]}
    own = {"credit": lambda rewards: rewards.sum(1, True).expand_as(rewards), "noise": white_noise}
    for options in (own, {"bandit": Mean()}, {"bandit": Sample()}):
        found, expected = (leaves(plan(*given, **value, **x)) for x in (options, {}))
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("owner", "name", "edit", "field"),
    [
        (
            Bandit,
            "mean",
            lambda self, history, config: history.previous_mean * 0 + 0.25,
            "action_mean",
        ),
        (
            rules.History,
            "weighted_mean",
            lambda self, _: self.previous_mean * 0 + 0.25,
            "action_mean",
        ),
        (Bandit, "variance", lambda self, history, mean, config: mean * 0 + 0.0625, "action_std"),
        (Bandit, "sample", lambda self, visit, config: visit.normal * 0 + 0.25, "sample_actions"),
        (fit, "_states", lambda _, __, count: (count * 0 + 0.25,) * 2, "state_mean"),
    ],
)
@pytest.mark.filterwarnings("ignore:could not use the kernel")
def test_a_patched_formula_counts_on_every_path(owner, name, edit, field, path, monkeypatch):
    monkeypatch.setattr(owner, name, edit)
    assert (getattr(plan().graph, field)[:, 0, 0] == 0.25).all()
    with as_on_a_gpu(lambda *_: 1):
        assert (getattr(plan().graph, field)[:, 0, 0] == 0.25).all()


def halved(function):
    """A phase whose graph has half the returns."""

    def edited(*given):
        graph = function(*given)
        return graph._replace(samples=graph.samples._replace(returns=graph.samples.returns / 2))

    return edited


@pytest.mark.parametrize(
    ("phase", "owner", "name", "value"),
    [
        ("refit", fit, "MIN_ELITES", 15),
        ("refit", fit, "MAX_ACTION_STD", 0.3),
        ("refit", fit, "MIN_STATE_STD", 0.9),
        (
            "selection",
            select,
            "_neg_log_likelihood",
            lambda *x, f=select._neg_log_likelihood: -f(*x),
        ),
        ("backup", backup, "backup", halved(backup.backup)),
        ("widening", widen, "apply_clusters", halved(widen.apply_clusters)),
    ],
)
def test_an_edited_phase_leaves_its_kernel_and_says_so(phase, owner, name, value, monkeypatch):
    def sequences():
        planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig(**SHORT), seed=0)
        return [planner.plan(STATE).sequence for _ in range(3)], planner.kernels

    before, _ = sequences()
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(RuntimeWarning, match=f"kernel for the {phase}, so it runs in torch") as said:
        found, kernels = sequences()
    assert len(said) == 1
    assert kernels.pop(phase).startswith("torch: its result differs")
    assert list(kernels.values()).count("Numba") == 3
    monkeypatch.setenv("CMCGS_KERNELS", "0")
    torch.testing.assert_close(found[2], sequences()[0][2], atol=1e-3, rtol=0)
    assert not torch.allclose(found[2], before[2], atol=1e-2)


def test_the_checks_end_after_two_decisions_and_count_as_compiling(monkeypatch):
    def slowly(*given, real=checker.check_on_cpu):
        clock[0] += 100
        return real(*given)

    clock, spent = [0.0], []
    monkeypatch.setattr(checker, "check_on_cpu", slowly)
    monkeypatch.setattr(checker, "time", mock.Mock(perf_counter=lambda: clock[0]))
    for name in ("core.deadline.now", "experiments.play.episodes.now"):
        monkeypatch.setattr(f"cmcgs_torch.{name}", lambda: clock[0])
    planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig(**SHORT, time_limit=1), seed=0)
    for _ in range(4):
        found, seconds = timed(planner, STATE)
        assert (seconds, found.model_steps[0] > 500) == (0, True)
        spent.append(planner.compile_seconds)
    assert 0 < spent[0] < spent[1] == spent[3] == clock[0]


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_kernel_stays_where_only_torchs_float32_overflows(scale):
    config = CMCGSConfig(**SHORT)
    planner = CMCGS(drift, [-1, -1], [1, 1], config=config, features=lambda x: scale * x, seed=0)
    planner(STATE)
    assert list(planner.kernels.values()).count("Numba") == 4


@pytest.mark.parametrize("preset", ["planet", "fast", "auto"])
@pytest.mark.parametrize(
    "reward",
    [
        lambda x: 0 * x,
        torch.round,
        lambda x: 1e4 + 1e-3 * x,
        lambda x: x.where(x > -0.8, torch.nan),
        lambda x: x.where(x > -0.8, -torch.inf),
    ],
    ids=["flat", "tied", "far from zero", "nan", "-inf"],
)
def test_an_odd_reward_raises_no_false_alarm(preset, reward):
    def model(state, action):
        return state + action, reward(action[:, 0])

    config = getattr(CMCGSConfig, preset)(budget=3000)
    for constraint in (None, lambda _, action: action[:, 1]):
        planner = CMCGS(model, [-1, -1], [1, 1], config=config, constraint=constraint, seed=0)
        planner(STATE), planner(STATE)
        assert list(planner.kernels.values()).count("Numba") == (8 if preset == "auto" else 4)


@pytest.mark.slow
def test_an_edit_of_the_source_counts_on_the_kernels(tmp_path):
    source = tmp_path / "rules.py"
    shutil.copy(rules.__file__, source)
    old = "return history.weighted_mean(history.elite)"
    source.write_text(source.read_text("utf-8").replace(old, f"{old} * 0 + 0.25"), "utf-8")
    code = f"""
import torch, cmcgs_torch.search
cmcgs_torch.search.__path__.insert(0, {str(tmp_path)!r})
from cmcgs_torch import CMCGS, CMCGSConfig
model = lambda state, action: (state, action[:, 0])
planner = CMCGS(model, [-1], [1], config=CMCGSConfig(budget=2000))
print(planner.plan(torch.zeros(1, 1)).graph.action_mean[0, 0, 0].item())"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "0.25\n"


def counter(state, action):
    """The reward of step t is t + 1 and the action. It ends after a first action above 0.5."""
    return state + 1, state[:, 0] + 1 + action[:, 0], (state[:, 0] == 0) & (action[:, 0] > 0.5)


def test_each_layer_stores_the_credit_of_the_discounted_rewards_and_the_value(path):
    seen = []
    config = CMCGSConfig(**SHORT | {"budget": 60, "discount": 0.5})
    options = {"credit": lambda r: seen.append(r) or to_go(r), "value": lambda s: s[:, 0] * 0 + 80}
    graph = (
        CMCGS(counter, [-1], [1], config=config, seed=0, **options).plan(torch.zeros(1, 1)).graph
    )
    first, second = graph.sample_actions[0, :2, :20, 0].clamp(-1, 1)
    rewards, going = seen[0][0], first <= 0.5
    assert rewards.shape == (3, 20) and 0 < going.sum() < 20
    torch.testing.assert_close(rewards[0], 1 + first)
    assert not rewards[1:, ~going].any()
    torch.testing.assert_close(rewards[1, going], 0.5 * (2 + second[: going.sum()]))
    assert ((rewards[2, going] - 0.25 * 3 - 10).abs() <= 0.25).all()
    torch.testing.assert_close(graph.sample_returns[0, 0, :20], rewards.sum(0))
    torch.testing.assert_close(graph.sample_returns[0, 1, : going.sum()], rewards[1:, going].sum(0))


def test_a_bandit_sees_each_steps_reward_and_the_policy_that_it_replaces(path):
    class Watching(Bandit):
        def mean(self, history, config):
            stored = history.member.any(2)
            steps = torch.arange(1.0, 5)[:, None] + history.actions[..., 0].clamp(-1, 1)
            torch.testing.assert_close(history.rewards[stored], steps[stored])
            assert (history.returns[stored] > history.rewards[stored]).all()
            previous.append(history.previous_mean[0, 0, 0, 0].item())
            return history.previous_mean + 0.125

    previous, config = [], CMCGSConfig(**SHORT)
    planner = CMCGS(lambda *x: counter(*x)[:2], [-1], [1], config=config, bandit=Watching(), seed=0)
    planner(torch.zeros(1, 1))
    assert previous == [0.125 * number for number in range(len(previous))] != [0]


def test_the_noise_rule_gives_all_of_an_iterations_actions(path):
    def noise(shape, generator):
        assert shape[1:] == (2, 20, 2) and isinstance(generator, torch.Generator)
        return torch.full(shape, 0.5, dtype=torch.float64)

    def model(state, action):
        actions.append(action.unique().tolist())
        return drift(state, action)

    actions = []
    plan(model, {"budget": 60}, noise=noise)
    assert actions == [[0.5], [0.5], [pytest.approx(0.3829, abs=1e-4)]]  # 2 Φ(0.5) - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"credit": "to go"}, "credit is 'to go'; expected a function"),
        ({"credit": lambda rewards: rewards.sum(1)}, r"credit returned \[2, 20\].*\[2, 3, 20\]"),
        ({"noise": lambda *_: torch.zeros(3)}, r"noise returned \[3\].*\[3, 2, 20, 2\]"),
    ],
)
def test_a_bad_rule_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plan(**options)


def test_a_trajectory_without_a_finite_credit_is_not_stored(path):
    found = plan(credit=lambda r: r.masked_fill(torch.arange(r.shape[2]) % 2 == 0, torch.nan))
    assert found.graph.sample_returns[found.graph.sample_node >= 0].isfinite().all()
    assert found.expected_return.isfinite().all()


@pytest.mark.parametrize(("name", "lines"), [("bandit", 2), ("credit", 2), ("planner", 2)])
def test_the_examples_run_and_the_manual_shows_or_links_them(name, lines, capsys, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    text = (path := ROOT / f"examples/{name}.py").read_text("utf-8")
    runpy.run_path(str(path), run_name="__main__")
    assert len(set(capsys.readouterr().out.splitlines())) == lines
    assert len(text.splitlines()) <= 30
    page = (ROOT / "docs/extending.md").read_text("utf-8")
    assert text in page or f"(../examples/{name}.py)" in page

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
from cmcgs_torch.core.states import leaves
from cmcgs_torch.search import (
    backup_cpu,
    fit,
    fit_cpu,
    kernels_cuda,
    rules,
    select_cpu,
    shipped,
    widen_cpu,
)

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


def test_the_digests_are_those_of_todays_formulas():
    """If one was changed on purpose, change its kernels too, and then take the new digest."""
    paper, soft = (
        shipped.digests(x, rules.whole_return, rules.white_noise)
        for x in (Bandit(), rules.Softmax())
    )
    assert paper | {"softmax": soft["refit"]} == shipped.DIGESTS


OWN = {
    "an empty subclass": ({"bandit": Empty()}, None),
    "mean": ({"bandit": Mean()}, "refit"),
    "sample": ({"bandit": Sample()}, "simulate"),
    "credit": ({"credit": to_go}, None),
    "noise": ({"noise": lambda shape, generator: rules.white_noise(shape, generator)}, None),
    "cluster": ({"cluster": lambda points, *_: (points[..., 0] > 0).long()}, "widen"),
}


@pytest.mark.parametrize("kind", OWN)
def test_replacing_one_rule_leaves_the_other_phases_on_their_kernels(kind, monkeypatch, weights):
    def used(kernels):
        spies = {name: mock.Mock(wraps=getattr(*place)) for name, place in kernels.items()}
        for name, place in kernels.items():
            spies[name].signatures = getattr(getattr(*place), "signatures", None)
            monkeypatch.setattr(*place, spies[name])
        world, config = planet.load(weights, precision="fp32"), CMCGSConfig(**SHORT)
        planner = CMCGS(world.imagine, [-1], [1], config=config, features=world.features, **options)
        planner(world.initial(2))
        return {name for name, spy in spies.items() if spy.called}

    options, replaced = OWN[kind]
    on_cpu = {"simulate": (select_cpu, "choose"), "back_up": (backup_cpu, "store")}
    on_cpu |= {"widen": (widen_cpu, "mark_due"), "refit": (fit_cpu, "refit")}
    assert used(on_cpu) == set(on_cpu) - {replaced}
    with as_on_a_gpu(lambda *_: 1):
        assert used({name: (kernels_cuda, name) for name in on_cpu}) == set(on_cpu) - {replaced}


@pytest.mark.parametrize("model", [drift, drift_until_far])
def test_rules_that_restate_the_papers_give_its_search(model, path):
    """Each takes one phase off its fast path, so this holds the fast paths to the methods."""
    given = (model, {"discount": 0.9, "epsilon": 0.5, "noise_exponent": 1})
    value = {"value": lambda s: s[:, 0]}
    own = {"credit": lambda rewards: rules.whole_return(rewards), **OWN["noise"][0]}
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
        (rules, "whole_return", lambda rewards: rewards * 0 + 0.25, "sample_returns"),
        (fit, "_states", lambda _, __, count: (count * 0 + 0.25,) * 2, "state_mean"),
    ],
)
def test_a_patched_formula_counts_on_every_path(owner, name, edit, field, path, monkeypatch):
    monkeypatch.setattr(owner, name, edit)
    assert (getattr(plan().graph, field)[:, 0, 0] == 0.25).all()
    with as_on_a_gpu(lambda *_: 1):
        assert (getattr(plan().graph, field)[:, 0, 0] == 0.25).all()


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
def test_the_examples_run_and_stand_in_the_manual(name, lines, capsys, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.play.matching._SECONDS", 0)
    text = (path := ROOT / f"examples/{name}.py").read_text("utf-8")
    runpy.run_path(str(path), run_name="__main__")
    assert len(set(capsys.readouterr().out.splitlines())) == lines
    assert len(text.splitlines()) <= 30
    assert text in (ROOT / "docs/extending.md").read_text("utf-8")

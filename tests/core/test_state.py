"""What a planner keeps between decisions, and what a new config or a new model changes."""

import inspect
import sys
from dataclasses import fields, replace

import pytest
import torch
from fakes import drift

from cmcgs_torch import CEM, CMCGS, MPPI, CEMConfig, CMCGSConfig, MPPIConfig
from cmcgs_torch.clustering import methods
from cmcgs_torch.core.states import leaves

STATE = torch.tensor([[0.1, -0.3], [1.2, 0.4]])
HEADS = {"value": lambda s: s[:, 0], "policy": torch.sin}
SMALL = {"budget": 1500, "expansion_threshold": 10, "buffer_size": 60}


def make(kind, config, **options):
    return kind(drift, [-1, -1], [1, 1], config=config, seed=0, **options)


def plans(planner, count=3, roots=STATE):
    return leaves([planner.plan(roots + step / 10).sequence for step in range(count)])


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        (CMCGS, CMCGSConfig(**SMALL), CMCGSConfig.auto(budget=600)),
        (CMCGS, CMCGSConfig.auto(budget=600), CMCGSConfig.fast(budget=600)),
        (CMCGS, CMCGSConfig.fast(budget=600), CMCGSConfig(**SMALL, bandit="weighted-mean")),
        (CMCGS, CMCGSConfig(**SMALL), CMCGSConfig(**SMALL, clustering="complete")),
        (CMCGS, CMCGSConfig(**SMALL, value_weight=0, policy_share=0), CMCGSConfig(**SMALL)),
        (CMCGS, CMCGSConfig(**SMALL), CMCGSConfig(**SMALL, value_weight=0.2, policy_share=0)),
        (MPPI, MPPIConfig(budget=600), MPPIConfig(budget=600, initial_std=0.1)),
        (MPPI, MPPIConfig(budget=600), MPPIConfig(budget=600, warm_start=False)),
    ],
)
def test_a_new_config_plans_as_a_new_planner_does(kind, old, new):
    planner = make(kind, old, **HEADS)
    plans(planner, 2)
    planner.config = new
    planner.seed(0)
    torch.testing.assert_close(plans(planner), plans(make(kind, new, **HEADS)), atol=0, rtol=0)


def test_a_new_budget_in_the_config_keeps_the_warm_start():
    one, other = (make(MPPI, MPPIConfig(budget=600)) for _ in range(2))
    one(STATE), other(STATE)
    one.config = replace(one.config, budget=900)
    assert torch.equal(one(STATE), other.plan(STATE, budget=900).action)


def test_a_config_that_cannot_apply_is_refused_and_changes_nothing(monkeypatch):
    planner, untouched = (make(CMCGS, CMCGSConfig.fast(budget=600)) for _ in range(2))
    planner(STATE), untouched(STATE)
    with pytest.raises(ValueError, match="config is a CEMConfig, and CMCGS takes a CMCGSConfig"):
        planner.config = CEMConfig()
    monkeypatch.setitem(sys.modules, "sklearn.cluster", None)
    methods.by_name.cache_clear()
    with pytest.raises(ValueError, match="needs scikit-learn"):
        planner.config = CMCGSConfig(clustering="single")
    assert torch.equal(planner(STATE), untouched(STATE))


@pytest.mark.parametrize("name", ["model", "value", "policy", "constraint", "features", "config"])
def test_only_a_new_function_or_config_renews_what_is_compiled(name):
    class Counting(CMCGS):
        decisions = 0

        def _plan(self, decision):
            self.decisions += 1000
            budgets.append(self.config.budget)
            return super()._plan(decision)

    budgets, config = [], CMCGSConfig(**SMALL)
    planner = make(Counting, config, **HEADS, constraint=lambda s, a: s[:, 0] - 9)
    cache = planner._runtime()
    planner(STATE), planner.plan(STATE, budget=700), planner.reset(), planner(STATE)
    assert (planner._runtime() is cache, budgets) == (True, [1500, 700, 1500])
    old, seconds = getattr(planner, name), planner.compile_seconds
    setattr(planner, name, replace(old) if name == "config" else lambda *x: old(*x))
    assert planner._runtime() is not cache
    assert planner.compile_seconds == seconds > 0


def test_a_search_cannot_change_its_problem():
    class Meddling(CEM):
        def _plan(self, decision):
            decision.problem.value_weight = 2

    with pytest.raises(AttributeError, match="value_weight"):
        make(Meddling, CEMConfig(budget=100))(STATE)


OTHER = {
    "splitting": "evidence",
    **{"clustering": "single", "covariance": "full", "num_top": 2, "top_noise": 0.5, "alpha": 30},
    **{"elite_ratio": 0.9, "beta": 0.1, "uniform_share": 0.9, "bandit_temperature": 3},
    **{"feedback_pull": 0.1, "feedback_ridge": 9, "sweep_depth": 0},
}


@pytest.mark.parametrize("preset", ["auto", "fast", "discrete", "planet", "control", "toy"])
def test_help_names_the_presets_that_read_a_field(preset):
    entries = " ".join(inspect.getdoc(CMCGSConfig).split())
    assert all(f" {x.name}: {x.metadata['help']}" in entries for x in fields(CMCGSConfig))
    assert {x.name for x in fields(CMCGSConfig) if x.metadata["only"]} == OTHER.keys()
    sizes = {"planet": SMALL, "control": {"budget": 900, "expansion_threshold": 10}}
    # Among many roots, the good states of some fall into groups, which auto waits for.
    roots = torch.linspace(-2, 2, 32).view(-1, 2) if preset == "auto" else STATE
    config = getattr(CMCGSConfig, preset)(**sizes.get(preset, {}))
    usual = plans(make(CMCGS, config), 2, roots)
    for name, value in OTHER.items():
        readers = entries.partition(f" {name}: ")[2].partition("so by: ")[2].partition(".")[0]
        if name == "sweep_depth":  # which acts only on a model that falls, as in test_depth.py
            assert readers == "auto"
            continue
        value = "samples" if getattr(config, name) == "evidence" else value
        found = plans(make(CMCGS, replace(config, **{name: value})), 2, roots)
        same = all(torch.allclose(a, b, atol=1e-3) for a, b in zip(found, usual, strict=True))
        assert (preset in readers.split(", ")) == (not same), name

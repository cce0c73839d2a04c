"""What each baseline adds to the contract."""

import math
from collections import Counter
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
from fakes import drift, kaixhin_checkpoint

from cmcgs_torch import (
    ICEM,
    MCTSPW,
    MPPI,
    VOOT,
    CEMConfig,
    ICEMConfig,
    MCTSAbs,
    MCTSAbsConfig,
    MCTSPWConfig,
    MPPIConfig,
    VOOTConfig,
)
from cmcgs_torch.experiments.grid.planners import PLANNERS, make_config

SEARCHES = [name for name, entry in PLANNERS.items() if entry.searches]


def make(name, model, **overrides):
    config = make_config(name, "control", overrides)
    return resolve_name(PLANNERS[name].planner)(model, [-1], [1], config=config, seed=0)


def recorded(model):
    calls = []

    def run(state, action):
        calls.append((state.clone(), action.clone()))
        return model(state, action)

    return run, calls


def invest(state, action):
    """A first action a costs a + a², and pays 2a later: 0.5 is best, and -0.5 is greedy."""
    time, stock, a = state[:, 0], state[:, 1], action[:, 0]
    reward = torch.where(time == 0, -a - a * a, 2 * stock)
    return torch.stack([time + 1, a], dim=1), reward, time >= 1


@pytest.mark.parametrize("name", SEARCHES)
def test_a_delayed_optimum_is_found_and_the_budget_is_spent(name):
    planner = make(name, invest, budget=1500, discount=1, bandit_temperature=0.05)
    plan = planner.plan(torch.zeros(3, 2))
    torch.testing.assert_close(plan.action, torch.full((3, 1), 0.5), atol=0.15, rtol=0)
    least = 2 / 3 if name == "cmcgs-auto" else 0.7  # a third of the budget is one of its iterations
    assert ((plan.model_steps > least * 1500) & (plan.model_steps <= 1500)).all()


def test_all_of_them_play_planet(cli, weights):
    torch.save(kaixhin_checkpoint(embedding=8, observations=5), weights)  # which needs no frames
    line = "compare cartpole-swingup --budget 100 --max-decisions 2 --episodes 1 --workers 1"
    status, out, _ = cli(
        line, "--checkpoint", weights, "--action-repeat", 8, "--planners", *SEARCHES
    )
    assert status == 0
    assert [row.split()[1] for row in out.splitlines()[1 : 1 + len(SEARCHES)]] == SEARCHES


def test_cem_has_the_papers_ten_iterations_of_fifty_at_5000_steps():
    shapes = [CEMConfig.control(budget=budget) for budget in (5000, 1000)]
    assert [(c.horizon, c.num_iterations, c.population) for c in shapes] == [
        (10, 10, 50),
        (10, 4, 25),
    ]


def count_time(state, action):
    return state + torch.cat([torch.ones_like(action), action], dim=1), -action[:, 0].square()


def root_actions(calls):
    return [action.item() for state, action in calls if state[0, 0] == 0]


def test_progressive_widening_gives_the_root_its_formulas_actions():
    model, calls = recorded(count_time)
    MCTSPW(model, [-math.inf], [math.inf], config=MCTSPWConfig(budget=3000, discount=0), seed=0)(
        torch.zeros(1, 2)
    )
    visits = Counter(actions := root_actions(calls))
    assert len(visits) == math.ceil(3 * len(actions) ** 0.6)
    assert abs(visits.most_common(1)[0][0]) < 0.3


def test_voot_evaluates_each_action_five_times_and_closes_in_on_the_best():
    model, calls = recorded(count_time)
    config = VOOTConfig(budget=3000, horizon=2, discount=0)
    VOOT(model, [-math.inf], [math.inf], config=config, seed=0)(torch.zeros(1, 2))
    assert set(Counter(root_actions(calls)[:200]).values()) == {5}
    # 40% are drawn from the best cell, and 4% of the others land there by chance.
    assert np.mean(np.abs(root_actions(calls)) < 0.05) == pytest.approx(0.42, abs=0.08)


def test_abstractions_merge_equal_outcomes_so_that_the_tree_gets_deep():
    def lock(state, action):
        """Only four positive actions in a row pay, and a rollout does not get that far."""
        after = torch.stack([state[:, 0] + 1, state[:, 1] + (action[:, 0] > 0)], dim=1)
        return after, (after[:, 1] == 4).float(), after[:, 0] == 4

    config = MCTSAbsConfig(budget=400, rollout_length=0)
    assert (MCTSAbs(lock, [-1], [1], config=config, seed=0)(torch.zeros(12, 2)) > 0).all()


def test_mppi_equals_its_formula_and_shifts_its_plan():
    model, calls = recorded(drift)
    config = MPPIConfig(budget=400, horizon=4, temperature=0.5, noise_scale=0.1, tryout="never")
    planner, root = MPPI(model, [-9, -9], [9, 9], config=config, seed=0), torch.zeros(1, 2)
    action = planner(root)
    returns = sum(drift(*call)[1] for call in calls).numpy()
    weights = np.exp(returns / (0.5 * returns.std()))
    plan = np.stack([np.average(actions, 0, weights) for _, actions in calls])
    np.testing.assert_allclose(action[0], plan[0], atol=1e-4)
    planner(root)
    means = torch.stack([actions.mean(0) for _, actions in calls[4:]])
    np.testing.assert_allclose(means, [*plan[1:], plan[-1]], atol=0.3)


def test_icem_shrinks_its_population_tries_its_mean_and_replays_its_elites():
    model, calls = recorded(drift)
    config = ICEMConfig(budget=1220, horizon=4, iterations=3, final_action="best", elites_kept=0.3)
    planner = ICEM(model, [-1, -1], [1, 1], config=config, seed=0)
    action = planner(torch.zeros(1, 2))
    waves = [calls[start : start + 4] for start in (0, 4, 8)]
    assert [len(wave[0][0]) for wave in waves] == pytest.approx([125, 100, 80], abs=1)
    returns = torch.cat([sum(drift(*call)[1] for call in wave) for wave in waves])
    sequences = torch.cat([torch.stack([a for _, a in wave], dim=1) for wave in waves])
    best = sequences[returns.topk(3).indices]
    torch.testing.assert_close(action[0], best[0, 0])
    planner(torch.zeros(1, 2))
    torch.testing.assert_close(torch.stack([a[:3] for _, a in calls[12:15]], dim=1), best[:, 1:])

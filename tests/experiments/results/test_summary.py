import numpy as np
import pytest
from scipy import stats

from cmcgs_torch.experiments.report.formats import closing_table
from cmcgs_torch.experiments.results import across
from cmcgs_torch.experiments.results.intervals import estimate, mean_of_tasks, stratified
from cmcgs_torch.experiments.results.summary import summarise


def record(planner, seed, value, seconds=0.1):
    rest = {"model_steps_per_decision": 1000, "seconds_per_decision": seconds}
    return {"task": "a-b", "planner": planner, "seed": seed, "return": value, **rest}


def test_three_episodes_get_students_interval_and_skewed_ones_the_bootstraps():
    few = [500, 560, 590]
    assert estimate(few)[1:] == pytest.approx(
        stats.t.interval(0.95, 2, 550, stats.sem(few)), rel=1e-4
    )
    skewed = np.array([0.0] * 97 + [100] * 3)
    assert estimate(skewed).high == pytest.approx(stats.binom.ppf(0.975, 100, 0.03))


def test_differences_are_paired_by_seed():
    records = [record("cmcgs", seed, 100 * seed) for seed in (1, 2, 3)]
    records += [record("cem", seed, 100 * seed - 7) for seed in (3, 9, 1, 2)]
    assert summarise(records)[1].difference == (-7, -7, -7)


def test_the_table_says_what_it_cannot_support():
    records = [record("cmcgs", 0, 500) | {"leads": True}, record("cem", 0, 400, seconds=0.08)]
    table = closing_table(summarise(records))
    assert table.splitlines()[2].split() == [
        "a-b",
        "cem",
        "400.0",
        "400.0",
        "1",
        "-100.0",
        "1,000",
        "80.0",
    ]
    assert "no interval" in table
    assert "80% of cmcgs's time. That is NOT equal time." in table


@pytest.mark.parametrize("episodes", [7, 12])
def test_the_interquartile_mean_covers_a_plain_stratified_bootstrap(episodes):
    def trimmed(tasks):
        return stats.trim_mean(np.concatenate(tasks), 0.25)

    random = np.random.default_rng(episodes)
    tasks = [(random.exponential(5, episodes) + task % 3).round() for task in range(6)]  # with ties
    found = stratified(across.interquartile_mean, tasks)
    assert found.mean == pytest.approx(trimmed(tasks))
    resampled = [trimmed([random.choice(x, episodes) for x in tasks]) for _ in range(2000)]
    low, high = np.quantile(resampled, [0.025, 0.975])
    slack = 0.07 * (high - low)
    assert low - 6 * slack < found.low < low + slack
    assert high - slack < found.high < high + 6 * slack


def test_the_mean_of_two_tasks_has_welchs_interval_with_one_degree_less():
    x, y = np.random.default_rng(0).normal([[5], [9]], 1, (2, 8))
    welch = stats.ttest_ind(x, -y, equal_var=False)  # of their sum
    mean = (x.mean() + y.mean()) / 2
    ends = stats.t.interval(0.95, welch.df - 1, mean, mean / welch.statistic)
    assert mean_of_tasks([x, y]) == pytest.approx((mean, *ends))


def test_the_probability_of_improvement_is_mann_whitneys():
    x, y = [1, 4, 4, 9], [0, 4, 5, 5, 11]
    expected = stats.mannwhitneyu(x, y).statistic / 20
    assert across.improvement([x], [y]).mean == pytest.approx(expected)


def test_each_task_counts_the_same_and_a_planner_needs_all_of_them():
    played = {"a": (2, 200), "b": (8, 300)}
    records = [
        record(planner, seed, value + 10 * seed * (task == "a") - gap) | {"task": task}
        for task, (count, value) in played.items()
        for planner, gap in [("cem", 20), ("cmcgs", 0), *[("mppi", 0)] * (task == "a")]
        for seed in range(count)
    ]
    cem, cmcgs = across.across_tasks(summarise(records))
    assert (cmcgs.mean.mean, cmcgs.episodes, cmcgs.difference) == (252.5, 10, None)
    assert (cem.reference, cem.improvement[:2]) == ("cmcgs", (0, 0))
    assert cem.difference == pytest.approx((-20, -20, -20))

import numpy as np
import pytest
from scipy import stats

from cmcgs_torch.experiments.report.formats import closing_table
from cmcgs_torch.experiments.results import across
from cmcgs_torch.experiments.results.intervals import estimate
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


def plain_improvement(*samples):
    xs, ys = samples[: len(samples) // 2], samples[len(samples) // 2 :]
    pairs = zip(xs, ys, strict=True)
    return np.mean([np.mean(np.sign(np.subtract.outer(x, y)) + 1) / 2 for x, y in pairs])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (across.mean, lambda *xs: np.mean([np.mean(x) for x in xs])),
        (across.interquartile_mean, lambda *xs: stats.trim_mean(np.concatenate(xs), 0.25)),
        (across.improvement, plain_improvement),
    ],
    ids=["mean", "interquartile mean", "improvement"],
)
@pytest.mark.parametrize("episodes", [7, 12])
def test_statistics_across_tasks_equal_a_plain_stratified_bootstrap(ours, theirs, episodes):
    random = np.random.default_rng(episodes)
    tasks = [(random.exponential(5, episodes) + task % 3).round() for task in range(6)]  # with ties
    found = across.stratified(ours, tasks)
    assert found.mean == pytest.approx(theirs(*tasks))
    resampled = [theirs(*(random.choice(x, episodes) for x in tasks)) for _ in range(2000)]
    low, high = np.quantile(resampled, [0.025, 0.975])
    assert found[1:] == pytest.approx((low, high), abs=0.07 * (high - low))


def test_the_probability_of_improvement_is_mann_whitneys():
    x, y = [1, 4, 4, 9], [0, 4, 5, 5, 11]
    expected = stats.mannwhitneyu(x, y).statistic / 20
    assert across.stratified(across.improvement, [x, y]).mean == pytest.approx(expected)


def test_each_task_counts_the_same_and_a_planner_needs_all_of_them():
    played = {"a": (2, 100), "b": (8, 300)}
    records = [
        record(planner, seed, value + 10 * seed * (task == "a") - gap) | {"task": task}
        for task, (count, value) in played.items()
        for planner, gap in [("cem", 20), ("cmcgs", 0), *[("mppi", 0)] * (task == "a")]
        for seed in range(count)
    ]
    cem, cmcgs = across.across_tasks(summarise(records))
    assert (cmcgs.mean.mean, cmcgs.episodes, cmcgs.difference) == (202.5, 10, None)
    assert (cem.reference, cem.improvement) == ("cmcgs", (0, 0, 0))
    assert cem.difference == pytest.approx((-20, -20, -20))

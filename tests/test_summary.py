import numpy as np
import pytest
from scipy import stats

from cmcgs_torch.experiments.intervals import estimate, student_t
from cmcgs_torch.experiments.summary import closing_table, summarise


def record(planner, seed, value, seconds=0.1):
    rest = {"model_steps_per_decision": 1000, "seconds_per_decision": seconds}
    return {"task": "a-b", "planner": planner, "seed": seed, "return": value, **rest}


@pytest.mark.parametrize("freedom", [1, 2, 4, 30, 2000])
def test_students_quantile(freedom):
    assert student_t(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-4)


def test_three_episodes_get_students_interval_and_skewed_ones_the_bootstraps():
    few = [500, 560, 590]
    assert estimate(few)[1:] == pytest.approx(
        stats.t.interval(0.95, 2, 550, stats.sem(few)), rel=1e-4
    )
    skewed = np.array([0.0] * 97 + [100] * 3)
    expected = stats.bootstrap([skewed], np.mean, method="percentile").confidence_interval.high
    assert estimate(skewed).high == pytest.approx(expected)


def test_differences_are_paired_by_seed():
    records = [record("cmcgs", seed, 100 * seed) for seed in (1, 2, 3)]
    records += [record("cem", seed, 100 * seed - 7) for seed in (3, 9, 1, 2)]
    assert summarise(records)[1].difference == (-7, -7, -7)


def test_the_table_says_what_it_cannot_support():
    table = closing_table([record("cmcgs", 0, 500), record("cem", 0, 400, seconds=0.08)], "time")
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

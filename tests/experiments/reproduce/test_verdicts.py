"""The verdict rule, and the comparison with DEwCCM's baseline."""

import numpy as np
import pytest

from jcde.experiments import published
from jcde.experiments.reproduce.signed_ranks import Score, compare
from jcde.experiments.reproduce.verdicts import by_result, by_speed, rounding


def judge(fun, printed, violation=0.0):
    fun, violation = np.broadcast_arrays(np.array(fun, float), violation)
    ours = {"fun": fun, "feasible": violation == 0, "mean_violation": violation}
    return by_result(ours, printed, 25, rounding(7))


def table_row(fun):
    best, median, worst = np.sort(fun)[[0, 12, 24]]
    return {"best": best, "median": median, "worst": worst}


SOLVED = table_row([100.0] * 25)


@pytest.mark.parametrize(("misses", "expected"), [(6, "agrees"), (7, "worse")])
def test_how_many_runs_may_miss_what_the_paper_always_found(misses, expected):
    # The worst k of 50 runs are all ours with probability 25/50 × 24/49 × …: 0.011, then 0.0048.
    missed = np.arange(25) < misses
    assert judge(100 + missed, SOLVED) == expected
    assert judge([100] * 25, SOLVED, violation=1.0 * missed) == expected


@pytest.mark.parametrize(
    ("fun", "expected"), [(100.00004, "agrees"), (100.00006, "worse"), (99.99994, "better")]
)
def test_rounding_decides_nothing(fun, expected):
    assert judge([fun] * 25, SOLVED) == expected


def test_fewer_feasible_runs_are_never_better():
    two_infeasible = 1.0 * (np.arange(25) < 2)
    assert judge([0] * 25, SOLVED, two_infeasible) == "agrees"
    as_many = SOLVED | {"worst_nviol": 1, "feasible_rate_pct": 92}
    assert judge([0] * 25, as_many, two_infeasible) == "better"


def test_negligible_differences_decide_nothing():
    assert judge([9e-9] * 25, table_row([0.0] * 25)) == "agrees"
    assert judge([2e-8] * 25, table_row([0.0] * 25)) == "worse"
    assert rounding(10, decimals=6)(0.75) == 5e-7
    assert rounding(10, decimals=6)(-30665.53867) == pytest.approx(5e-6)


def test_equal_algorithms_mostly_agree_and_a_shift_is_seen():
    rng = np.random.default_rng(0)

    def share(shift, expected):
        pairs = rng.normal(size=(300, 2, 25))
        return np.mean([judge(a + shift, table_row(b)) == expected for a, b in pairs])

    assert share(0, "agrees") > 0.95
    assert share(1.5, "worse") > 0.9 and share(-1.5, "better") > 0.9


@pytest.mark.parametrize(
    ("violation", "expected"), [(0, "better"), (0.1, "better"), (0.5, "agrees"), (2, "worse")]
)
def test_infeasible_runs_rank_by_violation_whatever_their_f(violation, expected):
    printed = SOLVED | {"best_nviol": 1, "median_nviol": 1, "worst_nviol": 2, "vbar": 0.5}
    assert judge([1e9] * 25, printed, violation) == expected


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        ([11.9] * 25, "agrees"),  # the median may be anywhere from 8 to 12
        ([12.1] * 25, "worse"),
        ([7.9] * 25, "better"),
        ([10] * 18 + [19] * 7, "agrees"),  # and the worst up to 10 + 2 √24
        ([10] * 18 + [20] * 7, "worse"),
    ],
)
def test_a_mean_and_a_deviation_bound_the_other_statistics(fun, expected):
    assert judge(fun, {"best": 5, "mean": 10, "std": 2}) == expected


@pytest.mark.parametrize(
    ("problem", "evaluations", "expected"),
    [
        ("g01", np.linspace(38_000, 44_000, 25), "agrees"),
        ("g01", np.linspace(30_000, 39_000, 25), "better"),
        ("g01", [40_000] * 18 + [np.nan] * 7, "worse"),
        ("g03", [np.nan] * 25, "agrees"),  # the paper has one success
        ("g23", [np.nan] * 25, "worse"),  # and here ten
        ("g22", [np.nan] * 25, "agrees"),
        ("g22", [400_000] * 25, "better"),
    ],
)
def test_runs_without_a_success_are_the_slowest(problem, evaluations, expected):
    printed = published.row("gde_cec2006", problem=problem)
    assert by_speed(np.array(evaluations), printed, 25) == expected


@pytest.mark.parametrize("statistic", ["best", "mean"])
def test_the_paper_s_values_give_the_paper_s_wilcoxon_counts(statistic):
    def scores(algorithm):
        rows = published.rows("dewccm_cec2010", algorithm=algorithm, dim=10)
        return [Score(1 - row["marked_infeasible"], row[statistic]) for row in rows]

    found = compare(scores("DEwCCM"), scores("DE"))._asdict()
    del found["p"]
    assert found.items() <= published.row("dewccm_wilcoxon", dim=10, statistic=statistic).items()


def test_feasibility_outranks_f():
    found = compare([Score(0.5, -1e9)] * 6, [Score(1, 0)] * 6)
    assert found == (0, 0, 6, pytest.approx(2 / 2**6), "worse")


def test_every_published_table_loads():
    assert all(published.rows(table) for table in published.SOURCES)
    assert published.row("gde_cec2006", problem="g20")["success_performance"] is None
    assert published.row("gde_cec2006", problem="g25") is None
    with pytest.raises(ValueError, match="gde_cec2006"):
        published.rows("gde")

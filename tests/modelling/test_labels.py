"""Bounds and points from pandas, matched by label."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import GDE, Choice, Problem, Real, solve
from jcde.interfaces.arguments import Plan
from jcde.model.model import search_box

pd = pytest.importorskip("pandas")

LOWER, UPPER = pd.Series({"b": -5, "a": 0}), pd.Series({"a": 5, "b": 0.5})


def distance(x):
    return ((x - 3) ** 2).sum()


def test_labels_are_matched_and_printed():
    result = solve(Problem(distance, LOWER[::-1], UPPER[::-1]), 0, GDE(), max_evals=8000)
    assert_allclose(result.x, [3, 0.5], atol=1e-4)
    assert "x['b']    0.5" in str(result)


@pytest.mark.parametrize(
    "arguments",
    [
        {"lower": LOWER, "upper": UPPER},
        {"lower": LOWER, "upper": UPPER.to_dict()},
        {"lower": LOWER, "upper": UPPER.astype("Float64")},
        {"lower": LOWER, "upper": pd.Series([0.5, 5])},
        {"lower": [-5, 0], "upper": UPPER[::-1]},
        {"lower": pd.Series({1: -5, 0: 0}), "upper": pd.Series([5, 0.5])},
        {"lower": {"p": LOWER}, "upper": {"p": UPPER}},
        {"lower": {"a": -5, "b": 0}, "upper": pd.Series({"b": 5, "a": 0.5})},
        {"lower": LOWER.to_frame("p"), "upper": UPPER.to_frame("p")},
        {"lower": LOWER.to_frame("p").T, "upper": UPPER.to_frame("p").T},
        {"variables": Real(LOWER, UPPER)},
    ],
)
def test_bounds(arguments):
    assert_array_equal(search_box(Problem(None, **arguments)), [[-5, 0], [0.5, 5]])


@pytest.mark.parametrize("integer", [pd.Series({"a": True, "b": False}), {"a": True}])
def test_whole_variables(integer):
    assert Problem(None, LOWER, UPPER, integer=integer).layout.integer.tolist() == [False, True]


@pytest.mark.parametrize(
    "x0",
    [
        pd.Series({"a": 4, "b": -1}),
        {"a": 4, "b": -1},
        [pd.Series({"a": 4, "b": -1}), pd.Series({"b": -1, "a": 4})],
        pd.DataFrame({"a": [4, 4, 4], "b": -1}),
    ],
)
def test_x0(x0):
    for bounds, point in [((LOWER, UPPER), [-1, 4]), ((dict(LOWER), dict(UPPER)), [4, -1])]:
        problem = Problem(None, *bounds)
        assert_array_equal(np.unique(Plan(problem).search(x0).x0, axis=0), [point])


def test_a_table_is_a_catalogue():
    table = pd.DataFrame({"cost": [3, 2], "size": [1.5, 4]}, ["small", "large"])
    problem = Problem(lambda row: row["cost"] * row["size"], variables=Choice(table))
    assert problem.evaluate("large")[0] == 8


@pytest.mark.parametrize(
    ("upper", "message"),
    [
        (pd.Series({"a": 1, "c": 1}), r"labels of the bounds, \['b', 'a'\].*got \['a', 'c'\]"),
        (pd.Series([1, 1], ["a", "a"]), "each once"),
        (pd.Series({"a": -1, "b": 1}), r"x\['a'\].*swapped"),
    ],
)
def test_mistakes_are_named(upper, message):
    with pytest.raises(ValueError, match=message):
        Problem(None, LOWER, upper)

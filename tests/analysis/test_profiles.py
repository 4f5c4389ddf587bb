"""Profiles against closed forms, as they are drawn."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jcde
from jcde import Choice, Integer, Problem, Real

plot = pytest.importorskip("jcde.plot", exc_type=ImportError)

T = np.linspace(0, 3, 8)
Y = 1 + 2 * T + 0.2 * np.sin(7 * T + 1)


def drawn(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


@pytest.mark.slow
@pytest.mark.parametrize("black_box", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_a_linear_fit_s_profile_crosses_the_level_at_its_textbook_interval(black_box):
    variables = {"level": Real(), "slope": Real(1e-3, 1e3, log=True)}
    problem = Problem.least_squares(
        lambda x: x["level"] + x["slope"] * T - Y, variables=variables, black_box=black_box
    )
    result = jcde.solve(problem, max_evals=300)
    (axes,) = plot.profiles(problem, result, variables=["slope"], confidence=0.9).axes
    line, lines = stats.linregress(T, Y), drawn(axes)
    slopes, funs = lines["best $f$"].T
    variance = result.fun / 6
    assert_allclose(funs, result.fun + variance * ((slopes - line.slope) / line.stderr) ** 2, 1e-6)
    level = result.fun + variance * stats.t.ppf(0.95, 6) ** 2
    assert_allclose(lines["90 % confidence"][:, 1], level, 1e-6)
    assert min(funs[0], funs[-1]) > level and np.sum(funs < level) > 6
    assert axes.get_xlabel() == "x['slope']"


def test_any_problem_has_profiles_in_its_own_sense_with_gaps_where_it_is_infeasible():
    problem = Problem(
        np.sum, [-3, -3], 3, inequalities=lambda x: x @ x - 1, maximize=True, black_box=True
    )
    result = jcde.solve(problem, max_evals=300)
    lines = drawn(plot.profiles(problem, result, variables="x[0]").axes[0])
    x, funs = lines["best $f$"].T
    with np.errstate(invalid="ignore"):
        assert_allclose(funs, x + np.sqrt(1 - x**2), atol=1e-6)
    assert np.isnan(funs[-1]) and lines.keys() == {"best $f$", "answer"}


@pytest.mark.exhaustive
def test_integers_and_choices_are_drawn_at_their_values_and_fixed_variables_not_at_all():
    variables = {"n": Integer(0.5, 20), "c": Choice({"a": 5, "b": 0, "c": 1}), "k": Real(1, 1)}
    problem = Problem(lambda x: (x["n"] - 2) ** 2 + x["c"], variables=variables, black_box=True)
    choice, integer = plot.profiles(problem, jcde.solve(problem)).axes
    assert drawn(choice)["best $f$"].tolist() == [[0, 5], [1, 0], [2, 1]]
    assert [label.get_text() for label in choice.get_xticklabels()] == ["a", "b", "c"]
    assert drawn(integer)["best $f$"].tolist() == [[n, (n - 2) ** 2] for n in range(1, 7)]


def test_mistakes_are_named():
    problem = Problem(np.sum, [0, 0], 1, black_box=True)
    result = jcde.solve(problem, max_evals=20)
    for options, message in [
        ({"variables": ["y"]}, r"among \['x\[0\]'"),
        ({"confidence": 95}, "`confidence`"),
        ({"sigma": 1}, "least_squares"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            plot.profiles(problem, result, **options)
    hopeless = Problem(lambda x: jnp.nan, [0, 0], 1, black_box=True)
    with pytest.raises(ValueError, match="must be a success"):
        plot.profiles(hopeless, jcde.solve(hopeless, max_evals=20))


def test_a_simulator_is_called_only_where_it_allows():
    def cost(x):
        assert x.sum() >= 1
        return x @ x

    statement = {"inequalities": lambda x: 1 - x.sum(), "black_box": True, "keep_feasible": True}
    problem = Problem(cost, [0, 0], 2, **statement)
    result = jcde.solve(problem, 0, jcde.SQP(), x0=[1, 1])
    held, funs = drawn(plot.profiles(problem, result, variables=["x[0]"]).axes[0])["best $f$"].T
    assert_allclose(funs, held**2 + (1 - held) ** 2, atol=1e-5)
    with pytest.raises(ValueError, match="keep_feasible"):
        plot.landscape(problem)
    with pytest.raises(ValueError, match="noisy=True"):
        plot.profiles(Problem(cost, [0, 0], 2, noisy=True, **statement), result)

"""Padding is no data, and a fit that has not converged says so."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, SQP, Problem, Status, solve, uncertainty

T = np.linspace(0, 3, 24)
Y = 1 + 2 * T + 0.1 * np.sin(7 * T + 1)
LENGTHS = np.array([6, 11, 24])


def line(length, **statement):
    def residuals(x, weights):
        return weights * (x[0] + x[1] * T - Y)

    weights = (np.arange(len(T)) < length) * 1.0
    return Problem.least_squares(residuals, [-9, -9], 9, args=(weights,), **statement)


def textbook_errors(length):
    return np.sqrt(np.diag(np.polyfit(T[:length], Y[:length], 1, cov=True)[1]))[::-1]


def errors(problem, algorithm=None, **limits):
    return uncertainty(problem, solve(problem, 0, algorithm or SQP(), **limits))


def test_rows_of_zero_weight_are_no_observations(dtype):
    found = jax.jit(jax.vmap(lambda length: errors(line(length))))(LENGTHS)
    assert_array_equal(found.degrees_of_freedom, LENGTHS - 2)
    assert found.converged.all()
    close = 1e-8 if dtype == "float64" else 1e-3
    assert_allclose(found.standard_errors, list(map(textbook_errors, LENGTHS)), close)


@pytest.mark.slow
def test_nor_are_they_for_a_black_box():
    assert_allclose(errors(line(6, black_box=True)).standard_errors, textbook_errors(6), 1e-6)


def test_a_residual_that_is_zero_only_at_the_answer_is_an_observation():
    mean = Problem.least_squares(lambda x: x - np.array([1.0, 2.0, 3.0]), 2, 9)
    assert errors(mean, x0=2.0).degrees_of_freedom == 2


def test_a_fit_that_was_cut_short_says_so():
    early, late = (errors(line(24), GDE(), max_evals=budget) for budget in (200, 6000))
    assert not early.converged and "has not converged" in str(early)
    assert late.converged and "has not converged" not in str(late)


@pytest.mark.slow
def test_an_exact_fit_has_converged_whatever_its_status(dtype):
    t = T.astype(dtype)
    exact = Problem.least_squares(lambda x: x[0] + x[1] * t - (0.1 + 0.3 * t), [-9, -9], 9)
    assert errors(exact, GDE(), max_evals=20_000).converged


@pytest.mark.parametrize(
    ("lower", "upper", "limit", "start", "converged"),
    [
        (3, 9, 9, 3.0, True),
        (-9, 1, 9, 1.0, True),
        (-9, 9, 1, 1.0, True),
        (1, 9, 9, 1.0, False),
        (-9, 3, 9, 3.0, False),
        (-9, 9, 3, 3.0, False),
    ],
)
def test_a_bound_holds_a_fit_only_from_one_side(lower, upper, limit, start, converged):
    mean = Problem.least_squares(
        lambda x: x - np.array([1.0, 2.0, 3.0]), lower, upper, inequalities=lambda x: x - limit
    )
    result = jcde.solve(mean, 0, GDE(), x0=start, max_evals=1)
    assert result.status == Status.BUDGET_SPENT
    assert uncertainty(mean, result).converged == converged

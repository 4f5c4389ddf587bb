"""Inputs whose scale, start or kinks mislead a local solver. It must be right, or stall."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import SQP, Auto, Problem, Real, Reason, Status, solve

TICKS = np.arange(6.0)
LEVELS = np.array([1.2, 1.9, 2.3, 3.4, 3.7, 4.6])
(SLOPE, _), (LEAST,), *_ = np.polyfit(TICKS, LEVELS, 1, full=True)


def test_a_state_is_held_at_its_limit(dtype):
    def model(heat):
        level = 1 + jnp.cumsum(heat) / 5
        return jnp.sum((level - 3) ** 2 + heat**2 / 10), level - 1, None

    result = solve(Problem.from_model(model, [-1] * 3, 1), 0, SQP(), x0=[-1.0] * 3)
    assert result.success and result.status == Status.CONVERGED
    assert_allclose(result.fun, 12, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("algorithm", [SQP(), Auto()])
@pytest.mark.parametrize(("zero", "unit"), [(1.7e9, 1), (1e5, 1), (0, 1e-9)])
def test_a_line_against_any_clock(zero, unit, algorithm, black_box):
    problem = Problem.least_squares(
        lambda p, times: p[0] + p[1] * times - LEVELS,
        variables=Real(shape=2),
        args=(zero + unit * TICKS,),
        black_box=black_box,
    )
    result = solve(problem, 0, algorithm, x0=[1.0, 1.0])
    assert_allclose([result.fun, result.x[1] * unit], [LEAST, SLOPE], rtol=1e-3)
    assert result.status == Status.CONVERGED


def test_a_tiny_start_gives_the_scale():
    def misfit(x):
        return (1e16 * x[0] - 3) ** 2 + (x[1] - 2) ** 2

    result = solve(Problem(misfit, variables=Real(0, None, shape=2)), 0, SQP(), x0=[1e-16, 1.0])
    assert_allclose(result.x, [3e-16, 2], rtol=1e-6)


def test_a_faint_peak_is_fitted():
    def peak(p):
        return p[0] * jnp.exp(-(((np.linspace(1, 2, 60) - p[1]) / p[2]) ** 2))

    truth = np.array([3e-17, 1.45, 0.15])
    seen = np.asarray(peak(truth))
    problem = Problem.least_squares(lambda p: peak(p) - seen, variables=Real(0, None, shape=3))
    assert_allclose(solve(problem, x0=[2e-17, 1.65, 0.3]).x, truth, rtol=1e-6)


@pytest.mark.parametrize("jacobian", ["exact", "finite_difference"])
@pytest.mark.parametrize(
    ("objective", "least"), [(lambda x: -x @ x, -2), (lambda x: x[0] * x[1], -1)]
)
def test_it_leaves_a_maximum_and_a_saddle(objective, least, jacobian):
    result = solve(Problem(objective, [-1, -1], 1), 0, SQP(jacobian=jacobian), x0=[0, 0])
    assert result.status == Status.CONVERGED
    assert_allclose(result.fun, least)


def test_a_kink_that_stops_it_is_not_called_an_optimum():
    problem = Problem(lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2, [-5, -5], 5)
    result = solve(problem, 0, SQP(), x0=[-1.2, 1])
    assert result.fun < 1e-6 or (result.status, result.reason) == (Status.STALLED, Reason.KINK)


def test_max_iterations_bounds_the_work():
    valley = Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2, [-5, -5], 5)
    cut = solve(valley, 0, SQP(max_iterations=3), x0=[-1.2, 1])
    assert cut.njev == 3 and cut.status == Status.BUDGET_SPENT and "max_iterations" in cut.message
    rest = solve(valley, 0, SQP(max_iterations=100), x0=cut.x)
    assert rest.status == Status.CONVERGED and rest.fun < 1e-15
    with pytest.raises(ValueError, match="max_iterations"):
        SQP(max_iterations=0)

"""Auto where the box says little: infinite and huge bounds, and ranges over many decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import Problem, Status, solve

INF, LARGEST = np.inf, np.finfo(float).max
TIMES = np.array([500.0, 1000, 2000])


def _decay(rate):
    return jnp.square(jnp.exp(-rate * TIMES) - np.exp(-TIMES / 1000)).sum()


def _rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("bounds", [(1e-6, 1e3), (1e-6, 1e6), (0, 1e3), (0, INF)])
def test_a_rate_is_found_among_many_decades(bounds):
    result = solve(Problem(_decay, *bounds), target=1e-20)
    assert result.status == Status.TARGET_REACHED
    assert_allclose(result.x, 1e-3, rtol=1e-8)


@pytest.mark.parametrize("bound", [1e7, 1e9, 1e20, LARGEST, INF])
def test_a_huge_bound_does_no_more_harm_than_none(bound):
    result = solve(Problem(_rosenbrock, [-bound] * 2, bound))
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, 1, rtol=1e-8)
    assert result.nfev < 10_000


def _linear_program(limit):
    def model(x):
        rows = jnp.array([x[0] + x[1] - limit, x[0] + 3 * x[1] - 9, x[0] - 3])
        return -3 * x[0] - 2 * x[1], rows, None

    return Problem.from_model(model, np.zeros(2), INF)


@pytest.mark.slow
def test_a_linear_program_without_upper_bounds(dtype):
    result = solve(_linear_program(4.0))
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, [3, 1], rtol=1e-4)
    assert_allclose(result.multipliers, [2, 0, 1], atol=1e-4)


@pytest.mark.exhaustive
def test_a_linear_program_without_upper_bounds_under_jit_vmap_and_grad():
    least = jax.value_and_grad(lambda limit: solve(_linear_program(limit)).fun)
    fun, slope = jax.jit(jax.vmap(least))(jnp.array([4.0, 2.0]))
    assert_allclose(fun, [-11, -6])
    assert_allclose(slope, [-2, -3])


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [None, 5000])
def test_an_unbounded_problem_says_so_quickly(max_evals, dtype):
    problem = Problem.from_model(lambda x: (x[0], x[0] - x[1], None), [-INF] * 2, INF)
    result = solve(problem, max_evals=max_evals)
    assert result.status == Status.UNBOUNDED and not result.success
    assert result.nfev < 500 and np.isfinite(result.x).all()
    assert "without end" in result.message


@pytest.mark.parametrize("fall", [jnp.log, jnp.sqrt, jnp.square, jnp.exp])
def test_a_fall_of_any_speed_is_unbounded(fall):
    result = solve(Problem(lambda x: -fall(x), 1, INF))
    assert result.status == Status.UNBOUNDED and result.nfev < 1000


@pytest.mark.parametrize(
    ("objective", "upper", "least"),
    [
        (lambda x: 1 / x, INF, 0),
        (lambda x: x**2 / 1e40 - x, INF, -2.5e39),
        (lambda x: (x / 1e30 - 1) ** 2, INF, 0),
        (lambda x: -x, 1e20, -1e20),
    ],
    ids=["a limit", "far", "far and flat", "a far bound"],
)
def test_a_limit_or_a_far_optimum_is_not_unbounded(objective, upper, least):
    result = solve(Problem(objective, 1, upper))
    assert result.status == Status.CONVERGED and result.success
    assert_allclose(result.fun, least, rtol=1e-12, atol=1e-20)


def test_x0_gives_the_place_to_look_first():
    def well(x):
        return -jnp.exp(-jnp.square((x - 7e11) / 1e9).sum())

    result = solve(Problem(well, [-INF] * 2, INF), x0=[7.01e11, 6.99e11], max_evals=300)
    assert_allclose(result.x, 7e11, rtol=1e-8)


@pytest.mark.parametrize("bound", [LARGEST, INF])
def test_no_function_is_called_at_a_point_that_is_not_finite(bound):
    calls = []
    problem = Problem(lambda x: calls.append(x) or x[0], [-bound] * 2, bound, black_box=True)
    assert solve(problem).status == Status.UNBOUNDED
    assert np.isfinite(calls).all()


@pytest.mark.exhaustive
def test_whole_variables_without_bounds():
    near = Problem(
        lambda n: jnp.square(n - np.array([1234.4, -7])).sum(), [-INF] * 2, INF, integer=True
    )
    assert_array_equal(solve(near).x, [1234, -7])
    assert solve(Problem(lambda n: -n, 0, INF, integer=True)).status == Status.UNBOUNDED

"""An equality's tolerance is only a test, in its own units, unless the user states a band."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import GDE, SQP, Auto, Multistart, Problem, Status, solve
from jcde.problems import Benchmark


def sledge(steps, distance):
    """Rest to rest in unit time, with the least effort. Each step adds two equalities."""

    def model(x):
        place, speed = (jnp.pad(x[name], (1, 0)) for name in ("place", "speed"))
        defects = (
            jnp.diff(place) - (speed[1:] + speed[:-1]) / (2 * steps),
            jnp.diff(speed) - x["push"] / steps,
        )
        return jnp.mean(x["push"] ** 2), None, [*defects, place[-1] - distance, speed[-1]]

    lower = dict.fromkeys(("place", "speed", "push"), -np.ones(steps))
    return Problem.from_model(model, lower, 1), 12 * distance**2 / (1 - steps**-2)


@pytest.mark.parametrize("steps", [5, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_misses_do_not_add_up_along_a_trajectory(dtype, steps):
    problem, least = sledge(steps, 0.1)
    result = solve(problem)
    assert result.success and result.status == Status.CONVERGED
    assert_allclose(result.fun, least, rtol=1e-4 if dtype == np.float32 else 1e-10)


def tin(volume, **options):
    def excess(x, volume):
        return np.pi * x[0] ** 2 * x[1] - volume

    def surface(x, _):
        return x[0] * (x[0] + x[1])

    return Problem(surface, [1e-3, 1e-3], 1, equalities=excess, args=(volume,), **options)


@pytest.mark.parametrize("volume", [1e-7, 3.3e-4, 0.5])
def test_a_small_quantity_is_not_swallowed(dtype, volume):
    result = solve(tin(volume))
    assert result.success and result.status == Status.CONVERGED
    assert_allclose(np.pi * result.x[0] ** 2 * result.x[1], volume, rtol=1e-5)
    assert_allclose(result.fun, 3 * (volume / (2 * np.pi)) ** (2 / 3), rtol=1e-4)
    assert result.equality_tol < 1e-3 * volume


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SQP(), Multistart(4), Auto()])
def test_so_it_is_in_a_batch_of_any_search(algorithm):
    volumes = np.array([1e-7, 3.3e-4])
    x = jax.jit(jax.vmap(lambda v: solve(tin(v), 0, algorithm, x0=[0.1, 0.1]).x))(volumes)
    assert_allclose(np.pi * x[:, 0] ** 2 * x[:, 1], volumes, rtol=1e-5)


def test_so_it_is_in_a_black_box():
    result = solve(tin(1e-7, black_box=True))
    assert result.success
    assert_allclose(np.pi * result.x[0] ** 2 * result.x[1], 1e-7, rtol=1e-5)


@pytest.mark.slow
def test_a_paper_s_algorithm_gets_the_same_answer_in_any_unit():
    def solved(unit):
        problem = Problem(
            lambda x, _: x @ x, [0, 0], 1, equalities=lambda x, u: u * (x.sum() - 1), args=(unit,)
        )
        return solve(problem, 0, GDE(), max_evals=20_000)

    for result in map(solved, [1.0, 1e-9]):
        assert result.success and abs(result.x.sum() - 1) <= 1e-6


def test_a_stated_tolerance_is_a_band_that_the_search_uses():
    problem = Problem(jnp.sum, [0, 0], 1, equalities=lambda x: x.sum() - 1, equality_tol=0.1)
    result = solve(problem)
    assert result.success and abs(result.fun - 0.9) < 1e-9
    assert "0.1" in str(result).split("feasible")[-1]


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_two_inequalities_that_state_an_equality_are_one(dtype, unit):
    def limits(x, unit):
        balances = unit * jnp.stack([x[0] * x[1] - 0.7, x[1] * x[2] - 1.9, x @ x - x[3] ** 3])
        return balances, -3 * balances

    problem = Problem(lambda x, _: x[3], [0.1] * 4, 5, inequalities=limits, args=(unit,))
    result = solve(problem)
    assert result.success and result.status == Status.CONVERGED
    last, squares = result.x[3], 2 * np.hypot(0.7, 1.9)
    assert_allclose(last**3 - last**2, squares, rtol=1e-4)


@pytest.mark.parametrize(("kind", "is_feasible"), [(Problem, True), (Benchmark, False)])
def test_a_benchmark_s_inequalities_have_no_tolerance(kind, is_feasible):
    def limits(x):
        miss = x @ x - 2  # no float's square is 2
        return miss, -miss

    result = solve(kind(jnp.sum, [0.0], 5, inequalities=limits), 0, SQP(), x0=[1.0])
    assert result.feasible == is_feasible and result.inequalities.max() > 0

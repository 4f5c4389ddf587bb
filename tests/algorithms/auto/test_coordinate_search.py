"""Coordinate search, on problems with many basins in each variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import Auto, Problem, Status, solve
from jcde.algorithms.auto import coordinate_moves, scaling
from jcde.interfaces.arguments import Plan

DIM, RUNS, BUDGET = 12, 10, 100_000
OPTIMUM = np.linspace(-7, 9, DIM)


def _basins(z):
    return (z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)).sum()


def _behind_equalities(x):
    """The equalities hold at the optimum, and on many sheets that lead away from it."""
    z = x - OPTIMUM
    return _basins(z), None, jnp.stack([z @ jnp.cos(k * z) for k in (1.3, 2.1, 3.4)])


def _successes(model, algorithm):
    problem = Problem.from_model(model, np.full(DIM, -20.0), 20, equality_tol=1e-4)
    result = solve(problem, 0, algorithm, runs=RUNS, max_evals=BUDGET, target=1e-6)
    reached = np.asarray(result.status == Status.TARGET_REACHED)
    assert_allclose(np.asarray(result.x)[reached] - OPTIMUM, 0, atol=1e-3)
    return reached.sum()


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
def test_many_basins_behind_rugged_equalities():
    assert _successes(_behind_equalities, Auto()) >= 8


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
def test_it_takes_sweeps_to_find_them():
    assert _successes(_behind_equalities, Auto(without="sweeps")) <= 5


def test_a_move_changes_one_variable_at_any_scale_within_its_range(dtype):
    lower, upper = np.array([0, -np.inf, 3, 0]), np.array([1, np.inf, 3, 4])
    problem = Problem(jnp.sum, lower, upper)
    model = Plan(problem).search().model
    x, unit = jnp.array([0.5, 2, 3, 2]), jnp.array([0.0, 1, 0, 0])
    draws = np.random.default_rng(0).random((2000, 4), np.float32)
    window = scaling.window(model, unit, x, jnp.zeros_like(x[0]))
    moved = jax.jit(lambda: coordinate_moves.at_random(model, window, x, 1e-3, draws))()
    assert moved.dtype == dtype
    moved = np.asarray(moved)
    steps = np.abs(moved - np.asarray(x))
    assert np.all(np.isfinite(moved) & (lower <= moved) & (moved <= upper))
    assert (steps > 0).sum(1).max() == 1
    assert_array_equal((steps > 0).mean(0) > 0.2, [True, True, False, True])
    for decade in (1e-4, 1e-3, 1e-2, 1e-1):
        assert np.any((decade < steps[:, 0]) & (steps[:, 0] < 10 * decade))

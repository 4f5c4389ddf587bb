"""Searches that could go astray: failing derivatives, a failing f, false ends, and open trees."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import SQP, Auto, Problem, Status, solve
from jcde.algorithms.auto import constants


@pytest.mark.slow
def test_differences_stand_in_for_exact_derivatives_that_are_not_finite():
    def objective(x):
        return jnp.linalg.norm(x - x) + (x - 0.3) @ (x - 0.3)  # the norm of 0 has no derivative

    result = solve(Problem(objective, [-1.0] * 3, 1, inequalities=lambda x: x.sum() - 0.6))
    assert result.status == Status.CONVERGED and result.nfev < 2000
    assert_allclose(result.x, 0.2, atol=1e-6)
    assert result.stats["nonfinite_jacobians"] > 0 and "differences were used" in str(result)


@pytest.mark.exhaustive
def test_a_hanging_chain_whose_every_derivative_is_nan():
    def model(joints):
        q = jnp.concatenate([jnp.zeros((1, 2)), joints, jnp.array([[8.0, 0]])])
        lengths = jnp.linalg.norm(jnp.diff(q, axis=0, prepend=q[:1]), axis=1)
        return q[:, 1].sum(), None, jnp.cumsum(lengths)[1:] - np.arange(1, 13)

    box = np.tile([0.0, -6], (11, 1)), np.tile([8.0, 0], (11, 1))
    assert_allclose(solve(Problem.from_model(model, *box)).fun, -28.98107, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [8, pytest.param(10, marks=pytest.mark.exhaustive)])
def test_the_constraints_lead_the_way_where_f_fails(dim):
    target = np.linspace(0.3, 0.6, dim)

    def model(x):
        return ((x - target) ** 2).sum() if x.sum() <= 1 else np.nan, x.sum() - 1, None

    shift = ((np.cumsum(target[::-1]) - 1) / np.arange(1, dim + 1)).max()  # onto the simplex
    least = (np.minimum(target, shift) ** 2).sum()
    problem = Problem.from_model(model, np.zeros(dim), 1, black_box=True)
    assert solve(problem, target=least + 1e-6, max_evals=30_000).status == Status.TARGET_REACHED


@pytest.mark.exhaustive
def test_a_far_constraint_is_no_unboundedness(dtype):
    problem = Problem(lambda x: x, 0, None, inequalities=lambda x: x / 6e23 - 1, maximize=True)
    result = solve(problem)
    assert result.status == Status.CONVERGED
    assert_allclose(result.fun, 6e23, rtol=1e-5)


def _best_subset(count, most, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, count)) + random.normal(size=(30, 1))
    y = matrix @ random.normal(size=count) / 2

    def model(x):
        b, z = x["b"], x["z"]
        return ((matrix @ b - y) ** 2).sum(), [b - 9 * z, -9 * z - b, z.sum() - most], None

    lower = {"b": np.full(count, -9.0), "z": np.zeros(count)}
    subsets = map(list, itertools.combinations(range(count), most))
    least = min(np.linalg.lstsq(matrix[:, subset], y)[1][0] for subset in subsets)
    return Problem.from_model(model, lower, {"b": 9.0, "z": 1}, integer={"z": True}), least


@pytest.mark.parametrize(
    ("count", "most"), [(4, 2), pytest.param(18, 5, marks=pytest.mark.exhaustive)]
)
def test_branch_and_bound_settles_a_convex_problem(count, most):
    problem, least = _best_subset(count, most, 11)
    result = solve(problem)
    assert result.status == Status.CONVERGED
    assert_allclose(result.fun, least, rtol=1e-8)


@pytest.mark.exhaustive
def test_a_convex_problem_whose_tree_stays_open_has_not_converged(monkeypatch):
    class Impatient(Auto):  # a class of its own has programs of its own
        pass

    for limit in ("MOST_IDLE_STEPS", "MOST_CLOSING_STEPS"):
        monkeypatch.setattr(constants, limit, 50)
    result = solve(_best_subset(14, 4, 11)[0], 0, Impatient(effort="quick"))
    assert result.success and result.status == Status.STALLED


@pytest.mark.slow
def test_a_yield_that_two_big_m_inequalities_fix_is_met_exactly(optimised):
    def plant(x, capacity):
        feed, product, on = x
        loss = product - 0.9 * feed  # which must be exactly 0 in a unit that is on
        return -product, [loss + on - 1, on - loss - 1, feed - capacity * on], None

    on = [False, False, True]
    for capacity in np.linspace(2.3, 3.9, 16):
        unit = Problem.from_model(plant, [0, 0, 0], [9, 9, 1], integer=on, args=(capacity,))
        result = solve(unit, 0, SQP(), x0=[1, 2, 1])
        assert result.success
        assert_allclose(result.fun, -0.9 * capacity, rtol=1e-9)

"""Derivatives that exist although the optimum is tiny in one variable, or is not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import SQP, Problem, solve

pytestmark = pytest.mark.slow


def test_a_tiny_share_does_not_spoil_the_others():
    def shares(scores):
        problem = Problem(
            lambda x: x @ (jnp.log(x) - scores), [0] * 3, 1, equalities=lambda x: x.sum() - 1
        )
        return solve(problem, 0, SQP(), x0=np.full(3, 1 / 3)).x

    scores = jnp.array([[-25.0, 0, 1], [0.5, -12, 1], [0, 1, -60]])
    found, exact = (jax.jit(jax.vmap(jax.jacrev(f)))(scores) for f in (shares, jax.nn.softmax))
    assert_allclose(found, exact, atol=1e-6)


def test_tied_suppliers_have_a_marginal_cost_but_no_shares():
    def plan(demand):
        prices = np.array([2.0, 2, 7])
        problem = Problem(lambda x: prices @ x, [0] * 3, 9, inequalities=lambda x: demand - x.sum())
        result = solve(problem)
        return result.fun, result.x

    cost, shares = jax.jacfwd(plan)(5.0)
    assert_allclose(cost, 2)
    assert np.isnan(shares[:2]).all()


def test_a_moving_bound_may_be_repeated_as_a_constraint():
    def least(cap):
        return solve(Problem(lambda x: (x - 3) ** 2, 0, cap, inequalities=lambda x: x - cap)).fun

    assert_allclose(jax.grad(least)(1.0), -4)

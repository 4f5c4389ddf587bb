"""Derivatives of the answer where a model lacks a mode, or a variable lacks a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import Problem, solve
from jcde.derivatives.rule import _jacobians
from jcde.model.traced import TracedModel


@jax.custom_vjp
def opaque_exp(x):
    """Reverse mode only, and no second derivative, like a solver with its own adjoint."""
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


opaque_exp.defvjp(lambda x: (opaque_exp(x),) * 2, lambda value, tangent: (value * tangent,))


def slope_of_x(problem, answer):
    """By the one number in `args`, at a known answer, so that no search is compiled."""
    model = TracedModel.of(problem)
    last = len(jax.tree.leaves(model)) - 1
    return _jacobians((last,), model, jnp.asarray(answer, problem.dtype))["x"][:, 0]


def entropic(x, p):
    """Least at x = log p, or at a bound."""
    return jnp.sum(opaque_exp(x) - p * x)


@pytest.mark.slow
def test_a_model_without_second_derivatives(dtype):
    problem = Problem(entropic, [-3, -3], [3, 0.5], args=(jnp.asarray(2, dtype),))
    slopes = slope_of_x(problem, [np.log(2), 0.5])
    assert_allclose(slopes, [0.5, 0], atol=1e-8 if dtype == "float64" else 1e-3)


def curved(x, p):
    return jnp.sum(jnp.cosh(x - jnp.stack([p**2, -p])))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [1e7, 1e20, "largest", np.inf])
def test_a_huge_range_does_no_harm(wide, dtype):
    wide = np.finfo(dtype).max if wide == "largest" else wide
    problem = Problem(curved, np.array([-wide, 0]), wide, args=(jnp.asarray(1.5, dtype),))
    assert_allclose(slope_of_x(problem, [2.25, 0]), [3, 0], atol=1e-5)
    assert np.isnan(slope_of_x(problem, [4, 0])).all()  # too far to pass for the optimum


@pytest.mark.exhaustive
def test_a_linear_program_without_upper_bounds():
    def limits(x, total):
        return x.sum() - total, x[0] + 3 * x[1] - 9, x[0] - 3

    def least(total):
        problem = Problem(
            lambda x, _: -3 * x[0] - 2 * x[1], [0, 0], None, inequalities=limits, args=(total,)
        )
        return solve(problem).fun

    assert_allclose(jax.value_and_grad(least)(4.0), [-11, -2], 1e-9)

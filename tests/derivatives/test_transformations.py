"""The derivatives of min (x - p)², x <= 1, through every algorithm and transformation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Problem
from jcde.derivatives import rule

# dx/dp and df/dp at p = 0, where the limit is idle, and at p = 2, where it holds x.
P, EXPECTED = np.array([0.0, 2.0]), [[1, 0], [0, 2]]


def distance(x, p):
    return (x - p) ** 2


def at_most_one(x, p):
    return x - 1


def as_constraint(p):
    return Problem(distance, -5, 5, inequalities=at_most_one, args=(p,))


def as_bound(p):
    return Problem(distance, -5, 1, args=(p,))


def closed_over(p):
    return Problem(lambda x: (x - p) ** 2, -5, 5, inequalities=lambda x: x - 1)


def solve(problem, algorithm=jcde.GDE(), **options):  # noqa: B008
    return jcde.solve(problem, 0, algorithm, max_evals=6000, **options)


def pair(result):
    return jnp.stack([result.x, result.fun])


@pytest.mark.slow
def test_every_algorithm(algorithm):
    slopes = jax.jacrev(lambda p: pair(solve(as_constraint(p), algorithm)))
    assert_allclose([slopes(p) for p in P], EXPECTED, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "dtype"), [(as_bound, "float64"), (closed_over, "float32")], indirect=["dtype"]
)
def test_under_jit_and_vmap(problem, dtype):
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda p: pair(solve(problem(p))))))(P.astype(dtype))
    assert slopes.dtype == dtype
    assert_allclose(slopes, EXPECTED, atol=1e-6)


@pytest.mark.slow
@pytest.mark.smoke
def test_the_gradient_of_a_vmap_and_of_a_scan():
    def total(p):
        def follow(x, _):
            return solve(as_constraint(x / 2 + 0.2)).x, None

        last = jax.lax.scan(follow, p[0], length=3)[0]
        return last + jax.vmap(lambda p: solve(as_constraint(p)).fun)(p).sum()

    assert_allclose(jax.jit(jax.grad(total))(P), [1 / 8, 2], atol=1e-9)


@pytest.mark.exhaustive
def test_runs_that_stop_early_do_not_spoil_the_best():
    def funs(p):
        runs = solve(as_constraint(p), runs=64, target=1.1)
        return (runs.fun, runs.best().fun), runs.x

    (each, best), x = jax.jit(jax.jacrev(funs, has_aux=True))(2.0)
    near = x > 0.99
    assert 0 < near.sum() < 64
    assert_allclose(each, np.where(near, 2, np.nan))
    assert_allclose(best, 2)


@pytest.mark.slow
def test_a_problem_is_differentiated_as_a_pytree():
    slopes = jax.jit(jax.grad(lambda problem: solve(problem).fun))(as_bound(2.0))
    assert_allclose([slopes.lower, slopes.upper, slopes.args[0]], [0, -2, 2], atol=1e-9)


def test_the_solver_s_result_has_the_same_derivatives():
    def stepped(p):
        solver = jcde.Solver(as_constraint(p), jcde.GDE(), max_evals=6000)
        state = jax.lax.while_loop(lambda s: ~solver.done(s), solver.step, solver.init(0))
        return pair(solver.result(state))

    assert_allclose(jax.jacrev(stepped)(P[1]), EXPECTED[1], atol=1e-9)


def test_differentiating_changes_no_value():
    plain = solve(as_constraint(P[1]))
    differentiated, _ = jax.jvp(lambda p: solve(as_constraint(p)), (P[1],), (1.0,))
    jax.tree.map(assert_array_equal, differentiated, plain)


def test_nothing_is_traced_or_compiled_for_derivatives_unless_asked(monkeypatch):
    def program():
        text = jax.jit(lambda p: solve(as_constraint(p))).lower(np.float32(2)).as_text()
        return re.findall(r"stablehlo\.(?!constant)\w+|call @", text)

    monkeypatch.setattr(rule, "_jacobians", None)
    with_rule = program()
    monkeypatch.setattr("jcde.interfaces.solve.with_derivatives", lambda model, result: result)
    assert with_rule and with_rule == program()

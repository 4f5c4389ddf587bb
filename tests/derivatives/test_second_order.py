"""Second derivatives of the answer, against those of closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Problem, Real

exhaustive = pytest.mark.exhaustive


@dataclasses.dataclass(frozen=True)
class NoSearch:
    """Leaves `x0` as the answer, so that only the derivatives are compiled."""

    def default_budget(self, dim):
        return 1

    def init(self, key, ledger, seeds):
        return ledger, ()

    def step(self, key, ledger, state):
        return ledger, state


def at(problem, x0):
    return jcde.solve(problem, 0, NoSearch(), x0=x0)


def closed_form(p):
    """x, f and the multipliers of `solved`."""
    length = jnp.hypot(1, p[0])
    x = jnp.array([-p[1] / length, -p[0] * p[1] / length, p[2] ** 2, p[0] * p[2] ** 2])
    f = -p[1] * length + jnp.exp(-x[2]) + x[3] ** 2 / 100
    return jnp.hstack([x, f, length / (2 * p[1]), -x[3] / 50])


def solved(p):
    """An inequality, an equality and a bound are active, and all are curved in p."""
    problem = Problem(
        lambda x: x[0] + p[0] * x[1] + jnp.exp(-x[2]) + x[3] ** 2 / 100,
        [-5, -5, -5, -5],
        jnp.array([5, 5, p[2] ** 2, 5]),
        inequalities=lambda x: x[:2] @ x[:2] - p[1] ** 2,
        equalities=lambda x: x[3] - p[0] * x[2],
    )
    result = at(problem, closed_form(p)[:4] * (1 - 1e-6))
    return jnp.hstack([result.x, result.fun, result.multipliers])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "dtype"),
    [
        (jax.jacfwd, jax.jacrev, "float64"),
        pytest.param(jax.jacrev, jax.jacrev, "float32", marks=exhaustive),
        pytest.param(jax.jacfwd, jax.jacfwd, "float32", marks=exhaustive),
        pytest.param(jax.jacrev, jax.jacfwd, "float64", marks=exhaustive),
    ],
    indirect=["dtype"],
)
def test_every_pair_of_modes_matches_the_closed_form(outer, inner, dtype):
    p = jnp.array([[0.7, 1.3, 0.9], [-0.4, 2.0, 1.1]])
    found = jax.jit(jax.vmap(outer(inner(solved))))(p)
    expected = jax.jit(jax.vmap(jax.hessian(closed_form)))(p)
    assert found.dtype == dtype
    assert_allclose(found, expected, atol=1e-9 if dtype == "float64" else 1e-3)


def peak(a, b):
    """In the user's units and sense: the maximum of a·log(x) − b·x is at a / b."""
    problem = Problem(
        lambda x: a * jnp.log(x) - b * x, variables=Real(1e-3, 1e3, log=True), maximize=True
    )
    result = at(problem, a / b)
    return result.x**2 + result.fun


def exact_peak(a, b):
    return (a / b) ** 2 + a * jnp.log(a / b) - a


@exhaustive
def test_a_mixed_derivative_on_a_log_scale():
    found, expected = (jax.grad(jax.grad(f, 0), 1)(3.0, 2.0) for f in (peak, exact_peak))
    assert_allclose(found, expected, 1e-9)


@exhaustive
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_through_a_scan(outer):
    def chain(step):
        return lambda b: jax.lax.scan(lambda a, _: (step(a, b),) * 2, 3.0, length=2)[1].sum()

    expected = jax.hessian(chain(exact_peak))(1.2)
    try:
        found = jax.jit(outer(jax.grad(chain(peak))))(1.2)
    except NotImplementedError as error:
        assert jax.__version_info__ < (0, 12) and "forward mode" in str(error)
        found = jax.jit(jax.jacfwd(jax.jacfwd(chain(peak))))(1.2)
    assert_allclose(found, expected, 1e-9)


@pytest.mark.slow
def test_a_kink_gives_nan_and_a_repeated_constraint_does_not():
    def answer(p, centre, bend):
        def g(x):
            return x - p**2, x**3 - p**6 + bend * (p - 1) ** 2

        problem = Problem(lambda x: (x - centre) ** 2, -5, 5, inequalities=g)
        result = at(problem, jnp.minimum(centre, p**2) - 1e-9)
        return jnp.stack([result.x, result.fun]), result.history.fun[0]

    second = jax.jit(jax.jacfwd(jax.jacfwd(answer)))
    assert_allclose(second(1.0, 3.0, 0.0)[0], [2, 0], atol=1e-8)
    assert np.isnan(second(1.0, 3.0, 0.0)[1])
    assert np.isnan(second(1.0, 1.0, 0.0)[0]).all()  # the multiplier is 0
    assert np.isnan(second(1.0, 3.0, 1.0)[0]).all()  # the copies part at the second order


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (reverse_only(x),) * 2, lambda y, dy: (y * dy,))


def forward_only(x):
    halves = jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * jnp.exp(x / 2)), (0, jnp.ones_like(x))
    )
    return halves[1]


@exhaustive
@pytest.mark.parametrize("exp", [reverse_only, forward_only])
def test_a_model_with_one_mode(exp):
    def answer(p):
        return at(Problem(lambda x: exp(x) - p * x, -5, 5), jnp.log(p)).x

    for second in (jax.hessian(answer), jax.grad(jax.grad(answer))):
        assert_allclose(jax.jit(second)(2.0), -1 / 4, 1e-8)


@exhaustive
def test_a_real_search_with_several_runs():
    def answer(p):
        problem = Problem(lambda x: jnp.exp(x) - p * x, -5, 5)
        return jcde.solve(problem, 0, jcde.GDE(), max_evals=3000, runs=2).best().fun

    assert_allclose(jax.jit(jax.hessian(answer))(2.0), -1 / 2, 1e-8)


@exhaustive
def test_a_third_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.make_jaxpr(jax.jacfwd(jax.jacfwd(jax.jacfwd(peak))))(3.0, 2.0)

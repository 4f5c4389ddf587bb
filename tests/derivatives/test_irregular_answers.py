"""Where a derivative exists it is right. Where it does not, there is NaN or an error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Problem

NAN = np.nan


@dataclasses.dataclass(frozen=True)
class NoSearch:
    """Leaves `x0` as the answer, so that each test chooses the point to be differentiated."""

    def default_budget(self, dim):
        return 1

    def init(self, key, ledger, seeds):
        return ledger, ()

    def step(self, key, ledger, state):
        return ledger, state


@pytest.fixture
def jacobian():
    """Makes a function of the parameters and the answer, which gives a Result of Jacobians."""

    def of(problem, mode=jax.jacfwd):
        def floats(p, x):
            result = jcde.solve(problem(p), 0, NoSearch(), x0=x)
            return jax.tree.map(lambda leaf: leaf if leaf.dtype.kind == "f" else None, result)

        compiled = jax.jit(mode(floats))
        return lambda p, x: compiled(np.array(p, float), np.array(x, float))

    return of


def assert_near(found, expected):
    assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-9, equal_nan=True)


@pytest.mark.slow
def test_dependent_equalities(jacobian):
    def circle_and_diagonal(p):
        def h(x):
            return x[0] - x[1] - p[1], 2 * (x[0] - x[1] - p[1]) - p[2], x @ x - 2 * p[0] ** 2

        return Problem(jnp.sum, [-2, -2], 2, equalities=h)

    slopes = jacobian(circle_and_diagonal)([1, 0, 0], [-1, -1])
    # The first two parameters keep the repeated rows together. The third makes them contradict.
    assert_near(slopes.x, [[-1, 0.5, NAN], [-1, -0.5, NAN]])
    assert_near(slopes.fun, [-2, 0, NAN])
    assert_near(slopes.multipliers, NAN)


@pytest.mark.slow
def test_three_limits_through_one_vertex(jacobian):
    def corner(p):
        def g(x):
            return p[0] - x[0], p[0] - x[1], 2 * p[0] + p[1] - x.sum()

        return Problem(lambda x: x[0] + 2 * x[1], [-2, -2], 2, inequalities=g)

    slopes = jacobian(corner, jax.jacrev)
    # Raising p[1] cuts the corner off, and lowering it changes nothing.
    assert_near(slopes([1, 0], [1, 1]).x, [[1, NAN], [1, NAN]])
    assert_near(slopes([1, 0], [1, 1]).fun, [3, NAN])
    assert_near(slopes([1, -1e-6], [1, 1]).fun, [3, 0])
    assert_near(slopes([1, 1e-6], [1.00001, 1]).x, [[1, 1], [1, 0]])


@pytest.mark.slow
def test_a_limit_that_touches_without_pushing(jacobian):
    slopes = jacobian(
        lambda p: Problem(lambda x: (x - p) ** 2, -5, 5, inequalities=lambda x: x - 1)
    )
    assert_near(slopes(1, 1).x, NAN)
    assert_near(slopes(1, 1).fun, 0)
    # However small the distance or the force, it decides; the answer's own error does not.
    assert_near(slopes(1 - 1e-9, 1).x, 1)
    assert_near(slopes(1 + 1e-9, 0.9999).x, 0)


def test_unconverged_and_failed_answers(jacobian):
    def bowl(p):
        return Problem(lambda x: jnp.cos(x - p[0]), -5, p[2], inequalities=lambda x: p[1] - x)

    slopes = jacobian(bowl)
    assert_near(slopes([0, -1, 5], np.pi + 0.009).x, [1, 0, 0])
    failures = {
        "too far from the minimum": ([0, -1, 5], np.pi + 0.011),
        "a maximum": ([0, -1, 5], 0),
        "on a limit that it should leave": ([0, 1, 5], 1),
        "infeasible, though barely": ([0, 4, 5], 4 - 1e-12),
        "no feasible point": ([0, 6, 5], 5),
        "not finite": ([NAN, -1, 5], 3),
        "invalid bounds": ([0, -1, -6], 3),
    }
    for p, x in failures.values():
        failed = slopes(p, x)
        for field in failed.x, failed.fun, failed.inequalities, failed.violation:
            assert_near(field, NAN)


@pytest.mark.slow
def test_whole_and_fixed_variables(jacobian):
    def mixed(p):
        return Problem(
            lambda x: (x[0] - p[0]) ** 2 + (x[1] - p[0] * x[0] / 10 - x[2]) ** 2 + x[2],
            jnp.array([0.5, 0, p[1]]),
            jnp.array([p[2], 5, p[1]]),
            integer=[True, False, False],
        )

    slopes = jacobian(mixed)([2.6, 1, 4.5], [3, 1.78, 1])
    assert_near(slopes.x, [[0, 0, 0], [0.3, 1, 0], [0, 1, 0]])
    assert_near(slopes.fun, [-0.8, 1, 0])


@pytest.mark.slow
def test_kinks_and_lines_of_optima(jacobian):
    def problem(p):
        def objective(x):
            return (x.sum() - p[0]) ** 2 + p[1] * jnp.abs(x[0] - p[0]) + p[2] * x[0] ** 2

        return Problem(objective, [-2, -2], 2)

    slopes = jacobian(problem)
    assert_near(slopes([1, 0, 1], [0, 1]).x[:, 0], [0, 1])
    # On a line of optima, the first parameter moves them all, and the others prefer some.
    assert_near(slopes([1, 0, 0], [0.5, 0.5]).x, NAN)
    assert_near(slopes([1, 0, 0], [0.5, 0.5]).fun, [0, NAN, NAN])
    for x in [1, 0], [1 - 1e-9, 1e-9]:
        assert_near(slopes([1, 3, 1], x).x, NAN)
        assert_near(slopes([1, 3, 1], x).fun, NAN)


@pytest.mark.slow
def test_a_tie_and_a_jump_that_jax_s_derivatives_hide(jacobian):
    def problem(p):
        def objective(x):
            return (x[0] - p[0]) ** 2 + (x[1] - 1) ** 2 + p[1] * x.max() + 10 * (x[0] < p[2])

        return Problem(objective, [-2, -2], 2)

    slopes = jacobian(problem)
    assert_near(slopes([0.5, 0, 0], [0.5, 1]).x[0, 0], 1)
    # At a tie JAX averages the two slopes, which here cancel the others exactly.
    assert_near(slopes([1, 1, 0], [0.75, 0.75]).x, NAN)
    # The smooth part's minimum is close by, but over the jump.
    assert_near(slopes([0.5, 0, 0.501], [0.501, 1]).x, NAN)


@pytest.mark.slow
def test_the_other_fields(jacobian):
    def problem(p):
        return Problem(
            lambda x: x @ x,
            [-5, -5],
            5,
            inequalities=lambda x: (p[0] - x[0], x[0] + x[1] - 9),
            equalities=lambda x: x[1] - p[1],
            equality_tol=p[2],
        )

    slopes = jacobian(problem)
    exact = slopes([1, 2, 1e-6], [1, 2])
    assert_near(exact.inequalities, [[0, 0, 0], [1, 1, -1]])
    assert_near(exact.equalities, [[0, 0, -1]])
    assert_near(exact.multipliers, [[2, 0, 0], [0, 0, 0], [0, -2, 2]])
    assert_near(exact.violation, 0)
    assert_near(exact.equality_tol, [[0, 0, 1]])
    for field in jax.tree.leaves(exact.history):
        assert_near(field, NAN)
    # A wide tolerance is a pair of inequalities, and may be idle.
    assert_near(slopes([1, 2, 0.5], [1, 1.5]).fun, [2, 3, -3])
    assert_near(slopes([1, 0.2, 0.5], [1, 0]).x, [[1, 0, 0], [0, 0, 0]])


@pytest.mark.slow
def test_units_do_not_matter(jacobian):
    def problem(p):
        def g(x):
            return 1e9 * ((1e6 * x[0]) ** 2 + (1e-6 * x[1]) ** 2 - p**2)

        lower, upper = [-2e-6, -2e6], [2e-6, 2e6]
        return Problem(lambda x: 1e-6 * x[0] + 1e-18 * x[1], lower, upper, inequalities=g)

    slopes = jacobian(problem)(1, [-0.7071e-6, -0.7071e6])
    assert_allclose(slopes.x, -(0.5**0.5) * np.array([1e-6, 1e6]))
    assert_allclose(slopes.fun, -(2**0.5) * 1e-12)


def minimum(objective, **options):
    return jcde.solve(Problem(objective, -5, 5, **options), 0, NoSearch(), x0=1.0).fun


@pytest.mark.slow
def test_a_model_with_reverse_derivatives_only():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, back: (2 * x * back,))
    assert_near(jax.jit(jax.jacfwd(lambda p: minimum(lambda x: square(x - p) + p * p)))(1.0), 2)


def in_numpy(x):
    return jax.pure_callback(np.square, x, x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda p: minimum(np.subtract, args=p, black_box=True), TypeError, "black box"),
        (lambda p: minimum(lambda x: x - p, black_box=True), TypeError, "traced"),
        (lambda p: minimum(lambda x: in_numpy(x - p)), TypeError, "custom_jvp"),
        (lambda p: minimum(lambda x, z: abs(x - z), args=p * 1j), TypeError, "complex"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(function, error, message):
    with pytest.raises(error, match=message):
        jax.grad(function)(1.0)


def test_a_constraint_stated_several_times_counts_as_one(jacobian):
    def repeated(p):
        def g(x):
            return x[0] - p[2], x[0] - p[2], 1e3 * (x[0] - p[2]), x[0] ** 3 - p[2] ** 3, x - np.inf

        return Problem(lambda x: ((x - p[:2]) ** 2).sum(), [-5, -5], 5, inequalities=g)

    derivatives = jacobian(repeated, jax.jacrev)
    for x in ([0.5, 1], [0.5 - 1e-15, 1], [0.5 - 1e-6, 1 + 1e-5]):
        found = derivatives([2, 1, 0.5], x)
        assert_near(found.x, [[0, 0, 1], [0, 1, 0]])
        assert_near(found.fun, [3, 0, -3])

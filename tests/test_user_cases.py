"""Small cases with exact answers, each a kind of fault that optimisers are known for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Problem, Status, solve

# GDE's and DEwCCM's rules never let a member leave a thin feasible set, so on equalities they may
# end anywhere on it, or short of it. Their status must still be true.
WEAK_ON_EQUALITIES = (jcde.GDE, jcde.DEwCCM)


def simplex(dtype=None):
    return Problem(_squares, jnp.zeros(3, dtype), jnp.ones(3, dtype), equalities=_unit_sum)


def _squares(x):
    return x @ x


def _unit_sum(x):
    return x.sum() - 1


def assert_truthful(problem, result):
    f, g, h = map(np.asarray, problem.evaluate(result.x))
    slack = 10 * np.finfo(f.dtype).eps
    violation = np.maximum(g, 0).sum() + np.maximum(abs(h) - problem.equality_tol, 0).sum()
    assert_allclose([result.fun, result.violation], [f, violation], rtol=slack, atol=slack)
    assert result.success == result.feasible == (result.violation == 0)
    assert (result.status == Status.INFEASIBLE) == (not result.feasible)


@pytest.mark.slow
def test_an_equality_with_default_settings(algorithm):
    result = solve(simplex(), 0, algorithm)
    assert_truthful(simplex(), result)
    if not isinstance(algorithm, WEAK_ON_EQUALITIES):
        assert result.success
        assert_allclose(result.x, 1 / 3, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("x64", "bounds"), [(False, None), (True, None), (True, "float32")])
def test_one_precision_throughout(x64, bounds):
    with jax.enable_x64(x64):
        result = solve(simplex(bounds))
        assert jax.config.jax_enable_x64 == x64
    floats = {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype("float64" if x64 and not bounds else "float32")}
    assert result.success
    assert_allclose(result.x, 1 / 3, atol=1e-3)


@pytest.mark.slow
def test_dependent_equalities_outnumber_the_variables(algorithm):
    problem = Problem(
        lambda x: x.sum(),
        [-2, -2],
        [2, 2],
        equalities=lambda x: (x[0] - x[1], 2 * x[0] - 2 * x[1], x @ x - 2),
    )
    result = solve(problem, 0, algorithm)
    assert_truthful(problem, result)
    if not isinstance(algorithm, WEAK_ON_EQUALITIES):
        assert result.success
        assert_allclose(result.x, -1, atol=1e-5)


def _linear(x, c, a, b):
    return c @ x, a @ x - b, None


@pytest.mark.slow
def test_contradicting_inequalities(algorithm):
    args = np.array([1.0, 0]), np.array([[1.0, -1], [-1, 1]]), np.array([-1.0, 0])
    result = solve(Problem.from_model(_linear, [-5.0, -5], 5, args=args), 0, algorithm)
    assert not result.success
    assert result.status == Status.INFEASIBLE
    assert_allclose(result.violation, 1, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("repeats", [1, 20])
def test_a_vertex_with_repeated_rows(algorithm, repeats):
    rows = np.tile([[-1.0, -2], [-2, -1]], (repeats, 1))
    args = np.ones(2), rows, np.full(len(rows), -2.0)
    result = solve(Problem.from_model(_linear, [0.0, 0], 2, args=args), 0, algorithm)
    assert result.success
    assert_allclose(result.x, 2 / 3, atol=1e-5)


def _parabola(x, p, curvature, slope, offset, start):
    """(x − p)² from `start` on, under a quadratic constraint: one program for several cases."""
    f = jnp.where(x > start, (x - p) ** 2, jnp.inf)
    return f, {"limit": curvature * x**2 + slope * x + offset}, None


def parabola(p, constraint=(0.0, 0.0, -1.0), start=-np.inf, lower=-5.0, upper=5.0):
    return Problem.from_model(_parabola, lower, upper, args=(p, *constraint, start))


def test_an_impossible_constraint_is_named(algorithm):
    result = solve(parabola(-9.0, (1.0, 0.0, 1.0), lower=-1.0, upper=1.0), 0, algorithm)
    assert result.status == Status.INFEASIBLE
    assert_allclose([result.x, result.violation], [0, 1], atol=1e-3)
    assert "limit = 1, but must be <= 0" in str(result)


@pytest.mark.exhaustive
def test_nan_everywhere(algorithm):
    result = solve(parabola(np.nan), 0, algorithm)
    assert not result.success
    assert result.status == Status.NOT_FINITE


def test_an_infinite_region(algorithm):
    result = solve(parabola(2.0, start=1.0), 0, algorithm)
    assert result.success
    assert result.status in (Status.CONVERGED, Status.BUDGET_SPENT)
    assert_allclose(result.x, 2, atol=1e-5)


def test_the_target_needs_a_feasible_point(algorithm):
    problem = parabola(0.0, (0.0, -1.0, 1.0))
    result = solve(problem, 0, algorithm, target=1.1, max_evals=20_000)
    assert result.status == Status.TARGET_REACHED
    assert result.x >= 1 and result.fun <= 1.1
    assert result.nfev == result.stats["nfev_at_best"] < 2000


@pytest.mark.slow
def test_nan_in_half_of_the_box(algorithm):
    problem = Problem(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [-1, -2], [1, 2])
    result = solve(problem, 0, algorithm)
    assert result.success
    assert 0 <= result.fun < 1e-3
    assert_allclose(result.x, [0, 1], atol=0.03)


@pytest.mark.parametrize(("lower", "upper"), [(np.inf, np.inf), (1, 0), (np.nan, 1)])
def test_bad_bounds_name_the_variable(lower, upper):
    with pytest.raises(ValueError, match=r"x\[1\]"):
        Problem(_squares, [0, lower], [1, upper])


@pytest.mark.slow
def test_bad_traced_bounds_give_a_status():
    lower, upper = jnp.array([np.inf, 1, np.nan, 0]), jnp.array([np.inf, 0, 1, 1])
    result = jax.vmap(lambda a, b: solve(parabola(2.0, lower=a, upper=b)))(lower, upper)
    assert_array_equal(result.status[:3], Status.INVALID_BOUNDS)
    assert_array_equal(result.success, [False, False, False, True])
    assert_array_equal(result.nfev[:3], 0)


def test_a_papers_algorithm_gives_a_status_for_a_traced_infinite_bound():
    result = jax.vmap(lambda b: solve(parabola(2.0, upper=b), 0, jcde.GDE(), max_evals=100))(
        jnp.array([np.inf, 5])
    )
    assert_array_equal(result.status, [Status.INVALID_BOUNDS, Status.BUDGET_SPENT])


@pytest.mark.slow
def test_a_whole_variable(algorithm):
    def objective(x):
        # A fractional n would be rewarded, so the answer shows that none was ever seen.
        return (x[0] - 2.6) ** 2 + (x[1] - x[0] / 2) ** 2 - 9.0 * (x[0] != jnp.round(x[0]))

    problem = Problem(
        objective, [0.5, 0], [4.5, 5], inequalities=lambda x: x[1] - 1.2, integer=[True, False]
    )
    result = solve(problem, 0, algorithm)
    assert result.x[0] == 3
    assert_allclose([result.x[1], result.fun], [1.2, 0.25], atol=1e-6)


def test_named_variables_of_very_different_sizes():
    problem = Problem(
        lambda x: (1e6 * x["a"] - 0.5) ** 2 + ((1e-6 * x["b"] - 0.5) ** 2).sum(),
        {"a": 0, "b": [0, 0]},
        {"a": 1e-6, "b": [1e6, 1e6]},
    )
    x = solve(problem).x
    assert x["a"].shape == () and x["b"].shape == (2,)
    assert_allclose([x["a"], *x["b"]], [5e-7, 5e5, 5e5], rtol=1e-5)


@pytest.mark.slow
def test_inside_jit_and_scan_nothing_is_traced_again():
    traces = []

    def objective(x, p):
        traces.append(p)
        return (x - p) ** 2

    def limit(x, p):
        return x - 1

    @jax.jit
    def answers(ps, key, upper):
        def one(_, p):
            return None, solve(
                Problem(objective, -5.0, upper, inequalities=limit, args=(p,)), key
            ).x

        return jax.lax.scan(one, None, ps)[1]

    assert_allclose(answers(jnp.array([0.0, 2.0]), jax.random.key(0), 5.0), [0, 1], atol=1e-6)
    assert_allclose(answers(jnp.array([-3.0, 0.5]), jax.random.key(1), 4.0), [-3, 0.5], atol=1e-6)
    assert len(traces) == 1


@pytest.mark.slow
def test_progress_changes_nothing(capsys):
    quiet, shown = (solve(simplex(), runs=4, progress=flag) for flag in (False, True))
    jax.tree.map(assert_array_equal, quiet, shown)
    printed = capsys.readouterr()
    assert "evaluations" in printed.err and not printed.out

"""Auto on problems with known answers. Cases share a model where they can, to compile it once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Auto, Problem, Status, solve
from jcde.algorithms.auto.integer.moves import random_swap
from jcde.interfaces.arguments import Plan

RUNS = 10


def _in_units(x, shift, f_unit, g_unit, h_unit, x_unit):
    """Two basins along the first variable. The optimum is f = 0, at (−1, 1, 0.5, 0.25)."""
    a, b, c, d = x / x_unit
    f = (a**2 - 1) ** 2 + 0.1 * (a + 1) ** 2 + (b - 2) ** 2 - 1 + 10 * (c - 0.5) ** 2
    return shift + f_unit * f, g_unit * (b**2 - 1), h_unit * (d - c**2)


def in_units(shift=0.0, f=1.0, g=1.0, h=1.0, x=1.0):
    x_unit = np.array([x, 1, 1 / x, 1])
    args = shift, f, g, h, x_unit
    return Problem.from_model(_in_units, -3 * x_unit, 3 * x_unit, args=args, equality_tol=1e-6 * h)


@pytest.mark.parametrize("jacobian", ["exact", "finite_difference"])
@pytest.mark.parametrize(
    "units", [{}, {"shift": 1e6}] + [{name: 10.0**power} for name in "fghx" for power in (-9, 9)]
)
def test_units_do_not_matter(units, jacobian):
    problem = in_units(**units)
    result = solve(problem, 0, Auto(jacobian=jacobian), runs=RUNS)
    shift, f_unit, g_unit, _, x_unit = problem.args
    assert_array_equal(result.status, Status.CONVERGED)
    assert_allclose(result.fun, shift, rtol=0, atol=1e-8 * f_unit)
    assert_allclose(result.x / x_unit, [[-1, 1, 0.5, 0.25]] * RUNS, atol=1e-4)
    assert_allclose(result.multipliers[:, 0] * g_unit / f_unit, 1, atol=1e-3)
    assert np.median(result.nfev) < 20_000


def test_a_budget_is_spent_even_after_agreement():
    result = solve(in_units(), max_evals=30_000, runs=RUNS)
    assert_array_equal(result.nfev, 30_000)
    assert_array_equal(result.status, Status.BUDGET_SPENT)


def _ring(x):
    return x[0] + x[1] + 3 * x[2], (x[0] ** 2 + x[1] ** 2 - 1, x[0] - 1), 2 * x[2] - 1


RING_MULTIPLIERS = [0.5**0.5, 0, -1.5]


def test_an_easy_problem_ends_early_with_its_multipliers(dtype):
    result = jax.jit(lambda key: solve(Problem.from_model(_ring, [-2.0] * 3, 2), key, runs=RUNS))(0)
    assert_array_equal(result.status, Status.CONVERGED)
    assert result.nfev.max() < 500 and not result.stats["rounds"].any()
    assert result.multipliers.dtype == dtype
    tolerance = 1e-6 if dtype == "float64" else 1e-2
    assert_allclose(result.multipliers, [RING_MULTIPLIERS] * RUNS, atol=tolerance)


def _disc(x):
    return x.sum(), x @ x - 1, None


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("max_evals", [None, 20_000])
def test_refinement_never_loses_feasibility(dtype, max_evals):
    result = solve(Problem.from_model(_disc, [-2, -2], [2, 2]), runs=100, max_evals=max_evals)
    x = np.asarray(result.x, np.longdouble)  # so that a point feasible by rounding alone shows
    assert (x[:, 0] ** 2 + x[:, 1] ** 2 - 1 <= 0).all()
    assert_allclose(result.fun, -np.sqrt(2), atol=1e-8 if dtype == "float64" else 1e-4)


def test_a_black_box_gets_multipliers_from_charged_calls():
    calls = []
    problem = Problem.from_model(
        lambda x: calls.append(x) or _ring(x), [-2.0] * 3, 2, black_box=True
    )
    result = solve(problem)
    assert result.status == Status.CONVERGED
    assert len(calls) == result.nfev < 2000
    assert_allclose(result.multipliers, RING_MULTIPLIERS, atol=1e-5)


@pytest.mark.slow
def test_other_algorithms_get_multipliers_by_least_squares():
    problem, algorithm = Problem.from_model(_ring, [-2.0] * 3, 2), jcde.EDE()
    assert_allclose(solve(problem, 0, algorithm).multipliers, RING_MULTIPLIERS, atol=1e-5)
    assert np.isnan(solve(problem, 0, algorithm, max_evals=5).multipliers).all()


OPTIMUM = np.array([0.3, -0.4, 0.1, 0.5, -0.2])


def _rastrigin(z):
    return (25 * z**2 + 10 - 10 * jnp.cos(10 * np.pi * z)).sum(), z.sum(), 0.0


def _kinks(z):
    return jnp.abs(z * np.arange(1, 6)).sum() + jnp.abs(z).max(), -1.0, z[0] + z[1] + z[2] ** 2


def _stairs(z):
    return (jnp.floor(20 * z + 0.5) ** 2).sum(), z[0], 0.0


def _noise(z):
    return (z @ z) * (1 + 0.3 * jnp.sin(1e9 * z.sum())), z[0], 0.0


def _flat_constraint(z):
    """Only whether, and roughly how far, a point is outside a small box."""
    return -z.sum(), jnp.ceil(10 * jnp.maximum(jnp.abs(z + 0.2) - 0.2, 0)).sum(), 0.0


def _price_break(z):
    """The optimum is at the foot of a jump, on a curved equality."""
    f = z[1:] @ z[1:] - z[0] + jnp.where(z[0] > 0, 2, 0)
    return f, -1.0, z[1] + z[0] ** 2 - z[2] ** 2


AWKWARD = [_rastrigin, _kinks, _stairs, _noise, _flat_constraint, _price_break]


def _awkward(x, kind):
    return jax.lax.switch(kind, AWKWARD, x - OPTIMUM)


@pytest.mark.parametrize("kind", AWKWARD, ids=lambda kind: kind.__name__)
@pytest.mark.usefixtures("optimised")
def test_what_a_local_solver_cannot_do_alone(kind):
    problem = Problem.from_model(_awkward, -np.ones(5), 1, args=(AWKWARD.index(kind),))
    result = solve(problem, runs=RUNS)
    assert result.success.all()
    assert_array_equal(result.status, Status.CONVERGED)
    assert result.fun.max() < 1e-5


@pytest.mark.exhaustive
def test_sequential_evolution_alone_solves_a_rugged_problem():
    problem = Problem.from_model(lambda x: _rastrigin(x - OPTIMUM), -np.ones(5), 1)
    algorithm = Auto(updating="sequential", without="local_solves")
    result = solve(problem, 0, algorithm, runs=RUNS, max_evals=50_000, target=1e-6)
    assert_array_equal(result.status, Status.TARGET_REACHED)
    assert not result.njev.any()


@pytest.mark.exhaustive
def test_a_knapsack_against_enumeration():
    worth, weight = np.random.default_rng(0).uniform(1, 10, (2, 16))
    choices = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    best = (choices @ worth)[choices @ weight <= 35].max()
    problem = Problem.from_model(
        lambda x: (-worth @ x, weight @ x - 35, None), np.zeros(16), 1, integer=np.ones(16, bool)
    )
    result = solve(problem, runs=3)
    assert_allclose(result.fun, -best)


@pytest.mark.exhaustive
def test_whole_variables_without_a_trend_are_searched_for_long_enough():
    problem = jcde.problems.get("engineering/gear_train")
    assert_allclose(solve(problem, runs=5).fun, problem.best_known, rtol=1e-6)


def test_a_swap_moves_only_integer_variables_by_1_within_the_box():
    whole = np.array([True] * 5 + [False])
    model = Plan(Problem(jnp.sum, np.zeros(6), [1, 1, 1, 9, 0, 1], integer=whole)).search().model
    x, draws = jnp.array([0, 1, 1, 4, 0, 0.5]), np.random.default_rng(0).random((500, 13))
    moves = jax.jit(jax.vmap(lambda d: random_swap(model, x, d[0], d[1:7], d[7:])))(draws)
    seen = [set(column) for column in moves.T.tolist()]
    assert seen == [{0, 1}, {0, -1}, {0, -1}, {-1, 0, 1}, {0}, {0}]
    assert moves.any(1).all()
    assert 0.6 < ((moves.max(1) == 1) & (moves.min(1) == -1)).mean() < 0.8


@pytest.mark.parametrize("setting", ["updating", "jacobian", "without"])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"`{setting}` must be"):
        Auto(**{setting: "nothing"})

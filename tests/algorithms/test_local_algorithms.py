"""SQP and Multistart, with `optima` and `optimality`, against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Status

exhaustive = pytest.mark.exhaustive

# (x² − 1)² + x / 10 has its minima at the outer roots of its derivative.
DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, 0.1]).real)


def wells(**options):
    """Two basins in x[0]. x[1] rests on its constraint, at 0.5, with a multiplier of 1."""
    return jcde.Problem(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 10 + x[1] ** 2,
        [-2, -2],
        2,
        inequalities=lambda x: 0.5 - x[1],
        **options,
    )


def projection(point):
    return jcde.Problem(
        lambda x, point: jnp.sum((x - point) ** 2),
        [-3, -3],
        3,
        inequalities=lambda x, _: x @ x - 1,
        args=(point,),
    )


def two_links(goal, **options):
    """A planar arm with links of length 1, whose second angle is to be near 1."""

    def misses(angles, goal):
        turns = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(turns).sum(), jnp.sin(turns).sum()]) - goal

    def cost(angles, _):
        return (angles[1] - 1) ** 2

    return jcde.Problem(cost, [-np.pi] * 2, np.pi, equalities=misses, args=(goal,), **options)


def elbows(goal):
    """Both solutions of `two_links`, the better first."""
    elbow = np.array([1, -1]) * np.arccos(goal @ goal / 2 - 1)
    shoulder = np.arctan2(goal[1], goal[0]) - elbow / 2
    return np.column_stack([(shoulder + np.pi) % (2 * np.pi) - np.pi, elbow])


@pytest.mark.parametrize("start, end", [(0.4, SHALLOW), (1.9, SHALLOW), (-0.4, DEEP)])
def test_sqp_stays_in_the_basin_of_its_start(start, end):
    result = jcde.solve(wells(), 0, jcde.SQP(), x0=[start, 1.5])
    assert result.status == Status.CONVERGED and "local optimum" in result.message
    assert_allclose(result.x, [end, 0.5], atol=1e-7)
    assert_allclose(result.multipliers, [1], 1e-6)
    assert result.optimality < 1e-6 and result.optima is None


def test_sqp_solves_from_each_of_several_starts():
    result = jcde.solve(wells(), 0, jcde.SQP(), x0=[[0.8, 1], [-1.5, 1], [1.5, 1]])
    assert result.stats["local_solves"] == 3
    assert_allclose(result.x, [DEEP, 0.5], atol=1e-7)


def test_a_solve_that_is_cut_short_is_not_called_optimal():
    result = jcde.solve(wells(), 0, jcde.SQP(), x0=[1.9, 1.5], max_evals=3)
    assert result.status == Status.BUDGET_SPENT and result.feasible and result.nfev == 3
    assert not result.optimality < 1e-3 and "optimal " in str(result)


def test_a_checkpoint_resumes_to_the_same_answer(tmp_path):
    options = {"algorithm": jcde.SQP(), "x0": [1.9, 1.5]}
    whole = jcde.solve(wells(), **options)
    cut = jcde.solve(wells(), **options, checkpoint=tmp_path / "run", max_seconds=1e-9)
    resumed = jcde.solve(wells(), **options, checkpoint=tmp_path / "run")
    assert cut.status == Status.TIME_LIMIT and cut.nfev < whole.nfev == resumed.nfev
    assert_array_equal(resumed.x, whole.x)


def test_multistart_lists_the_optima_best_first():
    result = jcde.solve(wells(), 0, jcde.Multistart(8), optima=3)
    assert result.stats["local_solves"] == 8 == result.optima.hits.sum()
    assert result.optima.mask.tolist() == [True, True, False]
    assert_allclose(result.optima.x[:2], [[DEEP, 0.5], [SHALLOW, 0.5]], atol=1e-6)
    assert_allclose(result.optima.fun[0], result.fun, atol=1e-10)


@pytest.mark.slow
def test_multistart_finds_the_better_elbow_for_every_goal_of_a_batch():
    turns = np.linspace(0.1, 2 * np.pi, 12)
    goals = np.linspace(0.4, 1.9, 12)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    solve = jax.jit(jax.vmap(lambda goal: jcde.solve(two_links(goal), 0, jcde.Multistart())))
    result = solve(np.vstack([goals, [3, 0]]))
    assert_allclose(result.x[:-1], [elbows(goal)[0] for goal in goals], atol=1e-4)
    assert result.status.tolist() == [Status.CONVERGED] * 12 + [Status.INFEASIBLE]
    assert np.isnan(result.optimality[-1])


@exhaustive
def test_optima_has_both_elbows():
    goal = np.array([-1.2, 0.3])
    optima = jcde.solve(two_links(goal), 0, jcde.Multistart(), optima=3).optima
    assert_allclose(optima.x[optima.mask], elbows(goal), atol=1e-4)


@exhaustive
def test_repeated_equalities_are_not_taken_to_fix_the_point():
    """Two equalities in two variables, but they leave a whole circle to search along."""
    problem = jcde.Problem(
        lambda x: -(x[0] ** 2) + x[0] / 10,
        [-2, -2],
        2,
        equalities=lambda x: jnp.array([1, 2]) * (x @ x - 1),
    )
    result = jcde.solve(problem, 0, jcde.Multistart(2), x0=[[1, 0], [-0.6, 0.8]])
    assert_allclose(result.x, [-1, 0], atol=1e-4)


@exhaustive
def test_a_tolerance_ends_the_solve_early():
    problem = jcde.Problem(lambda x: jnp.sum((x - 1) ** 4 + (x - 1) ** 2 / 100), [-5, -5], 5)
    full, rough = (jcde.solve(problem, 0, jcde.SQP(tolerance=t), x0=[4, -3]) for t in (None, 0.1))
    assert rough.status == Status.CONVERGED and rough.nfev < full.nfev
    assert full.optimality < rough.optimality <= 0.1


@pytest.mark.slow
@exhaustive
@pytest.mark.parametrize("method", [jcde.SQP(), jcde.Multistart(4)], ids=["SQP", "Multistart"])
def test_a_batch_of_projections_in_both_precisions(method, dtype):
    points = np.array([[2, 0], [1.5, -2], [0.3, 0.4]], dtype)
    result = jax.jit(jax.vmap(lambda point: jcde.solve(projection(point), 0, method)))(points)
    assert result.x.dtype == result.optimality.dtype == dtype and result.success.all()
    tolerance = 10 * np.finfo(dtype).eps ** 0.5
    assert_allclose(result.x, [[1, 0], [0.6, -0.8], [0.3, 0.4]], atol=tolerance)


@pytest.mark.slow
@exhaustive
def test_the_answer_has_its_derivative():
    distance = jax.grad(lambda point: jcde.solve(projection(point), 0, jcde.SQP()).fun)
    assert_allclose(distance(jnp.array([1.5, -2])), [1.8, -2.4], 1e-6)


@pytest.mark.slow
@exhaustive
@pytest.mark.parametrize("method, end", [(jcde.SQP(), SHALLOW), (jcde.Multistart(6), DEEP)])
def test_a_black_box(method, end):
    result = jcde.solve(wells(black_box=True), 0, method, x0=[0.8, 1.5])
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, [end, 0.5], atol=1e-5)


@pytest.mark.slow
@exhaustive
def test_sqp_holds_an_integer_variable_at_its_start():
    problem = jcde.Problem(lambda x: jnp.sum((x - 1.3) ** 2), [0, 0], 5, integer=[True, False])
    assert_allclose(jcde.solve(problem, 0, jcde.SQP(), x0=[4, 4]).x, [4, 1.3], atol=1e-7)


@pytest.mark.parametrize(
    "call, named",
    [
        (lambda: jcde.SQP(tolerance=-1), "tolerance"),
        (lambda: jcde.SQP(jacobian="guess"), "jacobian"),
        (lambda: jcde.Multistart(0), "starts"),
        (lambda: jcde.Multistart(2.5), "starts"),
        (lambda: jcde.Auto(effort="hard"), "effort"),
        (lambda: jcde.solve(wells(), 0, jcde.SQP(), optima=0), "optima"),
        (lambda: jcde.solve(wells(), 0, jcde.GDE(), optima=2), "optima"),
        (lambda: jcde.solve(wells(), 0, jcde.SQP(), x0=np.ones((65, 2))), "x0"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises((TypeError, ValueError), match=named):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [1e3, 1e5])
def test_a_solve_ends_feasible_though_its_constraints_lose_digits(offset):
    """As a linear solve inside a model does, by far more than the derivatives show."""

    def discs(x, offset):
        return (x**2 + offset) - offset + x[::-1] / 3 - 1.1

    lower = np.zeros(8)
    problem = jcde.Problem(lambda x, _: -x.sum(), lower, 2, inequalities=discs, args=offset)
    result = jcde.solve(problem, 0, jcde.SQP(), x0=np.linspace(1.2, 1.9, 8))
    assert result.success
    assert_allclose(result.x, np.roots([1, 1 / 3, -1.1]).max(), atol=1e-5)


def test_sqp_goes_far_beyond_the_size_of_its_start_in_a_few_steps():
    goal = np.array([3e6, -2e4, 5.0])
    problem = jcde.Problem(lambda x: jnp.sum((x / goal - 1) ** 2), [-np.inf] * 3, np.inf)
    result = jcde.solve(problem, 0, jcde.SQP(), x0=np.ones(3))
    assert_allclose(result.x, goal, 1e-6)
    assert result.njev <= 15


@pytest.mark.parametrize(("gap", "is_rounding"), [(1e-15, True), (0.1, False)])
def test_a_pair_that_clashes_by_rounding_is_an_equality(gap, is_rounding):
    def pair(x):
        return [x[0] * x[1] - 0.3, 0.3 + gap - x[0] * x[1]]

    problem = jcde.Problem(lambda x: x @ x, [0, 0], 1, inequalities=pair)
    result = jcde.solve(problem, 0, jcde.SQP(), x0=[0.9, 0.5])
    assert result.status == (Status.CONVERGED if is_rounding else Status.INFEASIBLE)
    assert not is_rounding or abs(result.fun - 0.6) < 1e-12


def _bowl(x, xp=jnp):
    return xp.exp(x[0]) - 2.7 * x[0] + xp.cosh(x[1] - 0.3 * x[0])


BOWLS = {
    "newton": lambda: jcde.Problem(_bowl, [-3, -3], 3),
    "bfgs": lambda: jcde.Problem(lambda x: _bowl(x) + jnp.maximum(x[0] - 2.5, 0), [-3, -3], 3),
    "fit": lambda: jcde.Problem.least_squares(
        lambda x: jnp.exp(x[0]) - jnp.array([1.7, 3.7, 2.7 + x[1] - 0.3 * x[0]]), [-3, -3], 3
    ),
    "differences": lambda: jcde.Problem(lambda x: _bowl(x, np), [-3, -3], 3, black_box=True),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "newton")) for kind in BOWLS]
)
def test_a_start_at_an_interior_optimum_is_called_optimal(kind):
    optimum = np.log(2.7) * np.array([1, 0.3])
    for offset in [0, *np.geomspace(1e-12, 1e-7, 16), *np.geomspace(-1e-12, -1e-7, 16)]:
        result = jcde.solve(BOWLS[kind](), 0, jcde.SQP(), x0=optimum + offset)
        assert result.status == Status.CONVERGED and result.optimality < 1e-6
        assert_allclose(result.x, optimum, atol=1e-6)

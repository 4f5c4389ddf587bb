"""InteriorPoint on known answers, and its use by Multistart and Auto."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import InteriorPoint, Problem, Reason, Status
from jcde.backend.tracing import accelerator_path
from jcde.experiments.speed.workloads.sparse_models import cart_pole

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
INF, KNOTS = np.inf, 30


def solved(problem, x0, **options):
    return jcde.solve(problem, 0, InteriorPoint(**options), x0=x0)


def sledge(distance, top_speed=INF, knots=KNOTS):
    """The least squared speeds that cover a distance in unit time: distance², if they may."""

    def model(x, distance):
        place, speed = x[: knots + 1], x[knots + 1 :]
        moves = jnp.diff(place) - speed / knots
        return jnp.mean(speed**2), None, [moves, place[0], place[-1] - distance]

    upper = jnp.where(np.arange(2 * knots + 1) > knots + knots // 2, top_speed, INF)
    return Problem.from_model(model, -INF, upper, args=distance)


def at_rest(knots=KNOTS):
    return np.zeros(2 * knots + 1)


def in_the_plane(model, lower=-INF, upper=INF, **options):
    """With one inequality and one equality, so that all these share their compiled search."""

    def padded(x):
        f, g, h = model(x)
        return f, -1.0 if g is None else g, 0.0 if h is None else h

    return Problem.from_model(padded, np.broadcast_to(lower, 2), upper, **options)


# The model, its bounds, the start and the least f.
SMALL = {
    "a disc": (lambda x: (x.sum(), x @ x - 2, None), -5, 5, [3, 1], -2),
    "a circle from its centre": (lambda x: (x.sum(), None, x @ x - 2), -INF, INF, [0, 0], -2),
    "a banana": (
        lambda x: (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, None, None),
        -INF,
        INF,
        [-1.2, 1],
        0,
    ),
    "a maximum": (lambda x: (-x @ x, None, None), -1, 1, [0, 0], -2),
    "a saddle": (lambda x: (x[0] * x[1], x @ x - 2, None), -INF, INF, [0, 0], -1),
    "a tiny start": (
        lambda x: ((x[0] / 1e-16 - 2) ** 2 + (x[1] - 3) ** 2, None, None),
        0,
        INF,
        [1e-16, 1],
        0,
    ),
    "a far optimum": (lambda x: ((x[0] / 1e9 - 1) ** 2, None, x[1] - 1e7), -INF, INF, [1, 1], 0),
    "a huge start": (lambda x: (jnp.cosh(x).sum(), None, None), -INF, INF, [60, 1], 2),
    "a flat optimum": (lambda x: ((x**4).sum(), None, None), -INF, INF, [1, 2], 0),
    "no interior": (lambda x: (x[0] + (x[1] - 1) ** 2, None, x[0] - 1), 1, 9, [3, 3], 1),
    "a single point": (lambda x: (x.sum(), x[0] + x[1] - 2, x[0] - x[1]), 1, 9, [3, 3], 2),
    "NaN slopes": (lambda x: (jnp.sqrt(x @ x), 1 - x[0], None), -INF, INF, [0, 0], 1),
    "no f at the start": (lambda x: (x[0] - jnp.log(x[0]), 0.5 - x[0], x[1]), -9, 9, [-3, 0], 1),
    "a fixed variable": (
        lambda x: (jnp.sqrt(x[0]) + (x[1] - 1) ** 2, None, None),
        [4, -9],
        [4, 9],
        [4, 3],
        2,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[exhaustive] * (k % 4 > 0)) for k, name in enumerate(SMALL)]
)
def test_small_problems(name):
    model, lower, upper, x0, least = SMALL[name]
    result = solved(in_the_plane(model, lower, upper), np.array(x0, float))
    assert result.status == Status.CONVERGED, result.message
    assert_allclose(result.fun, least, atol=1e-8)


@slow
def test_a_controller_that_holds_a_state_at_its_limit():
    def model(push):
        speed = 1 + 0.2 * jnp.cumsum(push)
        return ((speed - 2) ** 2).sum() + 0.1 * push @ push, speed - 1, None

    result = solved(Problem.from_model(model, [-1, -1], 1), [-1.0, -1.0])
    assert result.status == Status.CONVERGED
    assert_allclose(result.fun, 2, atol=1e-8)


@slow
def test_no_unit_matters_in_seeded_projections():
    def model(y, point, units):
        x = y / units[:2]
        return units[2] * ((x - point) ** 2).sum(), units[3] * (x @ x - 1), units[4] * (x[0] - x[1])

    rng = np.random.default_rng(0)
    for _ in range(30):
        point, units = rng.uniform(-2, 2, 2), 10 ** rng.uniform(-6, 6, 5)
        problem = Problem.from_model(model, -3 * units[:2], 3 * units[:2], args=(point, units))
        result = solved(problem, rng.uniform(-3, 3, 2) * units[:2])
        assert result.status == Status.CONVERGED, result.message
        assert_allclose(
            result.x / units[:2], np.clip(point.mean(), -(0.5**0.5), 0.5**0.5), atol=1e-6
        )


def test_a_stated_tolerance_is_a_band_that_it_uses():
    problem = in_the_plane(lambda x: (x @ x, None, x[0] - 1), equality_tol=0.25)
    result = solved(problem, [3.0, 3.0])
    assert result.status == Status.CONVERGED
    assert_allclose([result.fun, result.multipliers[1]], [0.75**2, -1.5], 1e-7)


@exhaustive
@pytest.mark.parametrize(
    "model, status",
    [
        (lambda x: (x[0], x @ x - 1, x[0] - 2), Status.INFEASIBLE),
        (lambda x: (x[0], None, x[1] - 1), Status.UNBOUNDED),
        (lambda x: (x[0], jnp.log(-1 - x @ x), None), Status.NOT_FINITE),
    ],
)
def test_a_problem_without_an_optimum_says_so(model, status):
    assert solved(in_the_plane(model), [0.5, 0.5]).status == status


@exhaustive
def test_a_start_that_the_barrier_leads_away_from_is_not_lost():
    def narrow_well(x):
        return (x[0] - 1) ** 2 - 2 * jnp.exp(-1e3 * x[0]) + x[1] ** 2, None, None

    result = solved(in_the_plane(narrow_well, [0, -1], 2), [0.0, 0.0])
    assert (result.status, result.stats["local_solves"]) == (Status.CONVERGED, 2)
    assert_allclose(result.fun, -1)


@exhaustive
def test_a_small_fit_keeps_the_accuracy_of_gauss_newton():
    times, readings = 1.7e9 + np.arange(4.0), np.array([0.0, 1, 1, 3])
    line = Problem.least_squares(
        lambda p: p[0] + p[1] * times - readings, variables=jcde.Real(shape=2)
    )
    assert_allclose(solved(line, [1.0, 1.0]).fun, 0.7, 1e-4)


@pytest.mark.smoke
def test_a_trajectory_with_its_multipliers(dtype):
    result, close = solved(sledge(2.0), at_rest()), np.finfo(dtype).eps ** 0.5
    assert result.status == Status.CONVERGED and result.x.dtype == dtype
    assert_allclose(result.x[: KNOTS + 1], np.linspace(0, 2, KNOTS + 1), atol=close)
    assert_allclose([result.fun, result.multipliers[-1]], [4, -4], close)


@slow
def test_a_batch_under_jit(dtype):
    distances = np.array([0.5, -1, 3], dtype)
    results = jax.jit(jax.vmap(lambda distance: solved(sledge(distance), at_rest())))(distances)
    assert (results.status == Status.CONVERGED).all()
    assert_allclose(results.fun, distances**2, np.finfo(dtype).eps ** 0.5)


@exhaustive
def test_the_accelerators_code_solves_a_batch_and_lowers_for_them():
    with accelerator_path():
        least = jax.jit(jax.vmap(lambda distance: solved(sledge(distance), at_rest()).fun))
        assert_allclose(least(np.array([1.0, 2])), [1, 4], 1e-8)
        assert least.trace(np.ones(2)).lower(lowering_platforms=("cuda", "tpu")).as_text()


@slow
def test_derivatives_of_the_answer(dtype):
    """Half of the speeds are at their limit, and the others make up the distance."""

    def answer(parameters):
        result = solved(sledge(*parameters), at_rest())
        return jnp.stack([result.fun, result.x[KNOTS + 1], result.x[-1], result.multipliers[-1]])

    def expected(parameters):
        distance, limit = parameters
        speed = 2 * distance - limit
        return jnp.stack([(speed**2 + limit**2) / 2, speed, limit, -2 * speed])

    at, close = jnp.array([2.0, 1.0], dtype), 10 * np.finfo(dtype).eps ** 0.5
    assert_allclose(jax.jit(jax.jacrev(answer))(at), jax.jacrev(expected)(at), close, close)


@exhaustive
def test_second_derivatives_and_a_failed_solve():
    def least(distance, top_speed=1.0):
        return solved(sledge(distance, top_speed), at_rest()).fun

    assert_allclose(jax.jacfwd(jax.grad(least))(2.0), 4, 1e-7)
    slopes = jax.vmap(jax.grad(least))(np.array([2.0, np.nan]))
    assert_allclose(slopes, [6, np.nan], 1e-7)


@exhaustive
@pytest.mark.parametrize("knots, fun", [(40, 59.350588), (2000, 58.807899)])
def test_the_cart_pole_ends_at_ipopt_s_f(knots, fun, dtype, optimised):
    model = cart_pole(knots)
    result = solved(model.problem(1.0), model.x0)
    assert result.status == Status.CONVERGED and result.nit < 30
    assert_allclose(result.fun, fun, 1e-7 if dtype == np.float64 else 1e-3)


@slow
def test_many_tight_inequalities_from_an_infeasible_start():
    """The cam of COPS (Dolan, Moré and Munson, 2004), whose curvature limits add up along it."""
    count = 400
    angle = 2 * np.pi / (5 * (count + 1))

    def cam(radii):
        r = jnp.hstack([1, 1, radii, 2, radii[-1]])
        convex = 2 * np.cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:])
        rise = jnp.diff(r[1:-1])
        return -np.pi * radii.mean(), [convex, rise - 1.5 * angle, -rise - 1.5 * angle], None

    result = solved(Problem.from_model(cam, np.ones(count), 2), np.full(count, 1.5))
    assert result.status == Status.CONVERGED and result.nit < 100
    assert result.inequalities.max() <= 0
    assert_allclose(result.fun, -4.27569, 1e-5)


@slow
def test_a_deadline_and_the_list_of_iterations(capsys):
    result = jcde.solve(
        sledge(2.0, 1.0), 0, InteriorPoint(max_iterations=3), x0=at_rest(), progress=True
    )
    assert result.reason == Reason.MAX_ITERATIONS
    words = [line.split()[0] for line in capsys.readouterr().err.splitlines() if line.strip()]
    assert [w for w in words if w.isdigit() or w == "iteration"] == ["iteration", "1", "2", "3"]


@exhaustive
def test_a_checkpoint_resumes_to_the_same_answer(tmp_path):
    problem, file = sledge(2.0, 1.0), tmp_path / "solve.npz"
    solver = jcde.Solver(problem, InteriorPoint())
    solver.save(file, solver.step(solver.init(0, at_rest())))
    state = solver.load(file)
    while not solver.result(state).status:
        state = solver.step(state)
    assert_array_equal(solver.result(state).x, solved(problem, at_rest()).x)


@slow
@pytest.mark.parametrize(
    "algorithm", [jcde.Auto(), pytest.param(jcde.Multistart(8), marks=exhaustive)], ids=type
)
def test_a_large_sparse_problem_is_searched_without_a_square_matrix(algorithm):
    def two_valleys(x):
        return jnp.mean((x**2 - 1) ** 2 + x / 10), None, jnp.diff(x)

    size = 400
    problem = Problem.from_model(two_valleys, np.full(size, -2.0), 2)
    result = jcde.solve(problem, 0, algorithm, x0=np.ones(size), optima=2)
    assert result.status == Status.CONVERGED
    assert_allclose(result.optima.x[:, 0], [-1.01227, 0.98726], atol=1e-5)
    state = jax.eval_shape(jcde.Solver(problem, algorithm).init, 0)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < size**2 / 4


@pytest.mark.parametrize(
    "call, named",
    [
        (lambda: InteriorPoint(tolerance=-1), "tolerance"),
        (lambda: InteriorPoint(max_iterations=0), "max_iterations"),
        (lambda: solved(Problem(np.sum, [0, 0], 1, black_box=True), None), "black box"),
        (lambda: solved(Problem(lambda x: x.std(), np.zeros(10_000), 1), None), "too dense"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()

"""Standard errors against closed forms, NIST's certified values, and simulated data."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jcde
from jcde import Choice, Integer, Problem, Real, uncertainty
from jcde.modelling.given_points import read_points
from jcde.result import Terms

T = np.linspace(0, 3, 12)
DESIGN = np.vander(T, 3, increasing=True)
Y = DESIGN @ [1, 2, 0.5] + 0.1 * np.sin(7 * T + 1)
BOTH_KINDS = pytest.mark.parametrize("black_box", [False, True])


def at(problem, x):
    """As much of the result of a search that ended at x as `uncertainty` reads."""
    (f, g, h), coding = problem.evaluate(x), problem.coding()
    rows = read_points(problem.layout, problem.options, x, "x").astype(problem.dtype)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(jcde.Result))
    fields |= {"fun": f, "inequalities": g, "equalities": h, "success": np.True_}
    fields |= {"status": np.int32(jcde.Status.BUDGET_SPENT)}
    fields |= {"x": problem.layout.unflatten(rows[0]), "terms": Terms(problem.layout)}
    return jcde.Result(**fields | {"coordinates": coding and coding.encode(rows)[0]})


def restricted(basis, offset=(0, 0, 0), y=Y):
    """The best x of the form offset + basis @ z, and its covariance."""
    basis = np.array(basis, float)
    z, (squares,), *_ = np.linalg.lstsq(DESIGN @ basis, y - DESIGN @ offset)
    inverse = np.linalg.inv(basis.T @ DESIGN.T @ DESIGN @ basis)
    return offset + basis @ z, squares / (len(y) - len(z)) * basis @ inverse @ basis.T


def parabola(upper=None, **statement):
    return Problem.least_squares(lambda x: DESIGN @ x - Y, [None] * 3, upper, **statement)


@BOTH_KINDS
def test_a_linear_fit_has_the_textbook_covariance(black_box, dtype):
    x, covariance = restricted(np.eye(3))
    problem, close = parabola(black_box=black_box), 1e-8 if dtype == "float64" else 2e-3
    found = uncertainty(problem, at(problem, x))
    errors = np.sqrt(np.diag(covariance))
    assert found.covariance.dtype == (float if black_box else dtype)
    assert found.degrees_of_freedom == 9
    assert_allclose(found.covariance, covariance, close)
    assert_allclose(found.standard_errors, errors, close)
    assert_allclose(found.correlation, covariance / np.outer(errors, errors), close)
    known = uncertainty(problem, at(problem, x), sigma=2)
    assert_allclose(known.covariance, 4 * np.linalg.inv(DESIGN.T @ DESIGN), close)


ON_A_PLANE = [[1, 0], [0, 1], [-1, -1]], (0, 0, 3)
ON_A_FACE = [[1, 0], [0, 1], [0, 0]], (0, 0, 0.25)


@BOTH_KINDS
@pytest.mark.parametrize(
    ("statement", "space"),
    [
        ({"equalities": lambda x: x.sum() - 3}, ON_A_PLANE),
        ({"inequalities": lambda x: [x.sum() - 3, 1e6 * (x.sum() - 3), x[0] - np.inf]}, ON_A_PLANE),
        ({"upper": [9, 9, 0.25], "inequalities": lambda x: x[0] - 5}, ON_A_FACE),
    ],
)
def test_active_constraints_and_bounds_are_held(statement, space, black_box):
    x, covariance = restricted(*space)
    problem = parabola(black_box=black_box, **statement)
    found = uncertainty(problem, at(problem, x - 1e-12))
    assert_allclose(found.covariance, covariance, 1e-6)
    assert found.degrees_of_freedom == 10 and ("held" in str(found)) == (space is ON_A_FACE)


@BOTH_KINDS
def test_errors_are_in_the_user_s_units_and_tree(black_box):
    def residuals(x):
        level = x["a"] * 1e9 + x["b"] * T * x["sign"] + x["c"] * 1e-6 * T ** x["n"] + x["fixed"]
        return {"early": (level - Y)[:5], "late": (level - Y)[5:]}

    variables = {"a": Real(1e-12, 1, log=True), "b": Real(), "c": Real(0, None)}
    variables |= {"fixed": Real(0, 0), "n": Integer(1, 4), "sign": Choice([-1, 1])}
    problem = Problem.least_squares(residuals, variables=variables, black_box=black_box)
    (x, covariance), units = restricted(np.eye(3)), np.array([1e-9, 1, 1e6])
    answer = dict(zip("abc", x * units, strict=True)) | {"fixed": 0, "n": 2, "sign": 1}
    found = uncertainty(problem, at(problem, answer))
    assert_allclose(found.covariance[:3, :3], covariance * np.outer(units, units), 1e-6)
    assert [found.standard_errors[name] for name in ("fixed", "n", "sign")] == [0, 0, 0]
    assert "x['sign']" in str(found) and found.degrees_of_freedom == 9


@BOTH_KINDS
@pytest.mark.parametrize("a", [0.7, 4], ids=["inside", "on its bound"])
def test_parameters_that_the_data_leave_free_are_named(black_box, a):
    def residuals(x):
        return x[0] + x[1] * x[2] * T + x[3] * T**2 - Y

    x, covariance = restricted(np.eye(3))
    problem = Problem.least_squares(residuals, [-4] * 5, 4, black_box=black_box)
    found = uncertainty(problem, at(problem, [x[0], a, x[1] / a, x[2], a]))
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(found.standard_errors, [errors[0], np.inf, np.inf, errors[2], np.inf], 1e-6)
    assert found.undetermined == ["x[1]", "x[2]", "x[4]"] and found.degrees_of_freedom == 9
    assert "do not determine x[1], x[2], x[4]" in str(found)


def test_a_black_box_whose_values_hide_their_scales():
    """One parameter is nearly 0, and one is far larger than the width of the peak."""
    times = 2.46e6 + np.linspace(-1, 1, 9)

    def problem(xp):
        return Problem.least_squares(
            lambda x: x[0] + xp.exp(-((times - x[1]) ** 2)) - 1,
            [None] * 2,
            None,
            black_box=xp is np,
        )

    exact, found = (uncertainty(p, at(p, [1e-14, 2.46e6])) for p in map(problem, (jnp, np)))
    assert_allclose(found.standard_errors, exact.standard_errors, 1e-4)


def test_an_infinite_derivative_on_a_bound_spoils_nothing():
    problem = Problem.least_squares(lambda x: x[0] + jnp.sqrt(x[1]) * T + Y, [-99, 0], 9)
    found = uncertainty(problem, at(problem, [-Y.mean(), 0]))
    assert_allclose(found.standard_errors, [Y.std(ddof=1) / 12**0.5, 0], 1e-6)


def test_what_is_not_known_is_nan_and_says_why():
    problem = Problem.least_squares(lambda x: x - 1, [0], 2)
    result = at(problem, [1])
    assert "pass `sigma`" in str(uncertainty(problem, result))
    assert uncertainty(problem, result, sigma=0.5).standard_errors == 0.5
    failed = uncertainty(problem, dataclasses.replace(result, success=np.False_), sigma=0.5)
    assert np.isnan(failed.standard_errors) and "the solve failed" in str(failed)


def test_mistakes_are_named():
    problem = parabola()
    result = at(problem, [1, 2, 0.5])
    for call, message in [
        (lambda: uncertainty(Problem(jnp.sum, [0] * 3, 1), result), "least_squares"),
        (lambda: uncertainty(problem, result.x), "what `solve` gave"),
        (lambda: uncertainty(Problem.least_squares(abs, 0, 1), result), "other variables"),
        (lambda: uncertainty(problem, dataclasses.replace(result, fun=Y)), r"best\(\)"),
        (lambda: uncertainty(problem, result, sigma=Y), "divide each residual"),
        (lambda: uncertainty(problem, result, sigma=0), "positive"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.exhaustive
@BOTH_KINDS
def test_nist_s_certified_errors_at_its_certified_parameters(shared, black_box):
    from jcde.experiments.assess import nist

    folder = shared / "benchmarks" / "nist"
    for name, fit in nist.read_fits(folder).items():
        problem = Problem.least_squares(
            fit.residuals(np if black_box else jnp),
            [None] * len(fit.certified),
            None,
            black_box=black_box,
        )
        # Lanczos1's residuals are the rounding of its data, so its sigma is taken as certified.
        sigma = (fit.sum_of_squares / (len(fit.y) - problem.dim)) ** 0.5
        found = uncertainty(
            problem, at(problem, fit.certified), sigma=sigma if name == "Lanczos1" else None
        )
        assert_allclose(found.standard_errors, fit.standard_errors, 1e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_95_percent_intervals_cover_the_truth_under_jit_and_vmap(constrained):
    def decay(x, samples):
        return x[0] * jnp.exp(-x[1] * np.linspace(0, 4, 15)) + x[2] - samples

    truth = np.array([2.0, 1.3, 0.5])
    noise = 0.05 * np.random.default_rng(0).standard_normal((1000, 15))
    known_start = {"equalities": lambda x, _: x[0] + x[2] - 2.5} if constrained else {}

    def fitted(samples):
        box = [0, 0.01, -5], [10, 10, 5]
        problem = Problem.least_squares(decay, *box, args=(samples,), **known_start)
        result = jcde.solve(problem, x0=np.ones(3), max_evals=200)
        found = uncertainty(problem, result)
        return result.x, found.standard_errors, found.degrees_of_freedom

    x, errors, freedom = map(np.asarray, jcde.batched(fitted)(decay(truth, 0) + noise))
    is_covered = abs(x - truth) <= special.stdtrit(freedom, 0.975)[:, None] * errors
    # Three standard deviations of a share of 0.95 in 1,000 draws.
    assert_allclose(is_covered.mean(axis=0), 0.95, atol=0.021)


def test_with_keep_feasible_the_residuals_are_taken_only_inside():
    def slack(x):
        return x[1] + x[2] - 2

    def residuals(x):
        assert slack(x) <= 0
        return DESIGN @ x - Y

    box, statement = ([-5.0] * 3, 5), {"inequalities": slack, "black_box": True}
    guarded = Problem.least_squares(residuals, *box, keep_feasible=True, **statement)
    free = Problem.least_squares(lambda x: DESIGN @ x - Y, *box, **statement)
    result = jcde.solve(free, 0, jcde.SQP(), x0=np.zeros(3))
    assert slack(result.x) > -1e-6
    expected = uncertainty(free, result).standard_errors
    assert_allclose(uncertainty(guarded, result).standard_errors, expected, 1e-5)
    with pytest.raises(ValueError, match="noisy=True"):
        uncertainty(Problem.least_squares(residuals, *box, noisy=True, **statement), result)

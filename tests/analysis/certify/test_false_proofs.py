"""Models on which a careless translation, or SCIP alone, gives a bound that a point refutes."""

import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde import Problem
from jcde.analysis.certify import proof, refutation, scip
from jcde.analysis.certify.translation import translate

pytest.importorskip("pyscipopt")

BOTH = np.ones((1, 2), bool)


def well(x):
    return 25 * (x - 1) ** 2


def integers(objective, upper, **statement):
    return Problem(objective, 1, upper, integer=True, **statement)


# Each is a problem, a start, and its best point.
def step_at_a_bound():
    return Problem(lambda x: jnp.sum(x / 100 - 10 * (x // 49)), [0, 0, 0], 49), [1] * 3, [49] * 3


def step_at_the_bound_of_a_log_scale():
    scale = jcde.Real(1, 1000, log=True)
    return Problem(lambda x: jnp.log(x) / 10 - 10 * (x >= 1000), variables=scale), 2, 1000


def half_that_rounds_to_even():
    problem = Problem(lambda x: jnp.sum(2 * jnp.round(x) + (x - 3) ** 2 / 10), [0.5] * 3, 5.5)
    return problem, [1.4] * 3, [0.5] * 3


def logarithm_near_zero():
    return Problem(lambda x: well(x) + jnp.log(x + 1e-12), 0, 2), 1, 0


def product_of_booleans():
    def objective(x):
        return x.sum() / 1000 + 5 * (BOTH @ (x > 99)).sum() - 4 * (x > 99).sum()

    return Problem(objective, [0, 0], 100), [1, 1], [99.001] * 2


def ceiling_of_a_product():
    return integers(jnp.negative, 1000, inequalities=lambda n: jnp.ceil(0.3 * n) - 48), 159, 160


def constraint_that_rounding_meets():
    return integers(jnp.negative, 10**5, inequalities=lambda n: 0.3 * n - 4800), 1, 16000


def root_of_a_difference_that_rounds_to_zero():
    return integers(lambda n: jnp.sqrt(4800 - 0.3 * n), 10**5), 1, 16000


def two_ways_to_one_number():
    return integers(lambda n: n - 1000.0 * (n * 0.1 * 3 != n * 0.3), 20), 20, 1


def exponential_that_underflows():
    return Problem(lambda x: x / 1000 + (jnp.exp(-x) > 0), 0, 120), 0, 120


def variable_far_from_zero():
    def objective(x):
        return jnp.minimum(30 * (x - 1e9 - 0.7) ** 2 + 0.09, 1 + (x - 1e9) ** 2)

    return Problem(objective, 1e9, 1e9 + 1), 1e9, 1e9 + 0.7


def pole_behind_an_equality():
    problem = Problem(
        lambda x: well(x[0]) + x[1], [0, -50], [2, 1], equalities=lambda x: x[1] - jnp.log(x[0])
    )
    return problem, [1, 0], [np.exp(-50), -50]


def reciprocal_near_zero():
    return Problem(lambda x: well(x) - 1e-10 / (x + 1e-12), 0, 2), 1, 0


def pole_behind_a_quotient():
    return Problem(lambda x: x / 100 - 0.1 * (x / x / x), 0, 7), 1.26, 1e-30


def exponential_beyond_scip_s_range():
    return Problem(lambda x: jnp.minimum(jnp.exp(100 * x), 2) - 9 * x, 0, 1), 0, 1


def case(function, precision, *marks):
    return pytest.param(function, precision, marks=marks, id=f"{function.__name__}-{precision}")


SLOW = pytest.mark.slow
PROVED = [
    case(step_at_a_bound, "float64"),
    case(step_at_a_bound, "float32", SLOW),
    case(step_at_the_bound_of_a_log_scale, "float64"),
    case(step_at_the_bound_of_a_log_scale, "float32", SLOW),
    case(half_that_rounds_to_even, "float64"),
    case(half_that_rounds_to_even, "float32", SLOW),
    case(logarithm_near_zero, "float64"),
    case(product_of_booleans, "float64"),
    case(ceiling_of_a_product, "float32"),
    case(constraint_that_rounding_meets, "float32", SLOW),
    case(variable_far_from_zero, "float64"),
]
OPEN = [
    case(pole_behind_an_equality, "float64", SLOW),
    case(root_of_a_difference_that_rounds_to_zero, "float32", SLOW),
    case(two_ways_to_one_number, "float64", SLOW),
    case(exponential_that_underflows, "float32", SLOW),
    case(reciprocal_near_zero, "float64", SLOW),
    case(pole_behind_a_quotient, "float32", SLOW),
    case(exponential_beyond_scip_s_range, "float64", SLOW),
]


def certified(problem, start):
    return jcde.certify(problem, jcde.solve(problem, algorithm=jcde.SQP(), x0=start, max_evals=1))


def feasible_fun(problem, x):
    f, g, h = problem.evaluate(np.asarray(x, float))
    assert np.all(g <= 0) and np.all(np.abs(h) <= problem.equality_tol)
    return float(f)


@pytest.mark.parametrize(("model", "dtype"), PROVED + OPEN, indirect=["dtype"])
def test_scip_s_own_bound_holds(model, dtype, monkeypatch):
    """The attempt to refute is switched off, since it would hide a false bound."""
    monkeypatch.setattr(refutation, "best_point", lambda _, answer: answer)
    problem, start, best = model()
    certificate = certified(problem, start)
    assert certificate.bound <= feasible_fun(problem, best) + certificate.tolerance
    assert "SCIP called" not in certificate.message


@SLOW
@pytest.mark.parametrize(("model", "dtype"), PROVED, indirect=["dtype"])
def test_the_true_optimum_is_proved(model, dtype):
    problem, start, best = model()
    certificate = certified(problem, start)
    assert certificate.proved
    assert certificate.bound == pytest.approx(feasible_fun(problem, best), rel=2e-4)


def test_a_gap_at_a_jump_gives_no_proof_and_the_reason():
    certificate = certified(Problem(lambda x: x + jnp.floor(x / 0.2), 1, 2), 1.3)
    assert not certificate.proved and "jump" in certificate.message
    assert (certificate.bound, certificate.result.fun) == pytest.approx((5, 6))


def test_a_pole_that_may_matter_gives_no_proof_and_the_reason():
    certificate = certified(Problem(lambda x: 4 * (x - 0.5) ** 2 - jnp.sin(x) / x, 0, 1), 0.5)
    assert not certificate.proved and "pole" in certificate.message


def test_a_pole_that_cannot_matter_leaves_the_proof():
    certificate = certified(Problem(lambda x: 1 / x + 4 * x + x * jnp.log(x), 0, 1), 0.9)
    assert certificate.proved


@pytest.mark.parametrize(
    ("objective", "upper", "reason"),
    [
        (lambda x: jnp.sin(x) + x, 1e12, "a value within the bounds is 1.0e+12"),
        (lambda x: jnp.sin(x) + 1e14 * (x - 1) ** 2, 2, "a coefficient is 1.2e+14"),
    ],
)
def test_too_many_decades_give_no_proof_and_the_reason(objective, upper, reason):
    certificate = certified(Problem(objective, 0.5, upper), 1)
    assert not certificate.proved and reason in certificate.message


def test_a_loose_bound_of_a_linear_variable_leaves_the_proof():
    assert certified(Problem(lambda x: x, 0, 1e12, inequalities=lambda x: 1 - x), 1).proved


@pytest.mark.parametrize(
    ("prize", "dim"),
    [
        pytest.param(lambda x: jnp.all(x == np.array([0, 7, 7, 0, 7])), 5, id="corner"),
        pytest.param(lambda x: jnp.any(x == 7), 12, id="bound"),
        pytest.param(lambda x: jnp.all(x == 0.3), 2, id="jumps"),
        pytest.param(
            lambda x: (x[0] > 0.3) & (x[0] ** 2 <= 0.09 * (1 + 1e-15)), 1, id="next float"
        ),
        pytest.param(lambda x: jnp.minimum(1e-25 / (x[0] - np.e) ** 2, 1), 1, id="pole"),
        pytest.param(lambda x: jnp.exp(-jnp.sum((x - np.pi) ** 2)), 2, id="hill"),
    ],
)
def test_the_attempt_to_refute_finds(prize, dim):
    problem = Problem(lambda x: -1.0 * prize(x), np.zeros(dim), 7)
    point = refutation.best_point(translate(problem), np.ones(dim))
    assert feasible_fun(problem, point) < -0.999


def test_a_bound_that_the_attempt_refutes_is_withdrawn(monkeypatch):
    monkeypatch.setattr(proof, "run_scip", lambda *_, **__: scip.Report("optimal", 0.0))
    certificate = certified(Problem(lambda x: x - 1.0 * (x == 0.3), 0, 7), 0)
    assert not certificate.proved and certificate.bound == -np.inf
    assert certificate.result.x == 0.3

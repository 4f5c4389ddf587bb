"""CONVERGED must be true, noise must not stop a search, and `x0` must not repeat one."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import Problem, Status, solve

DIM = 3


def _generated(x, shift, scale, height, centre, mixing, radius):
    """A convex quartic in a ball, in units and from an origin that the solver is not told."""
    z = (x - shift) / scale
    y = mixing @ (z - centre)
    return height * (y @ y + 0.1 * (y**4).sum()), z @ z - radius**2, None


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(6, 40))]
)
def test_no_small_feasible_step_from_a_converged_answer_gains(seed):
    random = np.random.default_rng(seed)
    scale, height = 10 ** random.uniform(-6, 6, DIM), 10 ** random.uniform(-9, 9)
    shift = scale * random.normal(size=DIM) * 10 ** random.uniform(-1, 3)
    mixing = np.eye(DIM) + 0.3 * random.normal(size=(DIM, DIM))
    args = shift, scale, height, random.normal(size=DIM), mixing, random.uniform(1, 3)
    reach = scale * [3, 1e3, 1e9, np.inf][seed % 4]
    x0 = shift + scale if seed % 8 == 3 else None
    result = solve(Problem.from_model(_generated, shift - reach, shift + reach, args=args), x0=x0)
    assert result.status == Status.CONVERGED

    steps = random.normal(size=(600, DIM)) * 10 ** random.uniform(-7, -1, (600, 1))
    nearby = [_generated(np.asarray(result.x) + step * scale, *args) for step in steps]
    assert min(fun for fun, g, _ in nearby if g <= 0) > result.fun - 1e-8 * height


def _valley(x):
    return 100 * (1e9 * x[1] - (1e9 * x[0]) ** 2) ** 2 + (1 - 1e9 * x[0]) ** 2


def test_a_box_that_is_far_too_wide_for_its_units():
    result = solve(Problem(_valley, [-1.0] * 2, 1))
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, 1e-9, rtol=1e-6)


def test_solves_that_agree_on_a_plateau_of_one_variable_are_not_believed():
    def objective(x):
        return (jnp.exp(-1e6 * x[0]) - 0.5) ** 2 + (x[1] - 0.3) ** 2

    result = solve(Problem(objective, [0.0] * 2, 1), target=1e-20)
    assert_allclose(result.x, [np.log(2) / 1e6, 0.3], rtol=1e-6)


@pytest.mark.exhaustive
def test_a_function_that_shows_one_value_only_never_converges():
    result = solve(
        Problem(lambda x: jnp.where(jnp.abs(x - 0.3).max() < 1e-9, 0.0, 1), [0.0] * 2, 1)
    )
    assert result.status == Status.BUDGET_SPENT


def _simulator(blur):
    def model(x):
        return blur(x.sum()), blur(x @ x) - 5, None

    return Problem.from_model(model, [-3.0] * 5, 3, black_box=True)


@pytest.mark.parametrize(
    "blur",
    [
        lambda v: float(f"{v:.6g}"),
        pytest.param(lambda v: float(f"{v:.4g}"), marks=pytest.mark.exhaustive),
        pytest.param(lambda v: v + 1e-5 * np.sin(1e12 * v), marks=pytest.mark.exhaustive),
    ],
    ids=["6 digits", "4 digits", "noise"],
)
def test_the_difference_step_follows_the_noise(blur):
    assert_allclose(solve(_simulator(blur), max_evals=1000).x.sum(), -5, rtol=1e-3)
    result = solve(_simulator(blur))
    assert result.status == Status.CONVERGED and result.nfev < 30_000
    assert_allclose(result.x.sum(), -5, rtol=1e-3)


def _rastrigin(x):
    return (x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)).sum()


@pytest.mark.exhaustive
def test_short_solves_from_the_last_answer_add_up():
    problem, x = Problem(_rastrigin, [-4.0] * 10, 6), None
    for _ in range(8):
        x = solve(problem, 0, max_evals=3000, target=1e-9, x0=x).x
    assert _rastrigin(x) < 1e-8


def test_x0_gives_a_run_its_own_random_points():
    def calls_from(x0):
        calls = []
        problem = Problem(lambda x: calls.append(x) or x @ x, [-1.0] * 5, 1, black_box=True)
        solve(problem, 0, max_evals=200, x0=np.full(5, x0))
        return {tuple(x) for x in calls[2:20]}

    assert not calls_from(0.1) & calls_from(0.2)

"""The phases that model a black box: for small budgets, and for noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde.algorithms.auto.surrogate.interpolation import Interpolant

KEYS = range(3)
CENTRE = np.array([0.3, -0.4, 0.8])


def reactor(x):
    """No polynomial. Its optimum is at CENTRE, where the gradients of f and g are opposed."""
    step = x - CENTRE
    return 3 + np.exp(step).sum(), np.log(np.cosh(step)).sum() - np.arctan(step).sum(), None


def black_box(model=reactor, **statement):
    return jcde.Problem.from_model(model, [-2.0] * 3, 2, black_box=True, **statement)


@pytest.mark.parametrize("key", KEYS)
def test_twenty_calls_a_variable_find_a_good_feasible_point(key):
    result = jcde.solve(black_box(), key, max_evals=60)
    assert result.feasible and result.fun < 6 * 1.01
    assert result.nfev == len(np.unique(result.calls.x, axis=0)) == 60
    assert result.history.violation[result.history.nfev >= 30].max() == 0


def test_the_local_solver_takes_over_and_a_large_budget_has_no_surrogate(monkeypatch):
    result = jcde.solve(black_box(), max_evals=300)
    assert result.stats["local_solves"] > 0 and result.fun == pytest.approx(6, 1e-8)
    monkeypatch.setattr(Interpolant, "__init__", lambda *_: pytest.fail("it built a surrogate"))
    assert jcde.solve(black_box(), max_evals=301).success


@pytest.mark.parametrize("key", KEYS)
def test_it_meets_an_equality_beside_calls_that_fail(key):
    def model(x):
        return None if x[0] > 1 else (reactor(x)[0], None, reactor(x)[1])

    result = jcde.solve(black_box(model), key, max_evals=60)
    assert result.feasible and result.fun < 6 * 1.01


def test_every_interface_makes_the_same_calls():
    expected = jcde.solve(black_box(), 1, max_evals=20).calls.x
    solver, search = (
        jcde.Solver(black_box(), max_evals=20),
        jcde.AskTell([-2.0] * 3, 2, 1, max_evals=20),
    )
    state = solver.init(1)
    while not solver.done(state):
        state = solver.step(state)
    while not search.done:
        search.tell(*zip(*(reactor(x)[:2] for x in search.ask()), strict=True))
    assert_array_equal([solver.result(state).calls.x, search.result().calls.x], [expected] * 2)


def test_the_interpolant_finds_a_power_law_and_has_the_right_gradient():
    def law(u):
        return np.prod((1 + 99 * u) ** np.array([3, -2]), axis=-1)

    points, u = np.random.default_rng(0).random((12, 2)), np.array([0.4, 0.6])
    model = Interpolant(points, law(points)[:, None], points[0], np.full(2, 99.0))
    assert_allclose(model.compression.inverse(model(u)[0]), law(u), 1e-5)
    differences = [(model(u + step)[0] - model(u - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(model(u)[1], np.transpose(differences), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("batch_size", [None, 4])
def test_it_copes_with_integers_choices_and_batches(batch_size):
    price = {"oak": 3.0, "ash": 1.0, "elm": 2.0}
    variables = {
        "wood": jcde.Choice(list(price)),
        "legs": jcde.Integer(1, 9),
        "top": jcde.Real(0, 4),
    }
    problem = jcde.Problem(
        lambda x: price[x["wood"]] + x["legs"] / 2 + np.exp(x["top"] / 2),
        variables=variables,
        inequalities=lambda x: 6 - x["legs"] * x["top"],
        black_box=True,
    )
    for key in KEYS:
        result = jcde.solve(problem, key, jcde.Auto(batch_size=batch_size), max_evals=60)
        assert result.feasible and result.fun < (3 + np.exp(0.75)) * 1.01
        assert result.nit <= 60 // (batch_size or 1)


def with_noise(seed, model=reactor):
    rng = np.random.default_rng(seed)

    def noisy(x):
        f, g, h = model(x)
        return f + rng.normal(0, 0.2), g + rng.normal(0, 0.1), h

    return noisy


@pytest.mark.parametrize("key", KEYS)
def test_a_noisy_result_holds_the_means_of_fresh_calls_near_the_true_optimum(key):
    result = jcde.solve(black_box(with_noise(key), noisy=True), key, max_evals=1500)
    (f, g, _), calls = reactor(np.asarray(result.x)), result.calls
    assert result.feasible and g < 0.03 and f < 6 * 1.03
    assert abs(result.fun - f) < 3 * result.stats["fun_error"] < 0.1
    assert result.nfev == len(calls.fun) == 1500 and (calls.x[-100:] == result.x).all()
    assert result.history.fun[-1] == result.fun and "±" in repr(result)


def test_under_noise_an_exact_equality_is_met_and_an_impossible_constraint_is_reported():
    def on_a_sphere(x):
        return *reactor(x)[:2], x @ x - CENTRE @ CENTRE

    def impossible(x):
        return x.sum(), x @ x + 0.1, None

    result = jcde.solve(black_box(with_noise(0, on_a_sphere), noisy=True), max_evals=1000)
    assert result.feasible and abs(on_a_sphere(np.asarray(result.x))[2]) <= 1e-6
    result = jcde.solve(black_box(with_noise(0, impossible), noisy=True), max_evals=1000)
    assert result.status == jcde.Status.INFEASIBLE and not result.success


def test_a_noisy_search_resumes_without_losing_a_call(tmp_path):
    noisy, calls = with_noise(0), []

    def model(x):
        calls.append(x)
        if len(calls) == 290:  # among the last calls, which are all at one point
            raise OSError("the queue is down")
        return noisy(x), len(calls)

    problem, path = black_box(model, noisy=True, has_aux=True), tmp_path / "search.npz"
    with pytest.raises(OSError, match="queue"):
        jcde.solve(problem, max_evals=300, checkpoint=path)
    result = jcde.solve(problem, max_evals=300, checkpoint=path)
    assert result.nfev == len(result.calls.fun) == 300 and len(calls) == 300 + 2
    assert_array_equal(calls[result.aux - 1], result.x)


def test_noise_that_was_not_declared_is_reported_after_one_repeated_call():
    result = jcde.solve(black_box(with_noise(0)), max_evals=500)
    assert "noisy=True" in result.message and len(np.unique(result.calls.x, axis=0)) == 499
    result = jcde.solve(black_box(), max_evals=500)
    assert "noisy" not in result.message and len(np.unique(result.calls.x, axis=0)) == 500

"""The statement of a fit, traced and as a black box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Choice, Integer, Problem, Real, solve
from jcde.blackbox.calls import PointCall
from jcde.model.traced import TracedModel

T = np.linspace(1, 2, 5)
VARIABLES = {"a": Real(0.01, 100, log=True), "n": Integer(1, 4), "s": Choice([-1, 1])}


def power_law(**statement):
    def residuals(x, y):
        return {"prior": x["s"] + 1, "data": [x["s"] * x["a"] * T ** x["n"] - y]}

    return Problem.least_squares(residuals, variables=VARIABLES, args=(-3 * T**2,), **statement)


@pytest.mark.slow
@pytest.mark.parametrize("black_box", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_every_kind_of_variable_is_fitted(black_box):
    problem = power_law(black_box=black_box, inequalities=lambda x, y: x["a"] - 50)
    assert_allclose(problem.evaluate({"a": 3, "n": 2, "s": 1})[0], 4 + 36 * np.sum(T**4))
    result = solve(problem, target=1e-12)
    assert_allclose([result.x[name] for name in "ans"], [3, 2, -1], 1e-5)


def test_both_kinds_of_model_give_the_flat_residuals(dtype):
    x, expected = np.array([np.log(3), 2, 1], dtype), [*6 * T**2, 2]
    model = TracedModel.of(power_law().searched())
    assert model.is_least_squares and model.residuals(x).dtype == dtype
    assert_allclose(jax.jit(jax.vmap(model.residuals))(x[None])[0], expected, 1e-5)
    assert not TracedModel.of(Problem(jnp.square, 0, 1)).is_least_squares

    plain = power_law(black_box=True).searched()
    call = PointCall(plain.functions, plain.layout, plain.args, np.zeros(()), (), None)
    for values in (call(x), call.at_level(None)(x)):
        assert_allclose(values.residuals, expected, 1e-5)
        assert_allclose(values.funs, np.sum(np.square(expected)), 1e-5)


@pytest.mark.exhaustive
def test_a_skipped_or_failed_call_is_no_change_of_size():
    def residuals(x):
        return None if x[0] < -0.5 else x - np.arange(2)

    problem = Problem.least_squares(residuals, [-1, -1], 1, inequalities=np.sum, black_box=True)
    result = solve(problem, 0, jcde.EDEkr(), max_evals=3000)
    assert result.stats["failures"] > 0 and result.stats["objective_calls"] < result.nfev
    assert 0.5 <= result.fun < 0.55


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="`residuals` must be a function"):
        Problem.least_squares(T, 0, 1)
    with pytest.raises(ValueError, match="`maximize` is not for a fit"):
        Problem.least_squares(abs, 0, 1, maximize=True)
    for output, message in [(None, "`return` missing"), ([], "at least one"), (1j, "imaginary")]:
        with pytest.raises(TypeError, match=message):
            solve(Problem.least_squares(lambda x, output=output: output, 0, 1))
    with pytest.raises(ValueError, match=r"same outputs.*residual\(s\)"):
        solve(Problem.least_squares(lambda x: T[x < T], 0.5, 1.9, black_box=True))

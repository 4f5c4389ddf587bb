"""Everything works under JAX's strict settings, which still hold for the user's own functions."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Choice, Integer, Problem, Real, solve

STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
PAPERS = ("GDE", "EDE", "EDEag", "EDEkr", "SRSEDEag", "DEwCCM")


@pytest.fixture(autouse=True)
def _strict(monkeypatch):
    monkeypatch.setenv("JCDE_CACHE", "off")
    before = {name: jax.config.values[name] for name in STRICT}
    for name, value in STRICT.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def simplex(total=1.0, **settings):
    def misses(x, total):
        return x.sum() - total

    return Problem(lambda x, _: x @ x, [0] * 3, 1, equalities=misses, args=(total,), **settings)


def mixed(price):
    def profit(x, price):
        return x["size"] - (x["count"] - 2.2) ** 2 - jnp.sum((x["rates"] - price) ** 2)

    variables = {
        "rates": Real(0.01, 10, log=True, shape=2),
        "count": Integer(0, 5),
        "size": Choice([1, 2]),
    }
    return Problem(profit, variables=variables, args=(price,), maximize=True)


@pytest.mark.slow
@pytest.mark.parametrize("black_box", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_auto(black_box, tmp_path):
    result = solve(simplex(black_box=black_box), checkpoint=tmp_path / "run.npz")
    assert_allclose(result.x, 1 / 3, atol=1e-4)
    assert "CONVERGED" in str(result)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_algorithms(name):
    result = solve(simplex(), 0, getattr(jcde, name)(), max_evals=3000, runs=2, x0=[0.5, 0.5, 0])
    assert result.best().success and result.best().fun <= 0.5
    assert "2 of 2 runs" in str(result)


@pytest.mark.exhaustive
def test_a_gradient_with_every_kind_of_variable(dtype):
    def rate(price):
        x0 = {"rates": jnp.stack([price, price]) / 2, "count": 1, "size": jnp.minimum(price, 1)}
        return solve(mixed(price), runs=2, x0=x0).best().x["rates"][0]

    assert_allclose(jax.jit(jax.value_and_grad(rate))(jnp.asarray(3, dtype)), [3, 1], 1e-3)


@pytest.mark.exhaustive
def test_steps_and_fronts():
    solver = jcde.Solver(mixed(3.0), jcde.GDE())
    state = solver.step(solver.init())
    assert not solver.done(state) and solver.result(state).success
    two = Problem(lambda x: (x[0], x[1] - x[0]), [0, 0], 3, integer=[True, False])
    assert len(jcde.pareto_front(two, max_evals=2000).x) == 4


def test_the_users_functions_stay_strict():
    with pytest.raises(ValueError, match="rank_promotion"):
        solve(Problem(lambda x: (x + jnp.ones((2, 2))).sum(), [0, 0], 1))

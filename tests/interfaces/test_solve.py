"""Runs, transformations, compiling, and the checks of `solve`'s arguments."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, Problem, Status, solve


def distance(x, centre):
    return ((x - centre) ** 2).sum()


def disc(x, centre):
    return {"disc": x @ x - 1}


def nearest(centre=(2.0, 0.0), upper=2.0):
    lower = np.full(2, -2.0)
    return Problem(distance, lower, upper, inequalities=disc, args=(jnp.asarray(centre),))


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [pytest.param(jcde.Auto(), marks=pytest.mark.exhaustive), jcde.EDEag()],
    ids=["Auto", "EDEag"],
)
def test_a_run_does_not_depend_on_the_runs_beside_it(algorithm):
    two, five = (solve(nearest(), 3, algorithm, max_evals=2000, runs=runs) for runs in (2, 5))
    jax.tree.map(lambda few, many: assert_array_equal(few, many[:2]), two, five)
    assert len(set(five.history.fun[:, 0].tolist())) == 5
    assert all(len(leaf) == 5 for leaf in jax.tree.leaves(five))
    assert five.best().fun == five.fun.min()
    assert "5 of 5 runs" in str(five) and "5 of 5 runs" in five.message


def test_jit_and_vmap_give_the_same_answers(dtype):
    def answer(centre):
        return solve(nearest(centre), 1, GDE(), max_evals=6000)

    centres = jnp.array([[2.0, 0.0], [0.3, 0.4], [0.0, -3.0]])
    batched = jax.jit(jax.vmap(answer))(centres)
    assert batched.x.dtype == dtype
    assert_allclose(batched.x, [[1, 0], [0.3, 0.4], [0, -1]], atol=2e-3)
    assert_array_equal(batched.x[1], answer(centres[1]).x)


@pytest.mark.slow
def test_a_closed_over_value_under_vmap():
    def answer(p):
        return solve(Problem(lambda x: (x - p) ** 2, -5, 5), 0, GDE(), max_evals=3000).x

    with jax.checking_leaks():
        assert_allclose(jax.vmap(answer)(jnp.array([1.0, -2.0])), [1, -2], atol=1e-6)


def test_new_numbers_compile_nothing(caplog):
    solve(nearest(), 1, GDE(), max_evals=100)
    other, key = nearest((0.5, 0.5), upper=3.0), jax.random.key(9)
    with jax.log_compiles():
        solve(other, key, GDE(), max_evals=200, target=0.1, max_seconds=60)
    assert "Compiling" not in caplog.text


def test_an_algorithm_keeps_its_state_s_structure(algorithm):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        solver = jcde.Solver(nearest(), algorithm)
        first = jax.eval_shape(solver.init, 0)
        second = jax.eval_shape(solver.step, first)
    assert jax.tree.map(lambda a: (a.shape, a.dtype), first) == jax.tree.map(
        lambda a: (a.shape, a.dtype), second
    )


def test_any_feasible_point():
    problem = Problem(None, [-9, -9], 9, equalities=[lambda x: x[0] - 3, lambda x: x.prod() - 6])
    result = solve(problem)
    assert result.success and result.fun == 0
    assert_allclose(result.x, [3, 2], atol=1e-5)


def test_a_model_that_cannot_be_fused_or_reversed():
    def objective(x):
        doubled = jax.lax.while_loop(lambda v: v[0] < 1, lambda v: (v[0] + 1, 2 * v[1]), (0, x))[1]
        return ((jnp.sort(doubled.at[0].add(0.0)) - jnp.arange(6)) ** 2).sum()

    result = solve(Problem(objective, np.zeros(6), 3))
    assert_allclose(np.sort(result.x), np.arange(6) / 2, atol=1e-5)


def test_the_time_limit():
    result = solve(nearest(), 1, GDE(), max_evals=2_000_000_000, max_seconds=0.2)
    assert result.status == Status.TIME_LIMIT
    assert result.success and result.nfev < 2_000_000_000


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="signals")
def test_ctrl_c_returns_the_best_point_so_far(monkeypatch):
    monkeypatch.setattr("jcde.run.loop._SHORT_SECONDS", 0)
    solve(nearest(), 1, GDE(), max_evals=100)
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
    result = solve(nearest(), 1, GDE(), max_evals=2_000_000_000)
    assert result.status == Status.INTERRUPTED
    assert result.success and result.nfev < 2_000_000_000


@pytest.mark.parametrize("option", [{"progress": True}, {"max_seconds": 1}, {"checkpoint": "x"}])
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_host_options_inside_a_transformation(option, transform):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` needs the host"):
        transform(lambda c: solve(nearest(c * jnp.ones(2)), 0, GDE(), **option).fun)(jnp.ones(2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": GDE()}, TypeError, "the algorithm is the third argument"),
        ({"key": 1.5}, TypeError, "`key` must be"),
        ({"algorithm": GDE}, TypeError, r"such as jcde.GDE\(\)"),
        ({"algorithm": "gde"}, TypeError, r"such as jcde.GDE\(\)"),
        ({"max_evals": 0}, ValueError, "`max_evals` must be an integer from 1"),
        ({"max_evals": 10.5}, TypeError, "`max_evals` must be an integer"),
        ({"max_evals": 10**10}, ValueError, "to 2,000,000,000"),
        ({"runs": 0}, ValueError, "`runs` must be"),
        ({"runs": 10**9}, ValueError, r"1,000,000,000 run.*GiB"),
        ({"target": np.nan}, ValueError, "`target` must be"),
        ({"target": [1, 2]}, TypeError, "`target` must be"),
        ({"max_seconds": -1}, ValueError, "`max_seconds` must be"),
        ({"x0": [0, 0, 0]}, ValueError, "`x0` must be shaped like the bounds"),
        ({"x0": [0, 7]}, ValueError, r"x\[1\] = 7.0 is outside"),
        ({"x0": [0, np.nan]}, ValueError, r"x\[1\] = nan is outside"),
        ({"x0": np.zeros((3, 2)), "max_evals": 2}, ValueError, "at least 3"),
        ({"workers": 4}, ValueError, "black_box=True"),
        ({"checkpoint": "/no/such/folder/file"}, ValueError, "writable folder"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        solve(nearest(), **{"algorithm": GDE()} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GDE(updating="deferred"), "'sequential' or 'synchronous'"),
        (lambda: GDE(population_size=3), "`population_size`"),
        (lambda: jcde.EDE(crossover_rate=1.5), "`crossover_rate`"),
        (lambda: jcde.EDEag(jacobian="fd"), "'exact' or 'finite_difference'"),
        (lambda: jcde.EDEag(scale_factor=np.nan), "`scale_factor`"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()

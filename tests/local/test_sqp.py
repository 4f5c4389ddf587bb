"""One local solve by itself, on problem 71 of Hock and Schittkowski."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger
from jcde.local.exchange import exchange, with_counters
from jcde.local.options import Options
from jcde.local.scaling import noiseless
from jcde.local.state import Start, begin

X = [1, 4.74299963, 3.82114998, 1.37940829]
MULTIPLIERS = [0.55229366, 0.16146856]
START = np.array([1.0, 5, 5, 1])


def _hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), x @ x - 40


@functools.partial(jax.jit, static_argnums=0)
def _descend(mode, task, start, iterations):
    scaling, options = noiseless(task.model), Options(mode == "exact")
    ledger = with_counters(Ledger.open(task, has_solves=True), options)
    first = ledger, begin(task.model, scaling, start, np.inf, iterations)
    return jax.lax.while_loop(
        lambda loop: loop[1].is_busy, lambda loop: exchange(*loop, scaling, options), first
    )


def descend(mode="exact", *, x=START, unconstrained=False, held=(False,) * 4, iterations=200):
    task = Plan(jcde.Problem.from_model(_hs71, jnp.ones(4), 5)).search().task
    start = Start(jnp.asarray(x), 0.1, unconstrained, np.array(held))
    return _descend(mode, task, start, iterations)


@pytest.mark.smoke
def test_it_ends_safely_feasible_at_the_optimum(dtype):
    ledger, state = descend()
    tolerance = 1e-5 if dtype == "float64" else 1e-2
    assert state.is_safe
    assert_allclose(state.point.x, X, atol=tolerance)
    assert_allclose(state.step.multipliers[1:], MULTIPLIERS, atol=tolerance)
    assert ledger.record.njev < 20


def test_finite_differences_are_charged():
    ledger, state = descend("finite_difference")
    assert_allclose(state.point.x, X, atol=1e-5)
    assert 5 * ledger.record.njev <= ledger.nfev < 150


def test_a_held_variable_waits_for_the_others():
    x, held = np.array([1.2, 4.5, 4, 1.5]), (True, False, False, False)
    _, early = descend(x=x, held=held, iterations=4)
    assert early.point.x[0] == 1.2 and (early.point.x[1:] != x[1:]).all()
    assert_allclose(descend(x=x, held=held)[1].point.x, X, atol=1e-5)


def test_an_unconstrained_solve_minimises_f_alone_first():
    _, early = descend(unconstrained=True, iterations=3)
    assert_array_equal(early.step.multipliers, [1, 0, 0])
    assert early.point.fun < _hs71(START)[0] and early.point.violation > 0
    assert descend(unconstrained=True)[1].is_safe


def test_a_start_that_is_the_optimum_becomes_the_run_s_best():
    problem = jcde.Problem(jnp.sum, jnp.ones(4), 5, inequalities=lambda x: x[0] - 2)
    ledger, state = _descend("exact", Plan(problem).search().task, Start(jnp.ones(4), 0.1), 200)
    assert ledger.best.fun == state.point.fun == 4

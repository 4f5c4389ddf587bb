"""The ε level, <ε selection, ranking, the archive and sparse steps, on examples worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import Problem
from jcde.backend.keys import generation_key
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger
from jcde.operators.archive import from_pool, overwrite
from jcde.operators.epsilon import epsilon_select, shrinking
from jcde.operators.ranking import best_first
from jcde.operators.sampling import random_member
from jcde.operators.sparse import update_some
from jcde.operators.variation import rand_1

# A point's coordinates are its f and its violation.
PLANE = Problem(lambda x: x[0], [0, 0], 9, inequalities=lambda x: x[1])


def open_ledger():
    return Ledger.open(Plan(PLANE, max_evals=100).search().task)


def test_rand_1():
    mutant = rand_1(jnp.array([1.0, 2]), jnp.array([5.0, 0]), jnp.array([1.0, 6]), 0.5)
    assert_array_equal(mutant, [3, -1])


def test_the_level_shrinks_to_zero_and_stays_there():
    assert_allclose(shrinking(jnp.array([0, 0.5, 0.9, 1, 2]), 3), [1, 0.125, 0.001, 0, 0])


def test_selection_calls_only_the_objectives_that_decide():
    @jax.jit
    def select(children, parents):
        ledger, _ = open_ledger().evaluate(jnp.zeros((1, 2)))  # now no other point is the best
        ledger, children = ledger.evaluate(children, lazy=True)
        ledger, parents = ledger.evaluate(parents, lazy=True)
        ledger, survivors, wins = epsilon_select(ledger, children, parents, 2.0)
        return survivors.x, wins, ledger.record.stats["objective_calls"]

    # Both within ε; only the parent within it; equal violations; neither within it; a tie.
    children = jnp.array([[1.0, 2], [0, 3], [4, 5], [9, 4], [3, 1]])
    parents = jnp.array([[2.0, 1], [8, 2], [5, 5], [0, 6], [3, 1]])
    survivors, wins, calls = select(children, parents)
    assert wins.tolist() == [True, False, True, True, False]
    assert_array_equal(survivors, [[1, 2], [8, 2], [4, 5], [9, 4], [3, 1]])
    assert calls == 1 + 2 * 3


def test_ranking_depends_on_the_level():
    rank = jax.jit(lambda x, level: best_first(open_ledger().evaluate(x)[1], level))
    x = jnp.array([[0.0, 3], [5, 0], [1, 2], [4, 0], [1, 1]])
    assert rank(x, 0.0).tolist() == [3, 1, 4, 2, 0]
    assert rank(x, 2.0).tolist() == [4, 2, 3, 1, 0]


@pytest.mark.parametrize(("index", "value"), [(0, 10), (1, 11), (2, 20), (4, 22)])
def test_the_pool_is_the_population_and_then_the_archive(index, value):
    assert from_pool(jnp.array([10, 11]), jnp.array([20, 21, 22]), np.uint32(index)) == value


def test_the_last_wanted_row_keeps_a_slot():
    slots, wanted = jnp.array([2, 0, 2, 2]), jnp.array([True, False, True, False])
    assert overwrite(jnp.zeros(3), slots, jnp.array([1.0, 2, 3, 4]), wanted).tolist() == [0, 0, 3]


def test_a_random_member_is_any_of_those_allowed():
    mask = jnp.array([False, True, False, True, True])
    pick = jax.vmap(lambda n: random_member(generation_key(jnp.zeros(2, np.uint32), n), mask))
    shares = np.bincount(jax.jit(pick)(jnp.arange(6000))) / 6000
    assert_allclose(shares, mask / 3, atol=0.02)


def test_a_sparse_step_changes_and_charges_only_the_rows_that_are_due():
    @jax.jit
    def move(x, due):
        ledger, members = open_ledger().evaluate(x)
        ledger, members = update_some(
            lambda ledger, _, targets, due: ledger.evaluate(targets, due),
            ledger,
            members,
            9 - x,
            due,
        )
        return members.fun, ledger.nfev

    fun, nfev = move(jnp.array([[1.0, 0], [2, 0], [3, 0]]), jnp.array([True, False, True]))
    assert fun.tolist() == [8, 2, 6] and nfev == 3 + 2

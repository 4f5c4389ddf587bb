import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde.algorithms.gde import _select
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger


@pytest.fixture(scope="module")
def select():
    """For points (f, g₁, g₂): whether the child wins, and the constraints called for it."""
    problem = jcde.Problem(lambda x: x[0], [-9, -9, -9], 9, inequalities=lambda x: x[1:])
    task = Plan(problem, jcde.GDE()).search().task

    @jax.jit
    def run(child, parent):
        ledger, children = Ledger.open(task).evaluate(child[None])
        ledger, parents = ledger.evaluate(parent[None])
        ledger, survivors = _select(ledger, children, parents)
        return (survivors.x == child).all(), ledger.record.stats["constraint_calls"]

    return run


@pytest.mark.parametrize(
    ("child", "parent", "wins", "calls"),
    [
        ([9, 1, 2], [0, 1, 3], True, 2),  # no worse in any constraint, whatever its f
        ([9, 1, 3], [0, 1, 3], True, 2),  # equal violations are enough
        ([0, 2, 0], [9, 1, 8], False, 1),  # a smaller sum does not make up for the first
        ([0, 0, 9], [9, 1, 8], False, 2),
        ([9, -1, -1], [0, -5, 1], True, 2),  # slack does not count
        ([0, -1, 1], [9, -1, -1], False, 2),
        ([3, -1, -1], [3, -2, -2], True, 2),  # a tie in f goes to the child
        ([4, -2, -2], [3, -1, -1], False, 2),
        ([0, 5, 5], [0, np.nan, 0], True, 2),
    ],
)
def test_weak_dominance(select, child, parent, wins, calls):
    assert select(jnp.array(child, float), jnp.array(parent, float)) == (wins, calls)

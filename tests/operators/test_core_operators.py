"""Sampling, crossover, reflection, ranking, Jacobians and repair, against known answers."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jcde import Problem
from jcde.backend.keys import generation_key
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger
from jcde.operators.bounds import reflect
from jcde.operators.epsilon import initial_level
from jcde.operators.jacobian import jacobian
from jcde.operators.ranking import order
from jcde.operators.repair import least_norm_step, repair
from jcde.operators.sampling import distinct_indices
from jcde.operators.variation import binomial_crossover, exponential_crossover
from jcde.points import Points, precedes, row

KEY = generation_key(jnp.zeros(2, np.uint32), 0)


def test_donors_are_distinct_and_uniform():
    own = np.arange(60_000) % 5
    picks = np.column_stack([own, *distinct_indices(KEY, jnp.asarray(own), [5, 5, 7])])
    counts = collections.Counter(map(tuple, picks.tolist()))
    allowed = {p for p in itertools.permutations(range(7), 4) if max(p[:3]) < 5}
    assert set(counts) == allowed
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("rate", [0, 0.6, 1])
def test_crossovers_take_the_stated_shares(rate):
    binomial = np.asarray(binomial_crossover(KEY, (40_000, 4), rate))
    assert binomial.any(1).all()
    assert_allclose(binomial.mean(0), 0.25 + 0.75 * rate, atol=0.01)

    stretch = np.asarray(exponential_crossover(KEY, (40_000, 4), rate))
    assert ((stretch & ~np.roll(stretch, 1, axis=1)).sum(1) <= 1).all()
    assert_allclose(
        [(stretch.sum(1) > k).mean() for k in range(4)], rate ** np.arange(4), atol=0.01
    )
    assert_allclose(stretch.mean(0), stretch.mean(), atol=0.01)


def test_reflection(dtype):
    x = jnp.array([0.5, 3.25, -3.5, 8.5, 2, 3, 7], dtype)
    lower, upper = jnp.array([1, 1, 1, 1, 1, 1, 4], dtype), jnp.array([3, 3, 3, 3, 3, 3, 4], dtype)
    assert_array_equal(reflect(x, lower, upper), [1.5, 2.75, 1.5, 1.5, 2, 3, 4])
    inside = reflect(x, lower, upper)
    for one in (x, inside):  # a batch of one point has its own branch
        assert_array_equal(reflect(one[None], lower, upper), inside[None])


@pytest.mark.parametrize("size", [1, 50, 300])
def test_order_is_a_stable_lexicographic_sort(size):
    first, second = np.random.default_rng(0).choice([0, 1, 2, np.nan], (2, size))
    assert_array_equal(order(first, second), np.lexsort((second, first)))


@pytest.mark.parametrize(
    ("a", "b", "level", "expected"),
    [
        ((1, 0.2), (2, 0.1), 0.5, True),
        ((1, 0.2), (2, 0.1), 0.15, False),
        ((1, 0.1), (1, 0.2), 0.5, True),
        ((1, 3), (2, 3), 0, True),
        ((9, 0), (1, 1e-9), None, True),
        ((1, 0), (1, 0), 0, False),
        ((np.nan, np.inf), (5, 1e9), 1, False),
    ],
)
def test_the_epsilon_comparison(a, b, level, expected):
    a, b = (Points(None, fun, None, None, None, violation, True) for fun, violation in (a, b))
    assert precedes(a, b, level) == expected


def test_the_initial_level():
    violations = jnp.array([*range(9, -1, -1), np.inf])
    assert [initial_level(violations, share) for share in (0, 0.2, 0.9, 2)] == [0, 2, 9, 18]


@pytest.mark.parametrize("shape", [(3, 10), (4, 30), (19, 22), (6, 6)])
@pytest.mark.parametrize("kind", ["plain", "dependent", "scaled"])
def test_the_repair_step_is_the_pseudoinverse_s(shape, kind):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=shape)
    if kind == "dependent":
        matrix[1], matrix[2] = -3 * matrix[0], 0
    residuals = matrix @ rng.normal(size=shape[1])
    expected = np.linalg.pinv(matrix) @ residuals
    scales = 10.0 ** rng.uniform(-100, 100, shape[0]) if kind == "scaled" else np.ones(shape[0])
    step = jax.jit(least_norm_step)(matrix * scales[:, None], residuals * scales)
    assert_allclose(step, expected, atol=1e-5)


def test_contradicting_rows_are_balanced():
    step = least_norm_step(jnp.array([[1.0, 0], [1, 0], [0, 2]]), jnp.array([1.0, 3, 4]))
    assert_allclose(step, [2, 2], atol=1e-8)


def evaluated(problem, x, budget):
    ledger, points = Ledger.open(Plan(problem, max_evals=budget).search().task).evaluate(
        jnp.array([x])
    )
    return ledger, row(points, 0)


@pytest.mark.parametrize("dim", [2, 9], ids=["forward", "reverse"])
@pytest.mark.parametrize("mode", ["exact", "finite_difference"])
def test_jacobians_agree_and_are_charged_as_stated(dim, mode, dtype):
    def inside(x):
        return jnp.where((x <= 1).all(), 1, np.nan)

    problem = Problem(
        lambda x: x @ x * inside(x),
        np.zeros(dim),
        1,
        inequalities=lambda x: jnp.sin(x[0]),
        equalities=lambda x: x[0] * x[1],
    )
    x = np.linspace(0.5, 1, dim).astype(dtype)
    ledger, found = jax.jit(lambda: jacobian(*evaluated(problem, x, 99), mode, objective=True))()
    expected = np.zeros((2, dim))
    expected[:, :2] = [[np.cos(x[0]), 0], [x[1], x[0]]]
    tolerance = 1e-6 if dtype == "float64" else 1e-2
    assert_allclose(found.objective, 2 * x, atol=tolerance)
    assert_allclose(found.constraints, expected, atol=tolerance)
    assert ledger.nfev == (1 if mode == "exact" else dim + 1)
    assert ledger.nfev + ledger.record.waived == dim + 1 and ledger.record.njev == 1


@pytest.mark.parametrize(("budget", "steps"), [(2, 0), (3, 0), (4, 1), (99, 1)])
def test_repair_stops_at_the_budget_or_when_feasible(budget, steps):
    lines = Problem(
        None, [0, 0], 5, equalities=lambda x: (x[0] + x[1] - 3, x[0] - x[1] - 1), equality_tol=1e-6
    )
    ledger, point = jax.jit(
        lambda: repair(KEY, *evaluated(lines, [4.0, 4.0], budget), 3, "finite_difference")
    )()
    assert ledger.nfev == min(budget, 4) and ledger.record.stats["repairs"] == steps
    assert_allclose(point.x, [2, 1] if steps else [4, 4], atol=1e-6)

"""εDEag equals its listing in plain Python, given the same random numbers."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde.algorithms.edeag import EDEagState
from jcde.backend.keys import generation_key
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger
from jcde.points import Points

PLANE = jcde.Problem(lambda x: x @ x, -np.ones(3), 1, equalities=lambda x: x.sum() - 1)


def rank(x, level):
    violation = max(abs(x.sum() - 1) - 1e-6, 0)
    return violation * (violation > level + 1e-15), x @ x


def reflected(x):
    return np.where(x < -1, -1 + (-1 - x) % 2, np.where(x > 1, 1 - (x - 1) % 2, x))


def test_generations_against_a_python_loop():
    algorithm = jcde.EDEag(
        population_size=6, sample_size=30, control_generations=8, repair_probability=0
    )
    solver = jcde.Solver(PLANE, algorithm)

    @jax.jit
    def chance(state):
        ledger = Ledger(solver._opened().task, state.record).update(
            generation=state.record.generation + 1
        )
        keys = jax.random.split(generation_key(state.seed, ledger.generation), 3)
        level, late = algorithm.control(ledger, state.search)
        scale = algorithm._scale(keys[0], late, level.dtype)
        return level, scale, algorithm._draw(keys[1], ledger, state.search)

    state = solver.init(0)
    pool = np.concatenate([state.search.population.x, state.search.archive])
    first_level = sorted(rank(x, 0)[0] for x in pool)[27]
    assert state.search.first_level == pytest.approx(first_level)
    assert_allclose(pool, sorted(pool, key=lambda x: rank(x, first_level)))

    nfev = 30
    for _ in range(10):
        level, scale, draws = jax.device_get(chance(state))
        for i in range(6):
            for attempt in range(2):
                a, b, c = (pool[donor[i, attempt]] for donor in draws.donors)
                child = reflected(np.where(draws.crossed[i, attempt], a + scale * (b - c), pool[i]))
                nfev += 1
                if rank(child, level) < rank(pool[i], level):
                    pool[i] = child
                    break
                pool[6 + draws.slot[i, attempt]] = child
        state = solver.step(state)
        assert_allclose(np.concatenate([state.search.population.x, state.search.archive]), pool)
        assert state.record.nfev == nfev


@pytest.mark.parametrize("first_level", [0, 1e-3, 250])
def test_the_level_follows_the_authors_recurrence(first_level):
    expected = [(first_level, False)]
    power = max(3, (-5 - math.log10(first_level)) / math.log10(0.05)) if first_level else 3
    for t in range(2, 1003):
        late = 950 < t < 1000
        power = 0.3 * power + 2.1 if late else power
        expected.append((first_level * max(1 - t / 1000, 0) ** power, late))

    ledger = Ledger.open(Plan(PLANE, jcde.EDEag(), max_evals=200_000).search().task)
    state = EDEagState(Points(*[np.zeros(40)] * 7), None, np.float64(first_level))
    control = jax.vmap(lambda t: jcde.EDEag().control(ledger.update(generation=t), state))
    levels, late = jax.jit(control)(np.arange(1, 1003, dtype=np.int32))
    assert_allclose(np.column_stack([levels, late]), expected, rtol=1e-9, atol=1e-30)

"""Each driver equals a plain Python loop that is given the same random numbers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde.backend.keys import generation_key


def values(x):
    return x @ x, max(abs(x.sum() - 1) - 0.05, 0)


def reflected(x):
    return np.where(x < -1, -1 + (-1 - x) % 2, np.where(x > 1, 1 - (x - 1) % 2, x))


@pytest.mark.parametrize("updating", ["sequential", "synchronous"])
def test_ede_against_a_python_loop(updating):
    problem = jcde.Problem(
        lambda x: x @ x, -np.ones(3), 1, equalities=lambda x: x.sum() - 1, equality_tol=0.05
    )
    algorithm = jcde.EDE(population_size=10, control_generations=8, updating=updating)
    solver = jcde.Solver(problem, algorithm)
    state = solver.init(0)
    members = np.array(state.search.population.x)
    first_level = sorted(values(x)[1] for x in members)[2]
    assert first_level > 0

    for t in range(12):
        level = first_level * max(1 - t / 8, 0) ** 5
        (a, b, c), crossed = jax.device_get(algorithm.draw(generation_key(state.seed, t + 1), 3))
        view = members if updating == "sequential" else members.copy()
        for i in range(10):
            mutant = view[a[i]] + 0.7 * (view[b[i]] - view[c[i]])
            child = reflected(np.where(crossed[i], mutant, members[i]))
            (f, violation), (parent_f, parent_violation) = values(child), values(members[i])
            if max(violation, parent_violation) <= level + 1e-15 or violation == parent_violation:
                wins = f < parent_f
            else:
                wins = violation < parent_violation
            if wins:
                members[i] = child
        state = solver.step(state)
        assert_allclose(state.search.population.x, members, atol=1e-12)

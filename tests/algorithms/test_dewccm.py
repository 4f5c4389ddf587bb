import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde.backend.keys import generation_key

RING = jcde.Problem(lambda x: x.sum(), -np.ones(3), 1, equalities=lambda x: x @ x - 0.5)


def rank(x, level):
    violation = max(abs(x @ x - 0.5) - 1e-6, 0)
    return violation * (violation > level + 1e-15), x.sum()


def reflected(x):
    return np.where(x < -1, -1 + (-1 - x) % 2, np.where(x > 1, 1 - (x - 1) % 2, x))


def test_generations_against_a_python_loop():
    """The paper's listing, with the relaxed start, given the same random numbers."""
    size, budget = 24, 400
    algorithm = jcde.DEwCCM(population_size=size, relaxed=True, jacobian="finite_difference")
    solver = jcde.Solver(RING, algorithm, max_evals=budget)
    draw = jax.jit(lambda seed, t, *rest: algorithm._draw(generation_key(seed, t), *rest))
    state = solver.init(0)
    first_level = sorted(rank(x, 0)[0] for x in np.array(state.search.population.x))[size // 2]
    nfev, njev = size, 0

    for t in range(1, 8):
        old = np.array(state.search.population.x)
        level = first_level * max(1 - 2 * nfev / budget, 0) ** 5
        ranked = np.array(sorted(range(size), key=lambda z: rank(old[z], level)))
        draws = jax.device_get(draw(state.seed, t, state.search.population, ranked, level + 1e-15))
        infeasible = np.array([rank(x, level)[0] > 0 for x in old])
        assert draws.guided.sum() == draws.guided[infeasible].sum() == -(-infeasible.sum() // 10)
        assert set(draws.base) <= set(ranked[: size // 2])

        base, x1, x2, x3 = (old[indices] for indices in (draws.base, *draws.donors))
        best, gradients = old[ranked[0]], 2 * old + np.where(old + 1e-4 <= 1, 1e-4, -1e-4)
        consensus = old - gradients * (((old**2).sum(1) - 0.5) / (gradients**2).sum(1))[:, None]
        usual = 0.75 * (x1 - x2) + 0.25 * (best - x3)
        mutants = base + draws.scale * np.where(draws.guided[:, None], best - consensus, usual)
        new = survivors(reflected(np.where(draws.crossed, mutants, old)), old, level)

        due = (new != old).any(1) & ~draws.guided
        best = min(new, key=lambda x: rank(x, level))
        mutants = base + draws.scale * (0.25 * (x1 - x2) + 0.75 * (best - old))
        again = reflected(np.where(draws.crossed_again & due[:, None], mutants, new))

        njev += draws.guided.sum()
        nfev += size + 3 * draws.guided.sum() + due.sum()
        state = solver.step(state)
        assert_allclose(state.search.population.x, survivors(again, new, level), atol=1e-8)
        assert (state.record.nfev, state.record.njev) == (nfev, njev)
    assert level == 0 and njev > 0


def survivors(children, parents, level):
    pairs = zip(parents, children, strict=True)
    return np.array([min(pair, key=lambda x: rank(x, level)) for pair in pairs])


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="relaxed"):
        jcde.DEwCCM(relaxed="yes")
    with pytest.raises(ValueError, match="relaxed=True"):
        jcde.DEwCCM(epsilon_schedule=lambda generation: 0.0)

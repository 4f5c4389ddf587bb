import jax
import numpy as np
import pytest

import jcde


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "gap"), [(2, 0.04), pytest.param(3, 0.2, marks=pytest.mark.exhaustive)]
)
def test_it_spreads_over_a_sphere(count, gap):
    problem = jcde.Problem(lambda x: x, np.zeros(count), 2, inequalities=lambda x: 1 - x @ x)
    funs = jcde.pareto_front(problem, 0, jcde.GDE3(), max_evals=20_000).fun
    # With three objectives few points dominate others, and nothing else pulls them inwards.
    assert len(funs) == 100 and np.median(np.linalg.norm(funs, axis=1)) < {2: 1.03, 3: 1.1}[count]
    probes = np.abs(np.random.default_rng(0).normal(size=(300, count)))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    assert np.linalg.norm(probes[:, None] - funs, axis=2).min(1).max() < gap


@pytest.mark.exhaustive
def test_with_one_objective_it_is_gde(dtype):
    disc = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1)
    settings = {"population_size": 20, "scale_factor": 0.7}
    ours, first = (
        jax.device_get(jcde.solve(disc, 0, kind(**settings), max_evals=2000))
        for kind in (jcde.GDE3, jcde.GDE)
    )
    assert ours.fun == first.fun == pytest.approx(-(2**0.5), abs=1e-3)

"""Auto stops when it has counted the optima, and goes on to evolution only for cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import Auto, Problem, Status, solve


def wells(count):
    """So many minima, each a little lower than the one to its right."""
    return Problem(lambda x, k: jnp.cos(2 * np.pi * k * x) + x / 100, 0.0, 1.0, args=float(count))


@pytest.mark.parametrize(("count", "starts"), [(1, 16), (2, 27), (4, 49)])
def test_the_solves_grow_with_the_optima_by_boender_and_rinnooy_kan(count, starts):
    result = solve(wells(count))
    assert result.status == Status.CONVERGED and result.stats["rounds"] == 0
    assert starts <= result.stats["local_solves"] <= starts + 3  # and the check's
    assert_allclose(result.x, 0.5 / count, atol=1e-3)


def test_too_many_optima_are_left_to_evolution():
    result = solve(wells(60))
    assert result.status == Status.CONVERGED and result.stats["rounds"] > 0
    assert_allclose(result.x, 0.5 / 60, atol=1e-4)


@pytest.mark.exhaustive
def test_effort_moves_the_threshold():
    quick, normal, thorough = (
        solve(wells(2), 0, Auto(effort=effort)) for effort in ("quick", "normal", "thorough")
    )
    assert 2 * quick.nfev < normal.nfev + 64 < thorough.nfev / 3
    assert thorough.stats["rounds"] == 1
    assert_allclose([quick.x, normal.x, thorough.x], 0.25, atol=1e-3)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_with_no_objective_the_first_feasible_point_ends_the_search(joint, black_box):
    def disc(x):
        return x @ x - 1e-4

    box, options = ([-3, -3], 2), {"black_box": black_box}
    problem = Problem(None, *box, inequalities=disc, **options)
    if joint:
        problem = Problem.from_model(lambda x: (None, disc(x), None), *box, **options)
    result = solve(problem)
    assert result.success and result.status == Status.CONVERGED
    assert result.nfev < 200 and result.nfev - result.stats["nfev_at_best"] < 3

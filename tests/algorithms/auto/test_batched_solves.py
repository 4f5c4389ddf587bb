"""`Auto(batch_size=...)`. Time is counted in waves: the batches that so many workers would need."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import Auto, Problem, Status, solve
from jcde.backend.tracing import accelerator_path

WORKERS = 16
WIDE = Auto(batch_size=WORKERS)


class Recorder:
    """An executor that notes the size of each batch."""

    def __init__(self):
        self.sizes = []

    def map(self, function, points):
        self.sizes.append(len(points))
        return list(map(function, points))

    @property
    def waves(self):
        return sum(math.ceil(size / WORKERS) for size in self.sizes)


def _ball(x):
    """The optimum has every variable at −1, where the multiplier is 1/2."""
    return x.sum(), x @ x - len(x), None


def _rugged(x):
    return (x * x - 10 * np.cos(2 * np.pi * x) + 10).sum(), x.sum() - 3, None


def black_box(model, dim):
    return Problem.from_model(model, [-4.0] * dim, 5, black_box=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [2, 5, pytest.param(10, marks=pytest.mark.exhaustive)])
def test_a_smooth_problem_keeps_the_workers_busy(dim):
    wide, narrow = Recorder(), Recorder()
    result = solve(black_box(_ball, dim), 0, WIDE, workers=wide)
    default = solve(black_box(_ball, dim), 0, workers=narrow)
    assert result.status == Status.CONVERGED and sum(wide.sizes) == result.nfev
    assert_allclose(result.x, -1, atol=1e-5)
    assert_allclose(result.multipliers, 0.5, atol=1e-4)
    assert 8 * wide.waves <= min(result.nfev, default.nfev) < 8 * narrow.waves
    # One at a time, a solve also ends early where an earlier one has ended.
    assert 0.7 * default.njev <= result.njev < 2 * default.njev


@pytest.mark.slow
def test_a_rugged_problem_keeps_the_workers_busy():
    workers = Recorder()
    result = solve(black_box(_rugged, 3), 0, WIDE, workers=workers, max_evals=6000)
    assert result.fun < 1e-9 and result.stats["rounds"] > 0
    assert 8 * workers.waves <= sum(workers.sizes) == result.nfev == 6000


@pytest.mark.parametrize("budget", [1, 17, 150, 701])
def test_the_calls_are_the_budget_and_a_small_one_still_ends_a_solve(budget):
    workers = Recorder()
    result = solve(black_box(_ball, 3), 1, WIDE, workers=workers, max_evals=budget)
    assert sum(workers.sizes) == result.nfev == budget
    assert budget < 150 or result.fun == pytest.approx(-3, abs=1e-8)


def test_the_result_does_not_depend_on_the_workers():
    alone, many = (solve(black_box(_ball, 3), 2, WIDE, workers=count) for count in (1, 5))
    jax.tree.map(assert_array_equal, alone, many)


@pytest.mark.slow
def test_failed_calls_spoil_no_lane():
    def model(x):
        return None if x[0] > 1 or math.sin(1e9 * x[1]) > 0.99 else _ball(x)

    result = solve(black_box(model, 3), 0, WIDE, max_evals=3000)
    assert result.stats["failures"] > 0 and result.fun == pytest.approx(-3, abs=1e-6)


def test_a_search_that_is_cut_off_in_its_lanes_resumes_to_the_same_bits(tmp_path):
    calls = []

    def model(x):
        calls.append(x)
        if len(calls) == 300:
            raise OSError("the power is off")
        return _ball(x)

    problem, path = black_box(model, 3), tmp_path / "search.npz"
    with pytest.raises(OSError, match="power"):
        solve(problem, 0, WIDE, checkpoint=path)
    resumed = solve(problem, 0, WIDE, checkpoint=path)
    assert len(calls) < resumed.nfev + 300
    jax.tree.map(assert_array_equal, resumed, solve(problem, 0, WIDE))


@pytest.mark.exhaustive
def test_lanes_beside_branching():
    problem = Problem(
        lambda x: ((x - 1.3) ** 2).sum(), [-4.0] * 3, 5, integer=np.array([True, False, False])
    )
    result = solve(problem, 0, WIDE, max_evals=3000)
    assert_allclose(result.x, [1, 1.3, 1.3], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize("jacobian", ["exact", "finite_difference"])
def test_lanes_under_jit_and_vmap(jacobian, path, dtype):
    def solved(radius):
        problem = Problem(jnp.sum, [-4.0] * 3, 5, inequalities=lambda x: x @ x - 3 * radius**2)
        return solve(problem, 0, Auto(batch_size=6, jacobian=jacobian))

    radii = np.array([1, 2], dtype)
    with path():
        result = jax.jit(jax.vmap(solved))(radii)
    assert_array_equal(result.status, Status.CONVERGED)
    assert_allclose(result.fun, -3 * radii, rtol=100 * np.finfo(dtype).eps)
    assert_allclose(result.multipliers[:, 0], 0.5 / radii, rtol=1e-2)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"batch_size": 0}, ValueError),
        ({"batch_size": 10**6}, ValueError),
        ({"batch_size": 2.5}, TypeError),
        ({"batch_size": True}, TypeError),
        ({"batch_size": 8, "updating": "sequential"}, ValueError),
    ],
)
def test_a_bad_batch_size_is_refused(settings, error):
    with pytest.raises(error, match="batch_size"):
        Auto(**settings)

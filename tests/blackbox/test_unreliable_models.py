"""Black boxes that die, raise, mostly fail or are noisy: no false answer, and no lost work."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, SQP, AskTell, Auto, Problem, Reason, Status, solve
from jcde.scipy import differential_evolution


class Valley:
    """Its least f is 0. Every call after the last that works raises."""

    def __init__(self, working=np.inf):
        self.working, self.calls = working, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls > self.working:
            raise ConnectionError("the server has gone")
        return 50 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2 + x[2] ** 2

    def problem(self, **options):
        return Problem(self, [-2] * 3, 2, black_box=True, **options)


@pytest.mark.parametrize("working", [3, 40, 150])
def test_a_dead_model_ends_the_search_and_a_resume_goes_on(working, tmp_path):
    model, path = Valley(working), tmp_path / "search.npz"
    first = solve(model.problem(catch=ConnectionError), checkpoint=path)
    assert (first.status, first.reason) == (Status.STALLED, Reason.MODEL_STOPPED_WORKING)
    assert model.calls < working + 150 and "server has gone" in str(first)
    model.working = np.inf
    rest = solve(model.problem(catch=ConnectionError), checkpoint=path)
    assert rest.status == Status.CONVERGED and rest.fun < 1e-8


def test_a_model_that_fails_at_random_is_not_taken_for_dead():
    rng, model = np.random.default_rng(0), Valley()
    problem = Problem(
        lambda x: model(x) if rng.random() < 0.4 else np.nan, [-2] * 3, 2, black_box=True
    )
    assert solve(problem, 0, GDE(), max_evals=3000).status == Status.BUDGET_SPENT


@pytest.mark.parametrize("algorithm", [Auto(), GDE()])
def test_an_exception_carries_the_search_so_far(algorithm):
    with pytest.raises(ConnectionError) as caught:
        solve(Valley(70).problem(), 0, algorithm)
    result, (x, fun, *_) = caught.value.result, caught.value.calls
    assert len(x) == result.nfev == 70 and result.fun == fun.min()
    assert_array_equal(fun, list(map(Valley(), x)))


def test_the_best_run_keeps_its_calls():
    runs = solve(Valley().problem(), 0, GDE(), max_evals=100, runs=3)
    best = runs.best()
    assert best.fun == np.min(best.calls[1]) == runs.fun.min()


def test_a_resume_notices_a_model_that_has_changed_only_near_the_best_point(tmp_path):
    def bowl(depth):
        return Problem(lambda x: x @ x - depth * (x @ x < 1e-3), [-1, -1], 2, black_box=True)

    solve(bowl(0), checkpoint=tmp_path / "search.npz", max_evals=400)
    with pytest.raises(jcde.CheckpointError, match="best point"):
        solve(bowl(1), checkpoint=tmp_path / "search.npz", max_evals=800)


@pytest.mark.parametrize("budget", [None, 300])
def test_an_objective_that_fails_outside_a_tiny_feasible_region(budget):
    def outside(x):
        return (x - 0.6) @ (x - 0.6) - 0.05**2

    def objective(x):
        if outside(x) > 0:
            raise ValueError("no mesh")
        return x.sum()

    problem = Problem(objective, [0] * 5, 1, inequalities=outside, black_box=True, catch=ValueError)
    result = solve(problem, max_evals=budget)
    assert result.success and result.fun < 3 - 0.05 * 5**0.5 + 0.02


def test_a_front_grows_from_the_only_start_that_works():
    def objectives(x):
        return (x[0], -x[0]) if abs(x - 0.7).max() < 1e-3 else None

    problem = Problem(objectives, [0, 0], 1, black_box=True)
    front = jcde.pareto_front(problem, x0=[0.7, 0.7], max_evals=400)
    assert front.mask.any() and abs(front.x[front.mask] - 0.7).max() < 1e-3


def test_noise_alone_does_not_make_a_point_feasible():
    def succeeds(seed):
        noise = np.random.default_rng(seed).normal

        def model(x):
            return x.sum() + noise(0, 0.1), x @ x + 0.3 + noise(0, 0.3), None

        problem = Problem.from_model(model, [-1, -1], 1, black_box=True, noisy=True)
        return solve(problem, seed, max_evals=60).success

    assert not any(map(succeeds, range(6)))


@pytest.mark.parametrize(("limit", "is_sure"), [(0.3, False), (-50, True)])
def test_noise_that_was_not_declared_is_no_evidence(limit, is_sure):
    noise = np.random.default_rng(0).normal

    def model(x):
        return x.sum() + noise(0, 0.1), x @ x + limit + noise(0, 0.3), None

    result = solve(Problem.from_model(model, [-1, -1], 1, black_box=True), 0, SQP())
    assert result.success == is_sure and result.status != Status.CONVERGED
    assert "noisy=True" in result.message


@pytest.mark.slow
def test_dask_makes_every_repeat_of_a_noisy_call():
    client = pytest.importorskip("distributed").Client(
        processes=False, n_workers=1, dashboard_address=None, protocol="inproc://"
    )

    def measured(x):
        return x @ x + np.random.default_rng().normal(0, 0.1)

    with client:
        problem = Problem(measured, [-1, -1], 1, black_box=True, noisy=True)
        assert solve(problem, max_evals=200, workers=client).stats["fun_error"] > 0.005


def test_own_derivatives_serve_a_small_budget():
    weights = np.arange(1.0, 41)
    problem = Problem(
        lambda x: weights @ (x - 1) ** 2,
        [-5] * 40,
        5,
        inequalities=np.sum,
        black_box=True,
        derivatives=lambda x: (2 * weights * (x - 1), np.ones((1, 40)), None),
    )
    # The first variable ends on its bound, and the others share the rest of the sum.
    least = 6**2 + 34**2 / (1 / weights[1:]).sum()
    assert_allclose(solve(problem, max_evals=150).fun, least, rtol=1e-8)


def test_a_polisher_may_bring_its_own_args():
    polish = functools.partial(scipy.optimize.minimize, args=(0.25,))
    found = differential_evolution(
        lambda x, c: np.sum((x - c) ** 2), [(-1, 1)] * 2, args=(0.25,), polish=polish
    )
    assert_allclose(found.x, 0.25, atol=1e-6)


def test_black_boxes_compute_in_float64_without_x64():
    def offset(x):
        assert x.dtype == np.float64
        return 1e7 + np.sum((x - 0.3) ** 2)

    with jax.enable_x64(False):
        result = solve(Problem(offset, [-1, -1], 1, black_box=True))
        search = AskTell([-1, -1], [1, 1], max_evals=300)
        while not search.done:
            search.tell([offset(x) for x in search.ask()])
        assert_allclose([result.x, search.result().x], 0.3, atol=1e-3)
        assert result.fun.dtype == np.float64 and not jax.enable_x64.value

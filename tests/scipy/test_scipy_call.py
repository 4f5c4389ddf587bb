"""Each of SciPy's arguments does what the manual says."""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen
from scipy.sparse import csr_array

from jcde.scipy import differential_evolution
from jcde.scipy.classic import STRATEGIES

SQUARE = [(-2, 2), (-2, 2)]
CLASSIC = {"polish": False, "rng": 0}


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)


def bowl(x):
    return 1 + (x[0] - 0.5) ** 2 + (x[1] + 1) ** 2


def test_the_signature_is_scipy_s_and_the_manual_has_every_argument():
    ours, theirs = (
        {n: (p.kind, p.default) for n, p in inspect.signature(function).parameters.items()}
        for function in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert list(ours.items())[: len(theirs)] == list(theirs.items())
    manual = (Path(__file__).resolve().parents[2] / "docs" / "scipy.md").read_text("utf-8")
    first_cells = "".join(line.split("|")[1] for line in manual.splitlines() if line[:1] == "|")
    assert not [name for name in ours if f"`{name}`" not in first_cells]


@pytest.mark.exhaustive
def test_every_kind_of_constraint_with_a_whole_variable_and_x64_off():
    func = Recorded(lambda x: (x[0] - 2.6) ** 2 + x[1] + x[2] + x[3])
    constraints = [
        NonlinearConstraint(lambda x: [x[1] ** 2 + x[2] ** 2, x[0]], [2, 0], [2, 9]),
        LinearConstraint(csr_array([[0, 1, -1, 0]]), 0, 0),
        Bounds([-np.inf, -9, -9, 0.25], np.inf),
    ]
    bounds = Bounds([0.5, -2, -2, 0], [4.5, 2, 2, 1])
    with jax.enable_x64(False):
        result = differential_evolution(
            func, bounds, constraints=constraints, integrality=[1, 0, 0, 0], rng=0, maxiter=100
        )
    assert result.success and result.x.dtype == np.float64 and result.nfev == len(func.points)
    assert_allclose(result.x, [3, -1, -1, 0.25], atol=2e-6)
    assert [len(part) for part in result.constr] == [2, 1, 4] and result.maxcv <= 1e-6
    assert set(np.array(func.points)[:, 0]) == {1, 2, 3, 4}


def two_limits(**options):
    return NonlinearConstraint(lambda x: [x[0] - x[1], x[0] + x[1]], [1.9, -1], np.inf, **options)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_an_objective_that_fails_outside_the_feasible_set(keep_feasible):
    def feasible_only(x):
        if x[0] - x[1] < 1.9 or x[0] + x[1] < -1:
            raise ValueError("math domain error")
        return (x[0] - 1.5) ** 2 + (x[1] + 1) ** 2

    func = Recorded(feasible_only)
    limits = two_limits(keep_feasible=keep_feasible)
    result = differential_evolution(func, SQUARE, constraints=limits, rng=0)
    assert_allclose(result.x, [1.5, -1], atol=1e-6)
    assert all(x[0] - x[1] >= 1.9 for x in func.points) == keep_feasible


def test_an_error_at_a_feasible_point_reaches_the_caller():
    func = Recorded(lambda x: bowl(x) + 0 // (len(func.points) < 50))
    with pytest.raises(ZeroDivisionError):
        differential_evolution(func, SQUARE, rng=0)


@pytest.mark.parametrize("polish", [False, True])
def test_failures_are_reported(polish):
    options = {"rng": 0, "maxiter": 30, "polish": polish}
    result = differential_evolution(bowl, [(0, 1), (0, 1)], constraints=two_limits(), **options)
    assert not result.success and "MAXCV" in result.message
    assert_allclose(result.maxcv, 0.9, atol=1e-3)
    result = differential_evolution(lambda x: np.nan, SQUARE, **options)
    assert not result.success and "NaN" in result.message


def test_auto_s_iterations_and_patience(capsys):
    def ripples(x):
        return 1 + np.sum(x**2 - np.cos(6 * np.pi * x) + 1)

    def solve(**options):
        counts = []
        result = differential_evolution(
            ripples,
            SQUARE,
            rng=0,
            popsize=4,
            callback=lambda intermediate_result: counts.append(intermediate_result.nfev),
            **options,
        )
        assert counts == list(range(16, 8 * (result.nit + 2), 8))
        assert result.nfev - counts[-1] <= 450
        return result

    assert not solve(maxiter=3, disp=True).success
    assert capsys.readouterr().out.count("differential_evolution step") == 3
    hasty, patient = solve(maxiter=200, atol=100), solve(maxiter=200)
    assert hasty.success and hasty.nit == 100 < patient.nit
    assert_allclose(patient.fun, 1)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_converges(strategy):
    result = differential_evolution(bowl, SQUARE, strategy=strategy, tol=1e-6, **CLASSIC)
    assert result.success and result.nfev == 30 * (result.nit + 1)
    assert_allclose(result.x, [0.5, -1], atol=2e-3)


def test_a_minimum_of_zero_converges():
    assert differential_evolution(lambda x: x @ x, SQUARE, **CLASSIC).nit < 200


def test_classic_evolution_follows_an_equality_and_otherwise_stays_feasible():
    circle = NonlinearConstraint(lambda x: x @ x, 2, 2)
    result = differential_evolution(np.sum, SQUARE, constraints=circle, **CLASSIC)
    assert result.success
    assert_allclose(result.fun, -2, atol=1e-4)
    func = Recorded(bowl)
    differential_evolution(func, SQUARE, constraints=two_limits(), **CLASSIC)
    assert min(x[0] - x[1] for x in func.points) >= 1.9


@pytest.mark.parametrize(
    "change",
    [
        {"strategy": "best1exp"},
        {"strategy": lambda i, population, rng: population[i] * rng.uniform()},
        {"mutation": 0.6},
        {"recombination": 0.2},
        {"updating": "deferred"},
        {"popsize": 4},
        {"tol": 0.9},
        {"atol": 1e4},
        {"init": "sobol"},
        {"init": "halton"},
        {"init": "random"},
        {"rng": 1},
    ],
)
def test_each_setting_changes_the_search(change):
    def solve(**options):
        return differential_evolution(lambda x: 9 + rosen(x), [(0, 2)] * 4, maxiter=9, **options)

    assert solve(**CLASSIC).fun == solve(**CLASSIC).fun != solve(**CLASSIC | change).fun


def test_seeds_old_and_new():
    def fun(**seed):
        return differential_evolution(bowl, SQUARE, maxiter=1, polish=False, **seed).fun

    np.random.seed(3)
    first = fun()
    np.random.seed(3)
    assert first == fun() != fun()
    assert fun(seed=3) == fun(seed=np.random.RandomState(3)) != fun(seed=4)
    assert fun(rng=3) == fun(rng=np.random.default_rng(3))


def test_the_first_population_and_x0():
    init = np.arange(10.0).reshape(5, 2) - 3
    result = differential_evolution(bowl, SQUARE, init=init, x0=[0.5, -1], maxiter=0, **CLASSIC)
    assert_array_equal(result.population, [[0.5, -1], [-1, 0], [1, 2], [2, 2], [2, 2]])
    assert (result.fun, result.nfev, result.nit) == (1, 5, 0)


def test_workers_change_only_how_points_are_evaluated():
    def solve(func, **options):
        return differential_evolution(func, SQUARE, updating="deferred", rng=0, **options)

    batches = []

    def spread(function, points):
        batches.append(len(points))
        return map(function, points)

    plain, mapped = solve(bowl), solve(bowl, workers=spread)
    assert_array_equal(mapped.x, plain.x)
    assert sum(batches) == plain.nfev
    elsewhere = solve(lambda x: os.getpid(), workers=2, maxiter=0, polish=False)
    assert os.getpid() not in elsewhere.population_energies


def hills(x):
    return (x**2 / 8 + np.sin(3 * x)).sum(0) - x[0]


@pytest.mark.slow
@pytest.mark.parametrize("rng", range(3))
@pytest.mark.parametrize("radius", [None, 1.5])
def test_a_vectorized_function_gets_no_more_calls_than_from_scipy(radius, rng):
    disc = radius and optimize.NonlinearConstraint(lambda x: (x**2).sum(0)[None], 0, radius**2)
    options = {"constraints": disc or (), "vectorized": True, "updating": "deferred", "rng": rng}
    ours, theirs = Recorded(hills), Recorded(hills)
    result = differential_evolution(ours, SQUARE, **options)
    expected = optimize.differential_evolution(theirs, SQUARE, **options)
    assert result.success and result.fun <= expected.fun + 1e-9
    assert result.nfev == len(ours.points) <= len(theirs.points)


@pytest.mark.slow
def test_a_vectorized_function_may_fail_only_at_infeasible_points():
    def root(x, least):
        if (x[0] < least).any():
            raise FloatingPointError
        return np.sqrt(x[0] + 1) + x[1] ** 2

    right = optimize.LinearConstraint([1, 0], 0, np.inf)
    options = {"constraints": right, "vectorized": True, "updating": "deferred", "rng": 0}
    assert differential_evolution(root, SQUARE, (-0.1,), **options).fun < 1 + 1e-6
    with pytest.raises(FloatingPointError):
        differential_evolution(root, SQUARE, (0.5,), **options)


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_jax_functions_work_in_float64_on_any_workers(processes, dtype):
    with jax.enable_x64(True):
        centre = jnp.array([1 / 3, 1 / 7])

    def solve(workers):
        return differential_evolution(
            lambda x: 1 + jnp.square(jnp.asarray(x) - centre).sum(),
            SQUARE,
            maxiter=2,
            updating="deferred",
            workers=workers,
            **CLASSIC,
        )

    alone = solve(1)
    assert alone.fun == pytest.approx(1 + np.sum((alone.x - [1 / 3, 1 / 7]) ** 2), 1e-14)
    with ThreadPoolExecutor(2) as threads:
        workers = 2 if processes else threads.map
        assert_array_equal(solve(workers).population_energies, alone.population_energies)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": np.random},
        {"tol": np.inf},
        {"atol": np.inf, "tol": np.array(0.1)},
        {"recombination": 1.2},
        {"recombination": -1},
        {"mutation": (0.5, 0.9, 1)},
        {"maxiter": np.array(3), "popsize": np.int8(4)},
        {"x0": 0.5},
        {"integrality": [False] * 3},
        {"bounds": [(2, -2), (-2, 2)]},
    ],
)
def test_what_scipy_accepts_is_accepted(options):
    options = {"func": bowl, "bounds": SQUARE, "maxiter": 3, "polish": False} | options
    theirs, ours = (
        scipy.optimize.differential_evolution(**options),
        differential_evolution(**options),
    )
    assert ours.population.shape == theirs.population.shape
    assert ours.fun == bowl(ours.x) and np.all(abs(ours.x) <= 2)
    if np.inf in (options.get("tol"), options.get("atol")):
        assert ours.nit == theirs.nit == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": [(0, 1, 2)]}, ValueError, "`bounds`"),
        ({"bounds": [(0, 1), (0, np.inf)]}, ValueError, r"x\[1\].*finite"),
        ({"bounds": [(1, 0)]}, ValueError, "swapped"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "an integer"),
        ({"integrality": [True] * 3}, ValueError, "`integrality`"),
        ({"func": 3}, TypeError, "`func`"),
        ({"func": lambda x: x}, RuntimeError, "scalar"),
        ({"func": lambda x: None}, RuntimeError, "scalar"),
        ({"strategy": "best3bin"}, ValueError, "`strategy`"),
        ({"strategy": lambda *_, rng: [1]}, RuntimeError, "`strategy`"),
        ({"mutation": (0.5, 2)}, ValueError, "`mutation`"),
        ({"recombination": "7"}, TypeError, "`recombination`"),
        ({"updating": "later"}, ValueError, "`updating`"),
        ({"maxiter": -1}, ValueError, "`maxiter`"),
        ({"workers": 0, "updating": "deferred"}, ValueError, "`workers`"),
        ({"init": "grid"}, ValueError, "`init`"),
        ({"init": np.zeros((4, 2))}, ValueError, "`init`"),
        ({"x0": [0, np.nan]}, ValueError, "`x0`"),
        ({"rng": 1, "seed": 1}, TypeError, "`seed`"),
        ({"callback": 3}, TypeError, "`callback`"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, ValueError, "`constraints`"),
        ({"constraints": NonlinearConstraint(np.sum, [0, 0], 1)}, ValueError, "`lb`"),
        ({"constraints": NonlinearConstraint(np.sum, 1, 0)}, ValueError, "lb <= ub"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        differential_evolution(**{"func": bowl, "bounds": SQUARE} | options)

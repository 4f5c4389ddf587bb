"""What holds for every algorithm and mode, over generated problems with a planted optimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Problem, Status, solve

DIM = 4
PAPERS = [jcde.GDE, jcde.EDE, jcde.EDEag, jcde.SRSEDEag, jcde.DEwCCM, jcde.EDEkr]


def in_mode(kind, updating):
    # Finite differences go with one updating mode and exact Jacobians with the other.
    if updating == "synchronous" and "jacobian" in {f.name for f in dataclasses.fields(kind)}:
        return kind(updating=updating, jacobian="finite_difference")
    return kind(updating=updating)


MODES = [jcde.Auto(), jcde.Auto(jacobian="finite_difference")] + [
    in_mode(kind, updating) for kind in PAPERS for updating in ("sequential", "synchronous")
]
USUAL = jcde.Auto(), jcde.GDE(updating="sequential"), jcde.EDEag()
every_mode = pytest.mark.parametrize(
    "mode",
    [mode if mode in USUAL else pytest.param(mode, marks=pytest.mark.exhaustive) for mode in MODES],
    ids=lambda a: f"{type(a).__name__}-{getattr(a, 'updating', None) or a.jacobian}",
)
quick = settings(
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def planted(x, lower, upper, optimum, normals):
    """The least f is 0, at `optimum`. A point outside the box would be feasible and far better."""
    z = (x - optimum) / jnp.maximum(upper - lower, 1e-300)
    outside = ((x < lower) | (x > upper)).any()
    f = z @ z + 0.1 * (1 - jnp.cos(20 * z)).sum()
    g = jnp.stack([normals[0] @ z, z @ z - 0.3])
    return jnp.where(outside, -1e9, f), g * ~outside, normals[1] @ z * ~outside


def generate(seed, fixed=False):
    rng = np.random.default_rng(seed)
    width = 10.0 ** rng.uniform(-6, 6, DIM) * np.where(np.arange(DIM) == 0, not fixed, 1)
    lower = width * rng.uniform(-3, 3, DIM)
    upper = lower + width
    optimum = np.clip(lower + width * rng.uniform(-0.2, 1.2, DIM), lower, upper)
    args = lower, upper, optimum, rng.normal(size=(2, DIM))
    x0 = np.clip(lower + width * rng.uniform(size=(2, DIM)), lower, upper)
    return Problem.from_model(planted, lower, upper, args=args, equality_tol=1e-3), optimum, x0


def rank(problem, x):
    f, g, h = map(np.asarray, evaluate(problem, x))
    return np.maximum(g, 0).sum() + np.maximum(abs(h) - 1e-3, 0).sum(), f


evaluate = jax.jit(Problem.evaluate)


@every_mode
@quick
@given(
    seed=st.integers(0, 2**31 - 1),
    budget=st.integers(2, 60) | st.integers(60, 6000),
    fixed=st.booleans(),
    from_optimum=st.booleans(),
)
def test_budget_box_result_and_x0(mode, seed, budget, fixed, from_optimum):
    problem, optimum, x0 = generate(seed, fixed)
    if from_optimum:
        x0[1] = optimum
    result = jax.device_get(solve(problem, seed, mode, max_evals=budget, x0=x0))

    assert result.nfev <= budget and result.nfev <= result.nfev_fd
    assert result.nfev == budget or isinstance(mode, jcde.EDEkr)
    assert result.stats["objective_calls"] <= result.nfev
    assert result.fun >= 0
    assert (problem.lower <= result.x).all() and (result.x <= problem.upper).all()

    assert_allclose([result.violation, result.fun], rank(problem, result.x), 1e-9, 1e-14)
    assert (result.status == Status.INFEASIBLE) == (result.violation > 0) == (not result.success)
    violation, fun = min(rank(problem, x) for x in x0)
    assert result.violation <= violation + 1e-14
    assert violation > 0 or result.fun <= fun + 1e-14

    history = list(zip(result.history.violation, result.history.fun, strict=True))
    assert history == sorted(history, reverse=True)
    assert history[-1] == (result.violation, result.fun)
    assert result.history.nfev[-1] == budget


@pytest.mark.slow
@every_mode
def test_stepping_gives_the_bits_of_solve(mode):
    problem, _, x0 = generate(1)
    solver = jcde.Solver(problem, mode, max_evals=3000)
    state = solver.init(5, x0)
    while not solver.done(state):
        state = solver.step(state)
    whole = solve(problem, jax.random.key(5), mode, max_evals=3000, x0=x0)
    jax.tree.map(assert_array_equal, solver.result(solver.step(state)), whole)


@pytest.mark.slow
@every_mode
def test_the_target_cuts_the_same_search_at_its_first_hit(mode):
    problem, _, x0 = generate(2)
    full = solve(problem, 0, mode, max_evals=20_000, x0=x0)
    cut = solve(problem, 0, mode, max_evals=20_000, x0=x0, target=full.fun)
    assert cut.status == Status.TARGET_REACHED
    assert cut.nfev == full.stats["nfev_at_best"]
    assert_array_equal(cut.x, full.x)


@pytest.mark.slow
@every_mode
def test_it_lowers_for_accelerators(mode, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # A new function, so that no trace made for the CPU is reused.
    problem = Problem(lambda x: x @ x, np.zeros(3, "float32"), 1, equalities=lambda x: x[0] - 0.5)
    traced = jax.jit(lambda key: solve(problem, key, mode, runs=2)).trace(jax.random.key(0))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text and "xla_cpu" not in text

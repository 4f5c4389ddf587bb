"""One search, whoever drives it: by steps, under `jit`, by XLA alone, and searched longer."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import CheckpointError, Problem, Status, solve
from jcde.backend import executables
from jcde.backend.native import storage


def _hills(x):
    return jnp.sum(x**2 / 8 + jnp.sin(3 * x)), {"disc": x @ x - 4}, x[0] + x[1] - x[2] ** 2


HILLS = Problem.from_model(_hills, [-3] * 3, 3)


def by_steps(problem, **options):
    solver = jcde.Solver(problem, **options)
    state = solver.init(1)
    while not solver.done(state):
        state = solver.step(state)
    return solver.result(state)


def test_steps_give_the_bits_of_a_solve():
    whole = solve(HILLS, 1, max_evals=1200)
    assert whole.multipliers.shape == (2,) and whole.history.equalities.shape == (65, 1)
    jax.tree.map(assert_array_equal, by_steps(HILLS, max_evals=1200), whole)


@pytest.mark.smoke
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("algorithm", [jcde.Auto(), jcde.SQP()], ids=["Auto", "SQP"])
def test_a_solve_takes_the_same_steps_under_jit_and_vmap(algorithm):
    def solved(radius):
        def model(x):
            return jnp.sum(x**2 / 7 + jnp.sin(3 * x)), x @ x - radius**2, x[0] + x[1] - x[2] ** 2

        return solve(Problem.from_model(model, [-3] * 3, 3), 1, algorithm)

    plain, batch = solved(np.float64(2)), jax.jit(jax.vmap(solved))(np.array([1.0, 2]))
    assert plain.success
    for other in (jax.jit(solved)(np.float64(2)), jax.tree.map(lambda leaf: leaf[1], batch)):
        jax.tree.map(assert_array_equal, other, plain)


@pytest.mark.parametrize(
    "algorithm",
    [jcde.SQP(), pytest.param(jcde.Auto(), marks=pytest.mark.slow)],
    ids=["SQP", "Auto"],
)
def test_xla_alone_comes_to_the_same_answer(algorithm, monkeypatch):
    ours = solve(HILLS, 1, algorithm, x0=[0.5, 0.5, 1])
    monkeypatch.setenv("JCDE_BACKEND", "xla")
    monkeypatch.setattr(storage, "program", None)
    theirs = solve(HILLS, 1, algorithm, x0=[0.5, 0.5, 1])
    assert ours.status == theirs.status == Status.CONVERGED
    # The first two variables may change places.
    assert_allclose([ours.fun, *np.sort(ours.x)], [theirs.fun, *np.sort(theirs.x)], atol=1e-6)


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("JCDE_BACKEND", "llvm")
    with pytest.raises(ValueError, match="JCDE_BACKEND"):
        solve(HILLS)


def _local_minimum(centre):
    return solve(Problem(lambda x: jnp.cosh(x - centre), -1, 1), 0, jcde.SQP()).x


def test_a_program_that_leaves_this_process_has_no_foreign_call():
    traced = jax.jit(_local_minimum).trace(0.5)
    assert "jcde_advance" in traced.lower().as_text()
    assert "jcde_advance" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert_allclose(jax.export.export(jax.jit(_local_minimum))(0.5).call(0.25), 0.25, atol=1e-6)


@pytest.mark.slow
def test_xla_takes_over_if_the_generator_cannot_be_used(monkeypatch):
    monkeypatch.setattr("jcde.run.search.is_usable", lambda: False)
    monkeypatch.setattr(storage, "program", None)
    assert_allclose(_local_minimum(0.5), 0.5, atol=1e-6)


@pytest.mark.smoke
def test_problems_of_one_class_share_the_search():
    solve(HILLS, max_evals=50)
    before = set(executables._kept._items), set(storage._kept._items)
    result = solve(
        Problem(lambda x: x.sum(), [-2] * 4, 2, inequalities=lambda x: x**2 - 1), max_evals=50
    )
    assert_allclose(result.x, -1)
    assert_allclose(result.multipliers, 0.5, atol=1e-6)
    assert len(set(executables._kept._items) - before[0]) == 2  # its start and its steps
    assert set(storage._kept._items) == before[1]


def test_a_subclass_with_steps_of_its_own_is_not_bypassed():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Hasty(jcde.Auto):
        def step(self, key, ledger, state):
            return ledger.stop(Status.CONVERGED), state

    assert solve(HILLS, 0, Hasty()).nit == 1


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity")
def test_a_model_that_needs_threads_gets_them_on_one_core():
    script = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jax.numpy as jnp, numpy as np, jcde
jax.config.update("jax_enable_x64", True)
data = np.ones((300, 300))
problem = jcde.Problem(lambda x: (jnp.sin(data * x[0]) @ data).mean() + x[1] ** 2, [-1, -1], 1)
assert jcde.solve(problem, max_evals=150).nfev == 150
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize("first", [None, 400])
def test_a_checkpoint_goes_on_under_a_larger_budget(first, tmp_path):
    problem = Problem(lambda x: x @ x, [-1, -1], 2) if first is None else HILLS
    short = solve(problem, max_evals=first, checkpoint=tmp_path / "c")
    longer = solve(problem, max_evals=900, checkpoint=tmp_path / "c")
    assert short.nfev < longer.nfev == 900 and longer.status == Status.BUDGET_SPENT
    assert longer.fun <= short.fun and longer.nit > short.nit
    past = longer.history
    assert past.nfev[-1] == 900 and past.fun[-1] == longer.fun
    assert (past.fun[(past.nfev >= short.nfev)] <= short.fun).all()
    assert set(past.fun[past.nfev < short.nfev].tolist()) <= {np.inf, *short.history.fun.tolist()}
    for budget in (None, 899):
        with pytest.raises(CheckpointError, match="larger budget"):
            solve(problem, max_evals=budget, checkpoint=tmp_path / "c")


@pytest.mark.exhaustive
def test_a_budget_that_grows_does_as_well_as_a_large_one(tmp_path):
    rastrigin = Problem(lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)), [-4] * 10, 6)
    for budget in range(3000, 24_001, 3000):
        result = solve(rastrigin, runs=20, max_evals=budget, checkpoint=tmp_path / "c")
    assert (result.nfev == 24_000).all() and np.sum(result.fun < 1e-6) >= 19

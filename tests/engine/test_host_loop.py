"""A run that starts without its model compiled in: padded, handed over, and searched longer."""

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
from jcde.engine import asking_run


def _hills(x):
    return jnp.sum(x**2 / 8 + jnp.sin(3 * x)), {"disc": x @ x - 4}, x[0] + x[1] - x[2] ** 2


HILLS = Problem.from_model(_hills, [-3] * 3, 3)


def by_steps(problem, **options):
    solver = jcde.Solver(problem, **options)
    state = solver.init(1)
    while not solver.done(state):
        state = solver.step(state)
        assert state.record.best.x.shape == (problem.dim,)
    return solver.result(state)


def test_steps_give_the_bits_of_a_solve_though_the_padding_is_dropped_between_them():
    whole = solve(HILLS, 1, max_evals=1200)
    assert whole.multipliers.shape == (2,) and whole.history.equalities.shape == (65, 1)
    jax.tree.map(assert_array_equal, by_steps(HILLS, max_evals=1200), whole)


@pytest.mark.slow
@pytest.mark.parametrize(("handover", "solve_cost"), [(300, 1), (1000, 200)])
def test_the_fused_program_takes_over_at_a_count(monkeypatch, tmp_path, handover, solve_cost):
    monkeypatch.setattr(asking_run, "_HANDOVER", handover)
    monkeypatch.setattr(asking_run, "_SOLVE_COST", solve_cost)
    advance, taken_over = asking_run.Runs.advance, []

    def fused(self, state, generations):
        taken_over.append((int(state.record.nfev), int(state.record.stats["local_solves"])))
        return advance(self, state, generations)

    monkeypatch.setattr(asking_run.Runs, "advance", fused)
    options = {"max_evals": 700, "target": -9.0}
    whole = solve(HILLS, 1, **options)
    nfev, solves = taken_over[0]
    assert whole.nfev == 700 and (300 <= nfev < 350 if solve_cost == 1 else solves == 5)
    jax.tree.map(assert_array_equal, by_steps(HILLS, **options), whole)
    solve(HILLS, 1, checkpoint=tmp_path / "c", max_seconds=0, **options)
    jax.tree.map(assert_array_equal, solve(HILLS, 1, checkpoint=tmp_path / "c", **options), whole)


@pytest.mark.smoke
def test_problems_of_one_class_share_the_search():
    solve(HILLS, max_evals=50)
    before = set(executables._kept)
    result = solve(
        Problem(lambda x: x.sum(), [-2] * 5, 2, inequalities=lambda x: x**2 - 1), max_evals=50
    )
    assert_allclose(result.x, -1)
    assert_allclose(result.multipliers, 0.5, atol=1e-6)
    assert len(set(executables._kept) - before) == 2  # its values and its Jacobian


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

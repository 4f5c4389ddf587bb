"""A black box gives the same values on any worker, and no value is paid for twice."""

import concurrent.futures
import multiprocessing
import os
import sys
import threading
import types

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest

import jcde
from jcde import Choice, Integer, Problem, Real, solve
from jcde.blackbox.calls import PointCall
from jcde.blackbox.table import CallTable
from jcde.blackbox.workers import read_workers
from jcde.run.progress import live_display


def in_jax(**statement):
    centre = jnp.array([0.1, 0.2])
    return Problem(
        lambda x: 1e6 + jnp.sum((jnp.asarray(x) - centre) ** 2),
        [-1, -1],
        1,
        black_box=True,
        **statement,
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_scope_of_x64_reaches_threads_timeouts_and_processes(dtype):
    with jax.enable_x64(True), loky.ProcessPoolExecutor(1) as pool:
        alone = solve(in_jax(), max_evals=60)
        for other in (
            solve(in_jax(), max_evals=60, workers=2),
            solve(in_jax(timeout=60), max_evals=60),
            solve(in_jax(), max_evals=60, workers=pool),
        ):
            assert np.array_equal(other.x, alone.x) and other.fun == alone.fun
        assert np.allclose(alone.x, [0.1, 0.2], atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_an_aux_comes_back_from_a_process_with_all_its_digits(dtype):
    def model(x):
        return (x.sum(), None, None), {"third": jnp.asarray(x) / 3}

    with jax.enable_x64(True), loky.ProcessPoolExecutor(1) as pool:
        problem = Problem.from_model(model, [1, 1], 2, black_box=True, has_aux=True)
        result = solve(problem, 0, jcde.GDE(population_size=5), max_evals=10, workers=pool)
        assert np.allclose(result.aux["third"], result.x / 3, rtol=1e-15, atol=0)


@pytest.mark.exhaustive
def test_x64_reaches_a_spawned_pool():
    problem = Problem(jnp.sum, [0], 1, black_box=True)
    call = PointCall(problem.functions, problem.layout, (), np.zeros(()), (), None)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(call, np.array([0.1])).result().funs[0] == 0.1


def test_other_settings_of_jax_and_numpy_reach_threads():
    seen = set()

    def objective(x):
        seen.add((jax.numpy_rank_promotion.value, np.geterr()["divide"]))
        return x @ x

    with jax.numpy_rank_promotion("warn"), np.errstate(divide="raise"):
        problem = Problem(objective, [-1, -1], 1, black_box=True)
        call = PointCall(problem.functions, problem.layout, (), np.zeros(()), (), None)
        list(read_workers(2)(call, [np.zeros(2)] * 4, lambda: 60))
    assert seen == {("warn", "raise")}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity")
def test_one_worker_for_each_core_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        spread = read_workers(-1)
    finally:
        os.sched_setaffinity(0, allowed)
    threads = {thread for _, thread in spread(lambda _: threading.get_ident(), [0] * 8, lambda: 60)}
    assert threads == {threading.get_ident()}


def test_each_point_goes_to_one_thread():
    calls = []
    list(read_workers(4)(calls.append, list(range(5000)), lambda: 60))
    assert sorted(calls) == list(range(5000))


MIXED = {"a": Real(1, 2, log=True), "n": Integer(0, 9), "c": Choice([1, 2, 5])}


def test_no_point_is_paid_for_twice_on_a_log_scale():
    calls = []

    def objective(x):
        calls.append((float(x["a"]), float(x["n"]), x["c"]))
        return abs(x["a"] - 1.02) + (x["n"] - 3) ** 2 + x["c"]

    result = solve(Problem(objective, variables=MIXED, black_box=True), max_evals=600)
    assert len(set(calls)) == len(calls) == result.nfev


def test_the_table_knows_a_point_by_its_value_in_the_user_s_units():
    table = CallTable(Problem(None, variables=MIXED, black_box=True).coding(), is_noisy=False)
    x, neighbour, other = ([first, 0, 3] for first in (0.01, np.nextafter(0.01, 1), 0.011))
    assert table.key(np.array(x)) == table.key(np.array(neighbour)) != table.key(np.array(other))


def test_a_notebook_gets_a_bar_without_widgets(monkeypatch):
    shown = []

    def display(output, display_id):
        shown.append(output)
        return types.SimpleNamespace(update=shown.append)

    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    jcde.solve(Problem(np.sum, [-1, -1], 1, black_box=True), max_evals=50, progress=True)
    assert "50 evaluations" in shown[-1]._repr_mimebundle_(None, None)["text/html"]
    with live_display() as progress:
        list(progress.track(range(3), description="instances"))
    assert "100%" in shown[-1]._repr_mimebundle_(None, None)["text/html"]

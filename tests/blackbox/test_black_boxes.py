"""Black boxes: true call counts, workers, exceptions, interruptions, and ask-and-tell."""

import concurrent.futures
import contextlib
import multiprocessing
import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, Problem, Status, solve


class Simplex:
    """min Σx² with Σx = 1 in NumPy. It logs each call, and can raise at a chosen one."""

    def __init__(self, fails_at=None, error=None):
        self.points, self.objective_calls, self.threads = [], 0, set()
        self.fails_at, self.error = fails_at, error

    def objective(self, x):
        self.objective_calls += 1
        return float(x @ x)

    def equality(self, x):
        assert type(x) is np.ndarray
        self.threads.add(threading.current_thread())
        self.points.append(x.copy())
        if len(self.points) == self.fails_at:
            raise self.error
        total = x.sum()
        x[:] = np.nan  # writing into the argument must do no harm
        return total - 1

    def problem(self, **options):
        return Problem(
            self.objective, np.zeros(3), 1, equalities=self.equality, black_box=True, **options
        )

    def joint(self, **options):
        def model(x):
            return self.objective(x), None, self.equality(x)

        return Problem.from_model(model, np.zeros(3), 1, black_box=True, **options)


@pytest.mark.parametrize("form", ["problem", "joint"])
@pytest.mark.parametrize("budget", [1, 7, 333, 1201])
def test_the_counts_are_the_true_calls(algorithm, form, budget):
    box = Simplex()
    result = solve(getattr(box, form)(equality_tol=1e-6), 0, algorithm, max_evals=budget)
    points = np.array(box.points)
    assert len(points) == result.nfev == result.nfev_fd <= budget
    assert box.objective_calls == result.stats["objective_calls"]
    assert (points >= 0).all() and (points <= 1).all()
    assert box.threads == {threading.current_thread()}

    violations = np.maximum(abs(points.sum(1) - 1) - 1e-6, 0)
    funs = np.array([x @ x for x in points])
    for mark, fun in zip(result.history.nfev.tolist(), result.history.fun.tolist(), strict=True):
        assert fun == funs[np.lexsort((funs[:mark], violations[:mark]))[0]]
    assert result.fun == fun


def test_the_default_solves_a_black_box_and_stops_by_itself():
    box = Simplex()
    result = solve(box.joint())
    assert result.status == Status.CONVERGED and result.nfev == len(box.points)
    assert_allclose(result.x, 1 / 3, atol=1e-4)


@pytest.mark.exhaustive
def test_edekr_really_skips_the_objective():
    g07 = jcde.problems.get("cec2006/g07")
    evaluate, calls = jax.jit(g07.evaluate), []
    problem = Problem(
        lambda x: calls.append(1) or evaluate(x)[0],
        g07.lower,
        g07.upper,
        inequalities=lambda x: evaluate(x)[1],
        black_box=True,
    )
    result = solve(problem, 0, jcde.EDEkr(), max_evals=50_000)
    assert len(calls) == result.stats["objective_calls"] < 20_000
    assert result.success and result.fun < 24.4


def test_workers_evaluate_side_by_side():
    box, together, met = Simplex(), threading.Barrier(4), []

    def equality(x):
        if len(box.points) >= 1 and not met:
            together.wait(timeout=60)  # passes only if four calls are under way at once
            met.append(True)
        return box.equality(x)

    problem = Problem(box.objective, np.zeros(3), 1, equalities=equality, black_box=True)
    parallel = solve(problem, 0, GDE(), max_evals=600, workers=4)
    assert met and len(box.points) == 600
    jax.tree.map(assert_array_equal, parallel, solve(Simplex().problem(), 0, GDE(), max_evals=600))


def test_a_pool_of_processes():
    problem = Problem(np.linalg.norm, -np.ones(3), 1, equalities=np.sum, black_box=True)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        parallel = solve(problem, 0, GDE(), max_evals=200, workers=pool)
    assert_array_equal(parallel.x, solve(problem, 0, GDE(), max_evals=200).x)


@pytest.mark.parametrize("fails_at", [1, 10, 100])
@pytest.mark.parametrize("workers", [None, 3])
def test_the_user_s_exception_arrives_with_its_traceback_and_point(fails_at, workers):
    box = Simplex(fails_at, ZeroDivisionError("the mesh folded"))
    with pytest.raises(ZeroDivisionError, match="the mesh folded") as caught:
        solve(box.problem(), 0, GDE(), workers=workers)
    assert traceback.extract_tb(caught.tb)[-1].name == "equality"
    shown = eval(caught.value.__notes__[0].split("x = ")[1], {"array": np.array})
    assert any((shown == x).all() for x in box.points[max(fails_at - 3, 0) :])


@pytest.mark.parametrize("at", [10, 100])
def test_ctrl_c_keeps_every_finished_call(at, tmp_path):
    box, path = Simplex(at, KeyboardInterrupt()), tmp_path / "search.npz"
    try:
        result = solve(box.problem(), 0, GDE(), max_evals=600, checkpoint=path)
    except KeyboardInterrupt as interrupt:  # as it is, unless the machine is very busy
        result = interrupt.result
    assert result.status == Status.INTERRUPTED and result.nfev == at - 1
    assert_allclose(abs(result.equalities), abs(np.sum(box.points[:-1], 1) - 1).min())
    resumed = solve(Simplex().problem(), 0, GDE(), max_evals=600, checkpoint=path)
    jax.tree.map(assert_array_equal, resumed, solve(Simplex().problem(), 0, GDE(), max_evals=600))


@pytest.mark.parametrize(("short", "ends_the_loop"), [(np.inf, True), (0, False)])
def test_ctrl_c_ends_a_loop_over_short_solves_but_only_a_long_solve(
    short, ends_the_loop, monkeypatch
):
    monkeypatch.setattr("jcde.run.loop._SHORT_SECONDS", short)
    statuses = []
    with contextlib.suppress(KeyboardInterrupt):
        for at in (None, 50, None):
            problem = Simplex(at, KeyboardInterrupt()).problem()
            statuses.append(solve(problem, 0, GDE(), max_evals=100).status)
    assert len(statuses) == 1 if ends_the_loop else statuses[1] == Status.INTERRUPTED


def test_a_time_limit_cuts_a_generation_short():
    result = solve(Simplex().problem(), 0, GDE(), max_seconds=0)
    assert result.status == Status.TIME_LIMIT and result.nfev == 1


def test_outputs_that_change_shape_are_refused():
    sizes = iter([1, 1, 2])
    problem = Problem(np.sum, np.zeros(3), 1, equalities=lambda x: x[: next(sizes)], black_box=True)
    with pytest.raises(ValueError, match="same outputs at every point"):
        solve(problem, 0, GDE())


def test_named_whole_and_fixed_variables_and_args():
    seen = []

    def objective(x, unit, target):
        seen.append((unit, x["n"] % 1, float(x["fixed"]), type(target)))
        return (x["n"] - target) ** 2 + x["y"] ** 2

    problem = Problem(
        objective,
        {"n": 0, "y": -1, "fixed": 2},
        {"n": 9, "y": 1, "fixed": 2},
        integer={"n": True, "y": False, "fixed": False},
        args=("mm", jnp.array(3.4)),
        black_box=True,
    )
    result = solve(problem, max_evals=1000)
    assert set(seen) == {("mm", 0, 2, np.ndarray)}
    assert_allclose([result.x["n"], result.x["y"]], [3, 0], atol=1e-5)


@pytest.mark.slow
def test_runs_and_jit():
    box = Simplex()
    inside = jax.jit(lambda key: solve(box.problem(), key, GDE(), max_evals=100, runs=2))(0)
    assert len(box.points) == inside.nfev.sum() == 200
    assert_array_equal(inside.x[0], solve(Simplex().problem(), 0, GDE(), max_evals=100).x)
    with pytest.raises(TypeError, match="known bounds"):
        jax.jit(lambda upper: solve(Problem(np.sum, 0, upper, black_box=True)))(1.0)


def tell_simplex(search):
    points = search.ask()
    search.tell([x @ x for x in points], equalities=[x.sum() - 1 for x in points])
    return len(points)


def test_ask_and_tell_is_the_same_search(algorithm):
    search, told = jcde.AskTell(np.zeros(3), 1, 5, algorithm, max_evals=400), 0
    while not search.done:
        told += tell_simplex(search)
    assert search.result().nfev == told
    expected = solve(Simplex().joint(), 5, algorithm, max_evals=400)
    jax.tree.map(assert_array_equal, search.result(), expected)
    with pytest.raises(ValueError, match="has ended"):
        search.ask()


def test_refused_values_can_be_told_again_and_a_search_can_be_stopped():
    search = jcde.AskTell(np.zeros(3), 1, 5, GDE())
    told = tell_simplex(search)
    count = len(search.ask())
    with pytest.raises(ValueError, match=f"each of the {count} points"):
        search.tell([1.0])
    with pytest.raises(ValueError, match="same outputs"):
        search.tell(np.ones(count))
    with pytest.raises(ValueError, match="has not ended"):
        search.result()
    told += tell_simplex(search)
    result = search.stop()
    assert result.status == Status.INTERRUPTED and result.nfev == told == 30

"""Black boxes that fail, hang or cost much."""

import concurrent.futures
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, Choice, Problem, Status, solve

NAN = float("nan")


def crash():
    raise OSError("the mesh folded")


FAILURES = {
    "None": lambda: None,
    "NaN": lambda: NAN,
    "NaN for f and g": lambda: (NAN, NAN, None),
    "NaN for f alone": lambda: (NAN, None, None),
    "None for f": lambda: (None, [0.0, 0.0], None),
    "None for g": lambda: (0.0, None, None),
    "None in g": lambda: (0.0, [None, 0.0], None),
    "NaN for g": lambda: (0.0, NAN, None),
    "an exception": crash,
}


def fragile(fail, breaks=lambda x, count: x[0] < 0.2, **options):
    """The optimum is (½, ½). Also returns whether each call failed."""
    failed = []

    def model(x):
        failed.append(bool(breaks(x, len(failed))))
        return (
            fail() if failed[-1] else (((x - 1) ** 2).sum(), [x.sum() - 1, x[0] - x[1] - 1], None)
        )

    return Problem.from_model(model, [-2, -2], 2, black_box=True, catch=OSError, **options), failed


@pytest.mark.parametrize("first", [0, 3], ids=["later calls", "the first calls too"])
@pytest.mark.parametrize("fail", FAILURES)
def test_failed_calls_rank_last_and_are_counted(fail, first):
    problem, failed = fragile(FAILURES[fail], lambda x, count: x[0] < 0.2 or count < first)
    result = solve(problem, max_evals=500)
    assert_allclose(result.x, 0.5, atol=1e-5)
    assert result.nfev == len(failed) and result.stats["failures"] == sum(failed) > 0
    assert f"failures  {sum(failed)}; the first: " in str(result)


def test_the_first_error_is_shown_with_its_point():
    assert "OSError: the mesh folded, at x = array([" in str(solve(fragile(crash)[0], max_evals=50))


@pytest.mark.slow
def test_a_paper_s_algorithm_counts_failures_of_separate_functions():
    failed = []

    def objective(x):
        failed.append(x[0] < 0.2)
        return None if failed[-1] else ((x - 1) ** 2).sum()

    problem = Problem(objective, [-2, -2], 2, inequalities=lambda x: x.sum() - 1, black_box=True)
    result = solve(problem, 0, GDE(), max_evals=4000)
    assert_allclose(result.x, 0.5, atol=0.01)
    assert result.stats["failures"] == sum(failed) > 0


def test_a_model_that_works_only_near_x0():
    problem, failed = fragile(crash, lambda x, count: abs(x - 0.49).max() > 0.02)
    result = solve(problem, x0=[0.48, 0.49], max_evals=400)
    assert_allclose(result.x, 0.5, atol=1e-3)
    assert result.nfev == len(failed)


def test_a_model_that_always_fails_says_why():
    problem, failed = fragile(crash, lambda x, count: True)
    result = solve(problem, max_evals=20)
    assert result.status == Status.NOT_FINITE and not result.success
    assert result.nfev == result.stats["failures"] == len(failed) == 20
    assert "the mesh folded" in str(result)


def test_other_exceptions_end_the_solve():
    with pytest.raises(ZeroDivisionError):
        solve(fragile(lambda: 1 / 0)[0])


@pytest.fixture
def hang():
    """A call that waits until the test is over; then no thread of ours may be left."""
    over = threading.Event()
    yield lambda: over.wait(120)
    over.set()
    for thread in threading.enumerate():
        if thread.name == "jcde call":
            thread.join(60)
            assert not thread.is_alive()


@pytest.mark.parametrize("workers", [None, 3, "pool"])
def test_a_call_that_hangs_times_out_and_the_search_goes_on(hang, workers):
    problem, _ = fragile(hang, lambda x, count: count == 9, timeout=1.0)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        result = solve(problem, max_evals=300, workers=pool if workers == "pool" else workers)
    assert_allclose(result.x, 0.5, atol=1e-5)
    assert result.stats["failures"] >= 1 and "timeout of 1 s" in result.first_error


def test_a_timeout_stops_a_python_loop():
    stopped = threading.Event()

    def spin():
        try:
            while True:
                pass
        finally:
            stopped.set()

    solve(fragile(spin, lambda x, count: count == 3, timeout=0.3)[0], max_evals=40)
    assert stopped.wait(60)


@pytest.mark.parametrize("saves", [False, True])
def test_with_workers_the_time_limit_does_not_wait_for_a_call(hang, saves, tmp_path):
    problem, failed = fragile(hang, lambda x, count: count == 5)
    result = solve(problem, max_seconds=1, workers=2, checkpoint=tmp_path / "c" if saves else None)
    assert result.status == Status.TIME_LIMIT and 5 <= result.nfev < len(failed)


def counted(function):
    points = []
    return (lambda x: points.append(str(x)) or function(x)), points


@pytest.mark.parametrize("max_evals", [None, 1000])
def test_a_small_grid_is_evaluated_at_most_once(max_evals):
    objective, points = counted(lambda x: (x[0] - 2.7) ** 2 + (x[1] - 1.4) ** 2)
    result = solve(Problem(objective, [0, 0], 4, integer=True, black_box=True), max_evals=max_evals)
    assert result.x.tolist() == [3, 1] and result.status == Status.CONVERGED
    assert len(set(points)) == len(points) == result.nfev <= 25


def test_a_catalogue_is_evaluated_at_most_once():
    metals = {"steel": (7.8, 25), "aluminium": (2.7, 10), "titanium": (4.4, 20)}

    def bar(x):
        density, strength = metals[x["metal"]]
        return density * x["area"], 95 - strength * x["area"], None

    model, points = counted(bar)
    variables = {"area": Choice([1, 2.5, 4, 6, 10, 16]), "metal": Choice(list(metals))}
    result = solve(Problem.from_model(model, variables=variables, black_box=True))
    assert result.x == {"area": 6, "metal": "titanium"} and len(points) <= 18


def _mixed(x):
    return float(np.sum(np.sin(3 * x) + x**2 / 9))


def test_no_point_is_paid_for_twice_across_an_interruption(tmp_path):
    calls, stops = [], [17, 150]

    def objective(x):
        if stops and len(calls) == stops[0]:
            raise RuntimeError(stops.pop(0))
        calls.append(x.tobytes())
        return _mixed(x)

    def run(function, **options):
        problem = Problem(function, [-5] * 3, 5, integer=[True, True, False], black_box=True)
        return solve(problem, max_evals=600, **options)

    for _ in range(2):
        with pytest.raises(RuntimeError):
            run(objective, checkpoint=tmp_path / "c")
    resumed = run(objective, checkpoint=tmp_path / "c")
    # To see that the model is the same, each resumption calls the first point and the best again.
    assert calls.count(calls[0]) == 3 and len(calls) - 4 <= len(set(calls)) == resumed.nfev == 600
    assert resumed.stats["repeats"] > 0
    jax.tree.map(assert_array_equal, resumed, run(_mixed))


def tell(search, rounds=np.inf):
    told = []
    while not search.done and rounds:
        points, rounds = search.ask(), rounds - 1
        funs = [None if x["a"] > 0.5 else (x["a"] - 0.2) ** 2 + len(x["metal"]) for x in points]
        search.tell(funs, inequalities=[x["a"] - 0.1 for x in points])
        told += map(str, points)
    return told


def new_search(algorithm=None):
    variables = {"a": jcde.Real(0, 1), "metal": Choice(["steel", "tin"])}
    return jcde.AskTell(variables=variables, key=2, algorithm=algorithm, max_evals=120)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [0, 1, 2, 3, 9, 1000])
@pytest.mark.parametrize("algorithm", [None, GDE(population_size=10)], ids=["Auto", "GDE"])
def test_a_saved_ask_tell_goes_on_as_if_it_had_never_stopped(algorithm, rounds, tmp_path):
    whole, first = new_search(algorithm), new_search(algorithm)
    told = tell(first, rounds)
    first.save(tmp_path / "search")
    second = jcde.AskTell.load(tmp_path / "search")
    assert told + tell(second) == tell(whole)
    assert str(second.result()) == str(whole.result())


@pytest.mark.slow
def test_an_ask_tell_opens_in_another_process(tmp_path):
    search = new_search()
    tell(search, 6)
    search.save(tmp_path / "search")
    script = """
import sys, jax, jcde
jax.config.update("jax_enable_x64", True)
print(jcde.AskTell.load(sys.argv[1]).ask())
"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "search"], text=True)
    assert output.strip() == str(search.ask())


def test_objects_of_the_user_s_own_are_asked_for_again(tmp_path):
    variables = Choice([sum, max])
    jcde.AskTell(variables=variables).save(tmp_path / "search")
    with pytest.raises(jcde.CheckpointError, match="cannot hold `variables`"):
        jcde.AskTell.load(tmp_path / "search")
    assert jcde.AskTell.load(tmp_path / "search", variables=variables).ask()[0] in (sum, max)

"""A search that other code saved goes on with all that it knew, and asks for no point again."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import AskTell, Problem, solve

SAMPLES = Path(__file__).parents[1] / "samples"


def ripples(x):
    return float(np.sum((x - 0.3) ** 2 + 0.3 * np.sin(5 * x))), [float(x[0] * x[1] - 0.05)]


def told(search, most=np.inf):
    """Tells whole batches, and returns their points."""
    points = []
    while not search.done and len(points) < most:
        points += (batch := search.ask())
        search.tell(*zip(*map(ripples, batch), strict=True))
    return points


def assert_goes_on_from(search, old):
    new = np.array(told(search))
    result = search.result()
    assert min(np.abs(new - x).max(1).min() for x in old) > 1e-13
    assert result.nfev == len(old) + len(new)
    assert set(map(bytes, old)) <= set(map(bytes, np.asarray(result.calls.x)))
    assert result.success and result.fun == ripples(np.asarray(result.x))[0]


@pytest.mark.parametrize(
    "name",
    [
        "2/AskTell-in-a-solve",
        "3/AskTell-SQP",
        pytest.param("3/AskTell-EDEag", marks=pytest.mark.slow),
    ],
)
def test_a_sample_that_was_saved_within_a_generation(name):
    """Each is an `AskTell` on `ripples` in [−1, 1]³, with calls that its state has not taken in."""
    with np.load(path := SAMPLES / f"checkpoints-{name}.npz") as file:
        keys = [key for part in ("seen", "prepaid") for key in file.get(f"calls.{part}.keys", ())]
        old = [*file.get("calls.log.x", ()), *(np.frombuffer(key[:24]) for key in keys)]
    search = AskTell.load(path)
    with pytest.raises(ValueError, match="`ask` for those first"):
        search.tell([0.0], [[0.0]])
    assert_goes_on_from(search, np.unique(old, axis=0))


def test_a_sample_of_format_4_asks_for_the_batch_that_it_waited_for():
    search = AskTell.load(path := SAMPLES / "checkpoints-4/AskTell.npz")
    with np.load(path) as file:
        assert_array_equal(search.ask(), file["asked"])
        assert_goes_on_from(search, file["calls.x"])


def test_a_sample_with_a_part_of_its_first_batch_told():
    search = AskTell.load(SAMPLES / "checkpoints-3/AskTell-partly-told.npz")
    batch, rest = search.ask(), [0, *range(2, 31)]
    search.tell(*zip(*(ripples(batch[i]) for i in rest), strict=True), which=rest)
    calls = search.stop().calls
    assert len(calls.fun) == 32
    assert_allclose(calls.fun, [ripples(x)[0] for x in calls.x], rtol=1e-12)


@pytest.mark.parametrize(("most", "budget"), [(1, None), (36, None), (300, None), (20, 90)])
def test_after_an_upgrade_the_batch_that_was_asked_for_comes_first(
    most, budget, tmp_path, monkeypatch
):
    search = AskTell([-1.0] * 3, [1.0] * 3, max_evals=budget)
    old, batch = told(search, most), search.ask()
    search.save(tmp_path / "search.npz")
    monkeypatch.setattr("jcde.run.checkpoint.CODE", "a later release")
    AskTell.load(tmp_path / "search.npz").save(tmp_path / "again.npz")
    search = AskTell.load(tmp_path / "again.npz")
    assert_array_equal(search.ask(), batch)
    assert_goes_on_from(search, old)


@pytest.mark.parametrize("algorithm", [jcde.Auto(), jcde.SQP()], ids=["Auto", "SQP"])
def test_after_an_upgrade_a_finished_search_gives_its_whole_result(
    algorithm, tmp_path, monkeypatch
):
    problem = Problem(
        lambda x: (x**2 - 1) @ (x**2 - 1), [-2, -2], 2, inequalities=lambda x: x[0] - 0.5
    )
    options = {"algorithm": algorithm, "x0": [0.4, 1.2], "optima": 4, "checkpoint": tmp_path / "c"}
    first = solve(problem, **options)
    monkeypatch.setattr("jcde.run.checkpoint.CODE", "a later release")
    again = solve(problem, **options)
    assert first.optima.mask.any() and np.isfinite(first.multipliers).all()
    for name in ("x", "nfev", "status", "multipliers", "optimality"):
        assert_array_equal(getattr(again, name), getattr(first, name))
    assert_array_equal(again.optima.x, first.optima.x)
    assert_array_equal(again.history.x, first.history.x)


def test_no_constructor_calls_a_black_box():
    calls = []
    solver = jcde.Solver(Problem(lambda x: calls.append(x) or 0.0, [0], 1, black_box=True))
    assert not calls
    assert solver.result(solver.init()).nfev == len(calls) > 0

"""`jcde speed` fills its tables. No test asserts a time."""

import itertools
import time

import pytest

from jcde.experiments.speed.timing import Contender, race


def test_a_race_keeps_each_contender_s_best_turn(monkeypatch):
    # Compiling takes 7 s; then the two take turns, with 4 and 3 s, and with 2 and 6 s.
    clock = itertools.accumulate([0, 7, 0, 4, 0, 3, 0, 2, 0, 6])
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: next(clock))
        timings = race({"a": Contender(lambda: 1000, lambda: None), "b": Contender(lambda: 10)}, 2)
    assert timings == {"a": (2e6, 7), "b": (3e8, None)}


@pytest.mark.exhaustive
def test_the_quick_version_solves_its_large_problem(command):
    ran = command("speed", "large", "--quick")
    status, fun, *_ = ran.cells("20 × 4")
    assert ran.status == 0 and "quick version" in ran.out
    assert status == "CONVERGED" and float(fun) == pytest.approx(0, abs=1e-9)
    auto, slsqp = (float(ran.cells(f"quadratic, 12 × 4, {name}")[1]) for name in ("Auto", "SLSQP"))
    assert auto == pytest.approx(slsqp, abs=1e-5)


def test_an_unknown_part_is_refused_before_anything_is_timed(command):
    ran = command("speed", "large", "peer")
    assert ran.status == 2 and "peers" in ran.err and not ran.out


@pytest.mark.exhaustive
def test_the_workers_solve_the_same_problem(command):
    ran = command("speed", "workers", "--quick")
    for setup in ("batch_size=None, workers=1", "batch_size=16, workers=16"):
        fun, *_ = ran.cells(f"smooth, 2 variables, {setup}")
        assert float(fun) == pytest.approx(2 / 3, abs=1e-5)

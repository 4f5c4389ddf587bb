"""`jcde speed` fills its tables. No test asserts a time."""

import itertools
import sys
import time

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from jcde.experiments.speed.timing import Contender, in_new_process, race
from jcde.experiments.speed.workloads import arm
from jcde.experiments.speed.workloads.measures import cpu_time
from jcde.experiments.speed.workloads.sparse_models import cart_pole


def test_a_race_keeps_each_contender_s_best_turn(monkeypatch):
    # Compiling takes 7 s; then the two take turns, with 4 and 3 s, and with 2 and 6 s.
    clock = itertools.accumulate([0, 7, 0, 4, 0, 3, 0, 2, 0, 6])
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: next(clock))
        timings = race({"a": Contender(lambda: 1000, lambda: None), "b": Contender(lambda: 10)}, 2)
    assert timings == {"a": (2e6, 7), "b": (3e8, None)}


def test_a_process_on_one_core_gives_blas_one_thread():
    pools = in_new_process(threadpool_info)
    if not pools:
        pytest.skip("this BLAS does not report its threads")
    assert {pool["num_threads"] for pool in pools} == {1}


@pytest.mark.exhaustive
def test_the_quick_version_reaches_ipopt_s_optimum(command):
    pytest.importorskip("casadi")
    ran = command("speed", "workloads", "--row", "sparse", "--quick")
    assert ran.status == 0 and "quick version" in ran.out
    ours, theirs = ran.cells(cart_pole(40).title)
    assert float(ours.split()[2]) == pytest.approx(float(theirs.split()[1]), rel=1e-6)


def test_an_unknown_part_is_refused_before_anything_is_timed(command):
    ran = command("speed", "startup", "peer")
    assert ran.status == 2 and "peers" in ran.err and not ran.out


@pytest.mark.parametrize(
    "words, named",
    [(("workloads", "--row", "contrl"), "control"), (("peers", "--row", "arm"), "workloads")],
)
def test_a_wrong_row_is_refused_before_anything_is_timed(command, words, named):
    ran = command("speed", *words)
    assert ran.status == 2 and named in ran.err and not ran.out


def test_a_row_whose_peer_is_absent_is_skipped_with_the_reason(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    ran = command("speed", "workloads", "--row", "control")
    assert ran.status == 0 and "ipyopt" in ran.cells("control")[0]


@pytest.mark.exhaustive
def test_the_arm_s_closed_form_has_the_angles_that_made_each_pose():
    angles, goals = arm.reachable(20)
    branches, costs = jax.jit(jax.vmap(arm.closed_form))(goals)
    is_own = np.abs(branches - angles[:, None]).max(-1) < 1e-6
    assert (is_own & (costs < np.inf)).any(1).all()


def test_calls_that_are_quicker_than_the_clock_are_averaged(monkeypatch):
    readings = iter([0, 0, 0, 0, 0.2])
    with monkeypatch.context() as patch:
        patch.setattr(time, "process_time", lambda: next(readings))
        timing = cpu_time(lambda: "answer")
    assert timing == (0.05, "answer")

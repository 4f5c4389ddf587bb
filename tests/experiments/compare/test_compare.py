"""`jcde compare` and `jcde assess`."""

import sys

import numpy as np
import pytest

import jcde
from jcde.backend.compiling import waiting
from jcde.experiments.assess.cec2010 import best_published_mean
from jcde.experiments.compare.meter import Finished, Meter
from jcde.experiments.compare.peers import PEERS
from jcde.experiments.compare.trials import run_trials, timed_compiling


def disc(best_known, calls):
    def model(x):
        calls.append(x)
        return x[0] + x[1], x @ x - 2, None

    problem = jcde.Problem.from_model(model, [-2.0, -2.0], 2, black_box=True, name="disc")
    problem.best_known = best_known
    return problem


def test_the_meter_charges_each_point_once_and_wants_a_feasible_success():
    problem = jcde.Problem(
        lambda x: x[0], [0, 0], [3, 3], equalities=lambda x: x[1] - 1, integer=[True, False]
    )
    meter = Meter(problem, budget=10, target=1.0)
    for _ in range(2):
        np.testing.assert_allclose(meter(np.array([0.2, 2.0])), [0, 1, -1], atol=1e-5)
    assert meter.nfev == 1 and not meter.succeeded
    with pytest.raises(Finished):
        meter(np.array([1.4, 1 + 5e-7]))
    assert meter.nfev == 2 and meter.succeeded


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_stops_at_the_target_or_exactly_at_the_budget(name):
    pytest.importorskip(PEERS[name].package)
    easy = run_trials(PEERS[name], disc(-1.9, []), 2, 5000, 0)
    assert easy.succeeded.all() and easy.evaluations.max() < 5000

    calls = []
    impossible = run_trials(PEERS[name], disc(-2.1, calls), 1, 400, 0)
    assert not impossible.succeeded.any()
    assert impossible.evaluations == 400 == len(calls) - 1  # one call finds the sizes


def test_the_table_holds_what_solve_gives(command):
    solvers = "--solver", "gde,label=G", "--solver", "slsqp"
    ran = command("compare", "cec2006/g24", *solvers, "--runs", 2)
    problem = jcde.problems.get("cec2006/g24")
    options = {"max_evals": 10_000, "target": problem.best_known + 1e-4}
    counts = jcde.solve(problem, 0, jcde.GDE(), runs=2, **options).nfev.tolist()
    assert ran.status == 0
    assert ran.cells("cec2006/g24")[0] == f"2/2 in {np.mean(counts):,.0f}"
    assert ran.cells("slsqp")[:2] == ["1/1", "2/2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "--solver", "slsq"], "The peers are scipy-de, slsqp"),
        (["compare", "--solver", "gde", "--solver", "gde"], "one label"),
        (["compare", "--solver", "pygmo"], "extra `peers`"),
        (["compare", "--seed", "-1"], "--seed"),
        (["compare", "cec2010/C01", "--instance", 1, "--solver", "gde"], "no `best_known`"),
        (["assess", "cec2016"], "cec20"),
        (["assess", "cec2006", "--problems", "g99"], "no problem 'g99'"),
    ],
)
def test_a_mistake_gets_one_line(command, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "pygmo", None)
    ran = command(*arguments)
    assert ran.status == 2 and message in ran.err and not ran.out


@pytest.mark.exhaustive
def test_assessing_a_mixed_integer_design(command):
    ran = command("assess", "cec2006", "--problems", "pressure_vessel_discrete", "--runs", 10)
    successes, right, converged, _ = ran.cells("engineering/pressure_vessel_discrete")
    assert successes.startswith("10/10 in ") and right == converged == "10"


def test_the_best_published_mean():
    assert best_published_mean("C01", 10) == -0.7470402  # εDEag
    assert best_published_mean("C12", 10) == -470.3457  # SRS-εDEag
    assert best_published_mean("C12", 30) == -0.1992634  # DEwCCM


def test_a_wait_inside_another_is_not_counted_twice():
    with timed_compiling() as waits, waiting("the search"), waiting("its model"):
        pass
    assert len(waits) == 1

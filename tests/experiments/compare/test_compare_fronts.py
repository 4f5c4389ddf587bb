"""`jcde compare` with several objectives."""

import numpy as np
import pytest

from jcde.experiments.compare.front_peers import peer_fronts
from jcde.experiments.compare.fronts import median_volume
from jcde.modelling.problem import Problem
from jcde.problems import fronts

pytest.importorskip("moocore")
pytest.importorskip("pymoo")


def test_the_hypervolume_by_hand():
    ends, middle = np.array([[10.0, 3], [30, 1]]), np.array([[20.0, 2], [99, 99]])
    volume = median_volume([ends, middle])
    assert volume([ends]) == pytest.approx(0.21) and volume([middle]) == pytest.approx(0.36)
    assert volume([ends, middle, ends[:0]]) == pytest.approx(0.21)


@pytest.mark.parametrize("peer", ["nsga2", "nsga3"])
def test_a_peer_keeps_to_the_budget_and_the_constraints(peer):
    calls = []

    def model(x):
        calls.append(x)
        return (x[0], x[1] - x[0]), 0.5 - x[0], None

    problem = Problem.from_model(model, [0, 0], 1, black_box=True)
    (front,) = peer_fronts(peer, problem, range(1), 350)
    assert len({x.tobytes() for x in calls}) == 300 + 1  # one shows the number of values
    assert len(front) and front[:, 0].min() >= 0.5


@pytest.mark.slow
def test_the_table(command):
    solvers = "--solver", "gde3", "--solver", "nsga2"
    ran = command("compare", "fronts/truss2d", *solvers, "--runs", 1, "--max-evals", 1000)
    ours, theirs, need = ran.cells("truss2d")
    assert 0.8 < float(ours) < 1.21 and 0.8 < float(theirs) < 1.21
    assert need or float(ours) < float(theirs)


def test_one_objective_and_several_do_not_mix(command):
    ran = command("compare", "fronts/tnk", "cec2006/g06")
    assert ran.status == 2 and "separate calls" in ran.err


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", fronts.NAMES)
def test_the_default_is_ahead_of_nsga2(command, name, optimised):
    solvers = "--solver", "auto", "--solver", "nsga2"
    ran = command("compare", f"fronts/{name}", *solvers, "--runs", 5, "--max-evals", 20_000)
    ours, theirs, _ = ran.cells(name)
    assert float(ours) >= float(theirs)

"""`jcde compare --small-budgets`."""

import jcde
from jcde.experiments.compare.peers import PEERS
from jcde.experiments.compare.small_budgets import print_small_budgets


def test_a_run_counts_only_if_it_comes_within_one_percent(capsys):
    def disc(name, best_known):
        limits = {"inequalities": lambda x: x @ x - 2, "name": name}
        problem = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, **limits)
        problem.best_known = best_known
        return problem

    solvers = {"auto": jcde.Auto(), "cobyla": PEERS["cobyla"]}
    print_small_budgets(solvers, [disc("near", -2.01), disc("beyond", -2.03)], 1, 0)
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    cells = {row[0]: row[1:] for row in rows}
    assert cells["near"][1] == "1, 1, 1" and cells["near"][2].endswith("1")
    assert cells["beyond"][1:] == ["0, 0, 0"] * 2
    assert cells["auto"][:3] == ["50%"] * 3


def test_it_sets_its_own_budgets(command):
    ran = command("compare", "--small-budgets", "--max-evals", 50)
    assert ran.status == 2 and "leave out --max-evals" in ran.err

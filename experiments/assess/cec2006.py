"""Auto on problems with known optima: with a target, and then with no options."""

import statistics

import numpy as np

from jcde import Auto, Status, problems
from jcde.experiments import published
from jcde.experiments.compare.tables import SOLVABLE, print_heading, print_row, typical_cost
from jcde.experiments.compare.trials import Trials, finished, run_trials
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.interfaces.solve import solve

PROBLEMS = [*SOLVABLE, "cec2006/g22", *problems.names("engineering")]


def measure(names: list[str], *, seed: int, runs: int = 25) -> None:
    budget = problems.SUITES["cec2006"].evaluations
    found = [problems.get(name) for name in names]
    print(f"With a target and a budget of {budget:,}; then with no options.")
    print_heading("problem", "successes, and mean `nfev_fd`", "right", "converged", "median `nfev`")
    counted, all_right = {}, 0
    for problem in found:
        assert problem.best_known is not None
        trials = run_trials(Auto(), problem, runs, budget, seed)
        if problem.name in SOLVABLE:
            counted[str(problem.name)] = trials
        free = finished(solve(problem, seed, Auto(), runs=runs))
        near = free.fun <= problem.best_known + SUCCESS_TOLERANCE * abs(problem.best_known)
        right, converged = np.sum(free.success & near), np.sum(free.status == Status.CONVERGED)
        print_row(problem.name, trials, right, converged, f"{np.median(free.nfev):,.0f}")
        all_right += right
    if counted:
        _print_summary(counted, f"{all_right} of {runs * len(found)}")


def _print_summary(trials: dict[str, Trials], right: str) -> None:
    winner = [published.rows("edeg_cec2006", problem=name[-3:])[0] for name in trials]
    print_heading(
        f"on {len(trials)} problems",
        *("solved in every run", "evaluations to success", "right with no options"),
    )
    solved = sum(each.succeeded.all() for each in trials.values())
    print_row("Auto", solved, typical_cost(list(trials.values())), right)
    print_row(
        "εDEg, the competition's winner, as published",
        sum(row["success_rate_pct"] == 100 for row in winner),
        f"{statistics.geometric_mean(row['fes_mean'] for row in winner):,.0f}",
        "",
    )
